//! Adding, replacing and removing members.
//!
//! A new member's key is on disk before the cluster is asked to take it. If the answer is lost,
//! the same call with the same folder carries on with that key.

use std::path::Path;

use quorate_engine::{Error, ErrorKind, Result};

use super::Admin;
use crate::folder::{NODE_LIFETIME_DAYS, NodeFolder, read_authority};
use crate::net::block_on;
use quorate_protocol::catalog::{Catalog, Change, Eviction};
use quorate_protocol::identity::{Authority, Credential, DAY, PublicKey, Terms};
use quorate_protocol::ids::{NodeId, Weight};
use quorate_protocol::voting;

/// How a member is replaced. By default the new node takes over the old one's address.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Replacement {
    address: Option<String>,
    stolen: bool,
}

impl Replacement {
    /// The same address, and the old node stays a member until its data has been handed over.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives the new node an address of its own, so that the old one can serve during the handover.
    pub fn address(mut self, address: impl Into<String>) -> Self {
        self.address = Some(address.into());
        self
    }

    /// Shuts the old node out at once, instead of when its data has been handed over.
    pub fn stolen(mut self, stolen: bool) -> Self {
        self.stolen = stolen;
        self
    }
}

impl Admin {
    /// Adds a member, and writes its node's folder. It gets its vote, and its part of the keyspace
    /// `default`, once it is started.
    ///
    /// If the error says that the change may have happened, keep the folder and call this again.
    ///
    /// ```no_run
    /// # use quorate_replication as quorate;
    /// let admin = quorate::Client::connect("cluster/admin.toml")?.admin();
    /// admin.add_member("n4", "db4.example.com:7400", "n4")?;
    /// let node = quorate::Node::start("n4")?; // on db4
    /// admin.wait_until(|status| status.settled)?;
    /// # Ok::<(), quorate_engine::Error>(())
    /// ```
    pub fn add_member(&self, name: &str, address: &str, folder: impl AsRef<Path>) -> Result<()> {
        self.enrol(name, folder.as_ref(), |_, key| {
            let (name, address) = (name.to_owned(), address.to_owned());
            Ok((address.clone(), Change::AddMember { name, address, key }))
        })
    }

    /// Puts a new node, with a new identity and an empty disk, in a member's place, and writes its
    /// folder. Once started, it fetches its data from the others.
    pub fn replace_member(
        &self,
        name: &str,
        how: &Replacement,
        folder: impl AsRef<Path>,
    ) -> Result<()> {
        self.enrol(name, folder.as_ref(), |catalog, key| {
            let (node, old) = catalog.present_or_former(name)?;
            let address = how.address.clone().unwrap_or_else(|| old.address.clone());
            let stolen = how.stolen;
            Ok((
                address.clone(),
                Change::ReplaceMember {
                    node,
                    address,
                    key,
                    stolen,
                },
            ))
        })
    }

    /// Takes away a member's vote, and starts moving its data to the others. Keep it running
    /// until the status no longer lists it.
    pub fn remove_member(&self, name: &str) -> Result<()> {
        let node = self.member(name)?;
        self.check_and_commit(Change::RemoveMember { node })
    }

    /// Moves some of one member's share of the vote to another. Each starts with 100.
    pub fn transfer_weight(&self, from: &str, to: &str, weight: u64) -> Result<()> {
        let catalog = self.catalog()?;
        let (from, to) = (catalog.member_named(from)?, catalog.member_named(to)?);
        self.check_and_commit(Change::TransferWeight {
            from,
            to,
            weight: Weight(weight),
        })
    }

    /// Records where a member is now reached. Where it listens is set in its own `node.toml`.
    pub fn set_address(&self, name: &str, address: &str) -> Result<()> {
        let (node, address) = (self.member(name)?, address.to_owned());
        self.commit(Change::SetAddress { node, address }).map(drop)
    }

    /// Expels members that block the vote, on the root authority's order. Every other member
    /// must take part. Commits that only the evicted knew of may be lost.
    pub fn evict_members(
        &self,
        names: &[impl AsRef<str>],
        authority_folder: impl AsRef<Path>,
    ) -> Result<()> {
        let folder = authority_folder.as_ref();
        let root = read_authority(folder)?;
        if root.root().cluster() != self.link().catalog().cluster {
            let message = format!("{} is the authority of another cluster", folder.display());
            return Err(Error::new(ErrorKind::NotPermitted, message));
        }
        let catalog = self.catalog()?;
        let nodes = catalog.members_named(names)?;
        catalog.evict_by_order(&Eviction::new(&root, &nodes))?;
        if self.dry_run {
            return Ok(());
        }
        block_on(voting::evict(self.link(), &root, &nodes))
    }

    fn member(&self, name: &str) -> Result<NodeId> {
        self.catalog()?.member_named(name)
    }

    fn check_and_commit(&self, change: Change) -> Result<()> {
        self.commit_checked(self.check(change)?)
    }

    /// `plan` gives the new node's address, and the change that makes its key a member's.
    fn enrol(
        &self,
        name: &str,
        folder: &Path,
        plan: impl FnOnce(&Catalog, PublicKey) -> Result<(String, Change)>,
    ) -> Result<()> {
        let catalog = self.catalog()?;
        catalog.authorize_administrator(&self.link().credential().principal)?;
        let begun = NodeFolder::unenrolled(folder)
            .filter(|node| node.principal.name == name && node.root.cluster() == catalog.cluster);
        let is_resumed = begun.is_some();
        let node = begun.map_or_else(|| self.issue_node(name), Ok)?;
        let is_member = || {
            self.link()
                .catalog()
                .member_with_key(&node.principal.key)
                .is_some()
        };
        let planned = (!is_member()).then(|| {
            let (address, change) = plan(&catalog, node.principal.key)?;
            self.check(change).map(|checked| (address, checked))
        });
        // The earlier attempt may have committed during the check, and made it fail.
        if let Some(planned) = planned.filter(|_| !is_member()) {
            let (address, checked) = planned?;
            if self.dry_run {
                return Ok(());
            }
            if !is_resumed {
                NodeFolder::create(folder, &node, &catalog, &address)?;
            }
            match self.commit_checked(checked) {
                Ok(()) => {}
                Err(_) if is_member() => {}
                Err(error) if error.may_have_happened() || is_resumed => {
                    return Err(resumable(&error, folder));
                }
                Err(error) => return NodeFolder::discard(folder).and(Err(error)),
            }
        }
        if self.dry_run {
            return Ok(());
        }
        NodeFolder::enrol(folder, &self.link().catalog()).map_err(|error| resumable(&error, folder))
    }

    fn issue_node(&self, name: &str) -> Result<Credential> {
        let issuer = Authority::from_credential(&self.link().credential());
        let now = self.link().clock().now;
        let not_after = issuer.terms().not_after.min(now + DAY * NODE_LIFETIME_DAYS);
        self.link()
            .random(|random| issuer.issue(&Terms::node(name, not_after), random, now))
    }
}

fn resumable(error: &Error, folder: &Path) -> Error {
    let advice = format!(
        "keep {}, and run the same command again to finish",
        folder.display()
    );
    let cause = error.bare_message();
    Error::new(error.kind(), format!("{cause}; {advice}")).in_doubt()
}
