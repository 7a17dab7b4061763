//! The administration API: the cluster's status, and every change to its catalog.

mod checks;
mod keyspaces;
mod members;
mod renewal;
mod revocation;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use quorate_engine::{Error, ErrorKind, Result};

pub use members::Replacement;
pub use renewal::{Renewal, Renewed};
pub use revocation::Revocation;

use super::Client;
use crate::net::block_on;
use quorate_protocol::catalog::{Catalog, Change, Protocol};
use quorate_protocol::health::{Status, Survey, upgrade};
use quorate_protocol::identity::Right;
use quorate_protocol::quorum;
use quorate_protocol::runtime::{Link, propose};
use quorate_protocol::secrecy::{self, Keyring};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// Handing out shares is a side effect of a status, and must not delay it for long.
const HAND_OUT_TIMEOUT: Duration = Duration::from_secs(2);

/// Inspects and changes a cluster. Made by [`Client::admin`].
///
/// Any client may ask for the status. Changing a keyspace takes the right `admin` over it, and any
/// other change takes `admin:*`. A change is committed when its call returns, though data may still
/// be moving.
///
/// ```no_run
/// # use quorate_replication as quorate;
/// use quorate::{Client, Health, Policy};
///
/// let admin = Client::connect("cluster/admin.toml")?.admin();
/// admin.create_keyspace("photos", Policy::quorum().on(["n1", "n2", "n3"]))?;
/// admin.move_keyspace("photos", &["n2", "n3", "n4"])?;
/// let status = admin.wait_until(|status| status.settled)?;
/// for concern in status.concerns.iter().filter(|concern| concern.health > Health::Busy) {
///     println!("{}: {}", concern.message, concern.advice);
/// }
/// # Ok::<(), quorate_engine::Error>(())
/// ```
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

    /// Asks every member for its state, and assesses the answers. Members that are down are part of
    /// the status, not an error.
    ///
    /// Only a client can give a node the share of a key that it lacks, so this does that too.
    pub fn status(&self) -> Result<Status> {
        Ok(self.survey_and_maintain()?.status())
    }

    /// Polls the status until `done` accepts it. Fails once a change of members or a move has been
    /// blocked for the client's timeout; while those can make progress, there is no limit.
    pub fn wait_until(&self, mut done: impl FnMut(&Status) -> bool) -> Result<Status> {
        let link = self.link();
        let mut last_unblocked = link.clock().uptime;
        loop {
            let survey = self.survey_and_maintain()?;
            let status = survey.status();
            if done(&status) {
                return Ok(status);
            }
            match survey.hindrance() {
                None => last_unblocked = link.clock().uptime,
                Some(why) if link.clock().uptime - last_unblocked >= link.timeout() => {
                    let message =
                        format!("{why}; the work goes on by itself once that is put right");
                    return Err(Error::new(ErrorKind::Unavailable, message));
                }
                Some(_) => {}
            }
            block_on(link.sleep(POLL_INTERVAL));
        }
    }

    /// Raises the cluster's feature level to the highest that this release supports, and returns
    /// the level in force. It does nothing if the cluster is there already.
    ///
    /// Every member must say, within the client's timeout, that it supports that level. Otherwise
    /// this fails with [`ErrorKind::Unavailable`], and names those that are old or silent.
    ///
    /// Once the change has been proposed, even if its vote has not ended, no member can go back to
    /// an older release. After it, clients of release 0.1.0 go on using the quorum, counter,
    /// monotonic and causal keyspaces that they know, until one changes. Their other calls fail,
    /// and say to upgrade.
    pub fn upgrade(&self) -> Result<u32> {
        Ok(block_on(upgrade(self.link(), self.dry_run))?.0)
    }

    /// Fetches the newest catalog that any member can prove.
    pub(crate) fn catalog(&self) -> Result<Arc<Catalog>> {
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

    /// Asks every member for its state, then does the maintenance that nodes cannot be trusted with:
    /// handing out shares, and resolving the abandoned intents that block a move if nodes may lie.
    fn survey_and_maintain(&self) -> Result<Survey> {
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
            handles.iter().map(quorum::Handle::resolve_abandoned),
        ));
        Ok(survey)
    }

    /// The catalog that `change` would make of `catalog`.
    fn preview(&self, catalog: &Catalog, change: &Change) -> Result<Catalog> {
        catalog.apply(change, &self.link().credential().principal)
    }

    /// Proposes `change`, and returns the catalog that has it. A dry run only applies it to the
    /// known catalog, which every caller has just fetched.
    fn commit(&self, change: Change) -> Result<Arc<Catalog>> {
        if self.dry_run {
            return self.preview(&self.link().catalog(), &change).map(Arc::new);
        }
        block_on(propose(self.link(), change))
    }
}
