//! The administration API: the cluster's status, and every change to its catalog.

mod checks;
mod keyspaces;
mod members;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use quorate_engine::{Error, ErrorKind, Result};

pub use members::Replacement;

use super::Client;
use crate::net::block_on;
use quorate_protocol::catalog::{Catalog, Change, Protocol};
use quorate_protocol::health::{Status, Survey};
use quorate_protocol::identity::{Chain, Right, Rights};
use quorate_protocol::node::deliver_certificate;
use quorate_protocol::quorum;
use quorate_protocol::runtime::{Link, propose};
use quorate_protocol::secrecy::{self, Keyring};

const POLL: Duration = Duration::from_millis(200);
/// Handing out shares is a favour, and must not hold up a status for long.
const HAND_OUT_TIMEOUT: Duration = Duration::from_secs(2);

/// Inspects and changes a cluster. Made by [`Client::admin`].
///
/// Any client may look. Changing a keyspace takes the right `admin` over it, and any other change
/// takes `admin:*`. A change is committed when its call returns, though data may still be moving.
#[derive(Clone, Debug)]
pub struct Admin {
    client: Client,
    dry_run: bool,
}

impl Client {
    /// The administration calls, with this client's credential and timeout.
    pub fn admin(&self) -> Admin {
        Admin {
            client: self.clone(),
            dry_run: false,
        }
    }
}

impl Admin {
    /// A handle whose changes are checked against the cluster, and not made.
    #[must_use]
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    /// Asks every member how it is, and judges the answers. Members that are down are part of the
    /// status, not an error.
    ///
    /// Only a client can give a node the share of a key that it lacks, so this does that too.
    pub fn status(&self) -> Result<Status> {
        Ok(self.tend()?.status())
    }

    /// Takes the status until `done` accepts it, for as long as members and keyspaces that are on
    /// their way can make progress. Fails once they have been held up for the client's timeout.
    pub fn wait_until(&self, mut done: impl FnMut(&Status) -> bool) -> Result<Status> {
        let link = self.link();
        let mut unhindered_at = link.clock().uptime;
        loop {
            let survey = self.tend()?;
            let status = survey.status();
            if done(&status) {
                return Ok(status);
            }
            match survey.hindrance() {
                None => unhindered_at = link.clock().uptime,
                Some(why) if link.clock().uptime - unhindered_at >= link.timeout() => {
                    let message = format!("{why}; the work goes on by itself once that is mended");
                    return Err(Error::new(ErrorKind::Unavailable, message));
                }
                Some(_) => {}
            }
            block_on(link.sleep(POLL));
        }
    }

    /// Revokes, for good, every certificate of this name and all that they have issued. Every
    /// secret keyspace becomes due for a re-key.
    pub fn revoke(&self, name: &str) -> Result<()> {
        self.revoke_with_rights(name, None)
    }

    /// Marks only the secret keyspaces that `rights` reach.
    #[doc(hidden)]
    pub fn revoke_with_rights(&self, name: &str, rights: Option<Rights>) -> Result<()> {
        if self.catalog()?.member_named(name).is_ok() {
            return Err(Error::invalid(format!(
                "{name} is a member, and stands by its key; to shut it out at once, use `quorate \
                 member replace {name} --stolen --out DIR`"
            )));
        }
        let name = name.to_owned();
        self.commit(Change::Revoke { name, rights }).map(drop)
    }

    /// Sends a member its renewed certificate, and returns once it has stored and taken it up.
    #[doc(hidden)]
    pub fn deliver_certificate(&self, member: &str, chain: &Chain) -> Result<()> {
        let node = self.link().catalog().member_named(member)?;
        block_on(deliver_certificate(self.link(), node, chain))
    }

    /// The newest catalog that any member can show.
    #[doc(hidden)]
    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        block_on(async {
            let operation = self.link().cluster_operation();
            while !operation.refresh_until(|_| false).await {
                operation.retry().await?;
            }
            Ok(self.link().catalog())
        })
    }

    fn link(&self) -> &Link {
        self.client.link()
    }

    fn survey(&self) -> Result<Survey> {
        block_on(Survey::take(self.link()))
    }

    /// A survey, followed by the work that nodes cannot be trusted with: handing out shares, and
    /// finishing the abandoned writes that hold up a move where nodes may be faulty.
    fn tend(&self) -> Result<Survey> {
        let survey = self.survey()?;
        let link = self
            .link()
            .with_timeout(self.link().timeout().min(HAND_OUT_TIMEOUT));
        let up = survey.up();
        let keyspaces = survey.catalog.keyspaces.values().filter(|entry| {
            let holders = entry.nodes.iter().filter(|node| up.contains(node)).count();
            entry
                .policy
                .secret()
                .is_some_and(|threshold| holders >= threshold)
                && survey.asker.may(Right::Read, &entry.name)
        });
        // Where this fails, the node goes on reporting that it lacks its share.
        block_on(join_all(
            keyspaces.map(|entry| secrecy::hand_out(&link, entry.id)),
        ));
        let moving = survey.catalog.keyspaces.values().filter(|entry| {
            entry.moving_to.is_some()
                && entry.policy.faulty() > 0
                && entry.protocol() == Protocol::Quorum
        });
        let handles: Vec<_> = moving
            .map(|entry| quorum::Handle::new(link.clone(), entry.id, Keyring::default()))
            .collect();
        block_on(join_all(
            handles.iter().map(quorum::Handle::finish_abandoned),
        ));
        Ok(survey)
    }

    /// The catalog that `change` would make of `catalog`.
    fn preview(&self, catalog: &Catalog, change: &Change) -> Result<Catalog> {
        catalog.apply(change, &self.link().credential().principal)
    }

    /// Callers have just fetched the catalog, so a dry run need not ask again.
    fn commit(&self, change: Change) -> Result<Arc<Catalog>> {
        if self.dry_run {
            return self.preview(&self.link().catalog(), &change).map(Arc::new);
        }
        block_on(propose(self.link(), change))
    }
}
