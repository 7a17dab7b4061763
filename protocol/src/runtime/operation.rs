//! One call by a user, across all its attempts: its deadline, its pauses, and its final error.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use super::{Link, Refusal};
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::policy::Consistency;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(250);
const FIRST_FANOUT_TIMEOUT: Duration = Duration::from_millis(500);
/// Calls that keep failing look for a newer catalog this often, in case members have moved.
const ATTEMPTS_PER_REFRESH: u32 = 4;

/// One call by a user, which may take several attempts.
///
/// An attempt sees one catalog throughout, and every request in it carries that catalog's epoch.
/// Only [`retry`](Self::retry) moves on to a newer one: look at [`entry`](Self::entry) again then.
pub struct Operation {
    link: Link,
    keyspace: Option<KeyspaceId>,
    deadline: Duration,
    state: Mutex<State>,
}

struct State {
    catalog: Arc<Catalog>,
    attempts: u32,
    /// How many fanouts timed out.
    timeouts: u32,
    in_doubt: bool,
    /// Why each node last failed us, unless it has replied since.
    refusals: BTreeMap<NodeId, Refusal>,
    /// The nodes whose last answer was a reply.
    served_by: BTreeSet<NodeId>,
}

impl Link {
    /// Starts the clock on one call to a keyspace.
    pub fn operation(&self, keyspace: KeyspaceId) -> Operation {
        Operation::new(self.clone(), Some(keyspace))
    }

    /// Starts the clock on one call that concerns no single keyspace.
    pub fn cluster_operation(&self) -> Operation {
        Operation::new(self.clone(), None)
    }
}

impl Operation {
    fn new(link: Link, keyspace: Option<KeyspaceId>) -> Self {
        let state = Mutex::new(State {
            catalog: link.catalog(),
            attempts: 0,
            timeouts: 0,
            in_doubt: false,
            refusals: BTreeMap::new(),
            served_by: BTreeSet::new(),
        });
        let deadline = link.next_deadline();
        Self {
            link,
            keyspace,
            deadline,
            state,
        }
    }

    /// The link that it was started on.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// The catalog of this attempt.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.state.lock().catalog.clone()
    }

    /// The keyspace, as this attempt sees it.
    pub fn entry(&self) -> Result<Arc<KeyspaceEntry>> {
        let catalog = self.catalog();
        let entry = self.keyspace.and_then(|id| catalog.keyspaces.get(&id));
        entry
            .cloned()
            .ok_or_else(|| self.error(ErrorKind::NotFound, "the keyspace has been dropped"))
    }

    /// How many attempts have failed.
    pub fn attempts(&self) -> u32 {
        self.state.lock().attempts
    }

    /// Until its deadline, or zero.
    pub fn time_left(&self) -> Duration {
        self.deadline.saturating_sub(self.link.clock().uptime)
    }

    /// Sets whether this operation's errors say that the write may have happened.
    pub fn set_in_doubt(&self, in_doubt: bool) {
        self.state.lock().in_doubt = in_doubt;
    }

    /// An error that tells whether the write may have happened.
    pub fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        self.qualify(Error::new(kind, message))
    }

    /// Adds to an error from elsewhere that the write may have happened, if it may.
    pub fn qualify(&self, error: Error) -> Error {
        if self.state.lock().in_doubt {
            error.in_doubt()
        } else {
            error
        }
    }

    /// Records that a node's reply was of no use, for the error if the operation fails.
    pub fn blame(&self, node: NodeId, refusal: Refusal) {
        self.link.set_suspect(node, refusal != Refusal::Stale);
        let mut state = self.state.lock();
        state.served_by.remove(&node);
        state.refusals.insert(node, refusal);
    }

    /// Ends a failed attempt. Returns when the next is due, or with the error for the user.
    pub async fn retry(&self) -> Result<()> {
        if let Some(error) = self.final_refusal() {
            return Err(error);
        }
        let (attempts, epoch, stale) = {
            let mut state = self.state.lock();
            state.attempts += 1;
            let stale = state.refusals.values().any(|why| *why == Refusal::Stale);
            (state.attempts, state.catalog.epoch, stale)
        };
        let is_newer = |catalog: &Catalog| catalog.epoch > epoch;
        if stale {
            self.side_operation().refresh_until(is_newer).await;
        } else if attempts % ATTEMPTS_PER_REFRESH == 0 && self.has_unreachable_nodes() {
            let link = self.link.clone();
            self.link.spawn(async move { link.refresh_if_idle().await });
        }
        if !is_newer(&self.link.catalog()) {
            let longest = MAX_PAUSE.min(FIRST_PAUSE * (1 << (attempts - 1).min(16)));
            let share = self.link.random(|random| random.random_range(0.1..1.0));
            let pause = longest.mul_f64(share).min(self.time_left());
            self.link.sleep(pause).await;
        }
        if self.time_left().is_zero() {
            return Err(self.unavailable());
        }
        let mut state = self.state.lock();
        state.catalog = self.link.catalog();
        state.refusals.retain(|_, why| *why != Refusal::Stale);
        Ok(())
    }

    /// The error of an operation that ran out of time. It names the nodes that failed it.
    pub fn unavailable(&self) -> Error {
        let (catalog, refusals) = {
            let state = self.state.lock();
            (state.catalog.clone(), state.refusals.clone())
        };
        let describe = |(node, why): (&NodeId, &Refusal)| match catalog.members.get(node) {
            Some(member) => format!("{} at {} ({why})", member.name, member.address),
            None => format!("member {node} ({why})"),
        };
        let nodes: Vec<_> = refusals.iter().map(describe).collect();
        // A step of a larger call has what is left of that call's timeout, which is no round number.
        let seconds = self.link.reported_timeout().as_micros().div_ceil(1000) as f64 / 1000.0;
        let message = if nodes.is_empty() {
            format!("the nodes answered, but the call could not finish within {seconds} s")
        } else {
            let nodes = nodes.join(", ");
            format!("too few nodes were available within {seconds} s; could not use {nodes}")
        };
        self.error(ErrorKind::Unavailable, message)
    }

    /// A refusal that no retry will change. It must come from more nodes than may be lying, and
    /// from no fewer than served us, since one node's clock or settings may be wrong.
    fn final_refusal(&self) -> Option<Error> {
        let liars = match self.entry() {
            Ok(entry) if entry.policy.consistency() != Consistency::Voting => entry.policy.faulty(),
            _ => self.catalog().default_tolerance(),
        };
        let (refusals, served) = {
            let state = self.state.lock();
            (state.refusals.clone(), state.served_by.len())
        };
        let mut firm = refusals.values().filter_map(|refusal| match refusal {
            Refusal::NotPermitted(why) => Some((ErrorKind::NotPermitted, why)),
            Refusal::Invalid(why) => Some((ErrorKind::Invalid, why)),
            _ => None,
        });
        let (kind, why) = firm.nth(liars.max(served.saturating_sub(1)))?;
        Some(self.error(kind, why))
    }

    fn has_unreachable_nodes(&self) -> bool {
        let state = self.state.lock();
        let mut refusals = state.refusals.values();
        refusals.any(|why| matches!(why, Refusal::Unreachable(_) | Refusal::Lost))
    }

    /// An operation with the same deadline, whose answers do not count for this one.
    fn side_operation(&self) -> Self {
        self.link.with_timeout(self.time_left()).cluster_operation()
    }

    /// The epochs that this attempt's requests carry: the catalog's, and the keyspace's.
    pub(super) fn epochs(&self) -> (Epoch, Epoch) {
        let catalog = &self.state.lock().catalog;
        let entry = self.keyspace.and_then(|id| catalog.keyspaces.get(&id));
        (catalog.epoch, entry.map_or(Epoch(0), |entry| entry.changed))
    }

    /// The uptime at which the call gives up.
    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    /// How long a fanout waits for answers. It grows, so that slow nodes are heard in the end.
    pub(super) fn fanout_timeout(&self) -> Duration {
        FIRST_FANOUT_TIMEOUT * (1 << self.state.lock().timeouts.min(6))
    }

    pub(super) fn timed_out(&self) {
        self.state.lock().timeouts += 1;
    }

    pub(super) fn heard_from(&self, node: NodeId) {
        self.link.set_suspect(node, false);
        let mut state = self.state.lock();
        state.served_by.insert(node);
        state.refusals.remove(&node);
    }
}
