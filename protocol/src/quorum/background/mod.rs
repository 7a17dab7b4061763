//! A node's background work on each of its quorum keyspaces, as a client of itself and its peers.
//!
//! It finishes abandoned writes, learns the ones that it missed, fetches pieces, scrubs, and
//! reports the end of a move. One task does all this for a keyspace, and only it raises the marks.

mod advance;
mod arrive;
mod compare;
mod journal;
mod mend;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, select};
use futures_util::stream::{FuturesUnordered, StreamExt};
use quorate_engine::Result;
use serde::de::DeserializeOwned;

use advance::Tide;
use arrive::Arrival;
use compare::{CatchUp, Scrub};

use super::client::context::{Context, Memory};
use super::is_ours;
use super::message::{Ask, Status, Upkeep};
use super::version::Version;
use crate::catalog::KeyspaceEntry;
use crate::ids::{Epoch, KeyspaceId, NodeId};
use crate::runtime::{Link, Operation};

const BUSY_PAUSE: Duration = Duration::from_millis(250);
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// A node with nothing to do asks this often whether it has missed something.
const IDLE_POLL: Duration = Duration::from_secs(4);
/// It stays busy for this long after it last got anywhere, since its peers may be a step behind.
const AFTERGLOW: Duration = Duration::from_millis(1500);
const TIMEOUT: Duration = Duration::from_secs(3);
/// The longest that one kind of work keeps the others waiting, besides its last step.
const TURN: Duration = Duration::from_secs(1);

/// Runs for as long as the node does.
pub async fn run_background(link: Link) {
    let Some(home) = link.local_node() else {
        return;
    };
    let (mut served, mut tasks) = (BTreeSet::new(), FuturesUnordered::new());
    loop {
        for entry in link.catalog().keyspaces.values() {
            if is_kept(entry, home) && served.insert(entry.id) {
                tasks.push(Repair::new(link.clone(), home, entry).run());
            }
        }
        let pause = std::pin::pin!(link.sleep(2 * BUSY_PAUSE));
        if tasks.is_empty() {
            pause.await;
        } else if let Either::Left((Some(ended), _)) = select(tasks.next(), pause).await {
            served.remove(&ended);
        }
    }
}

fn is_kept(entry: &KeyspaceEntry, home: NodeId) -> bool {
    is_ours(entry) && entry.involves(home)
}

/// Whether someone waits for the marks to pass the keyspace's last change.
fn is_changing(entry: &KeyspaceEntry) -> bool {
    entry.moving_to.is_some() || entry.keys.is_rekeying()
}

struct Repair {
    link: Link,
    home: NodeId,
    keyspace: KeyspaceId,
    /// When the keyspace last changed. The task ends at the next change, after which the node
    /// may have lost the data that its progress speaks of.
    epoch: Epoch,
    memory: Arc<Memory>,
    next_poll: Duration,
    busy_until: Duration,
    /// Whether a long job was cut short, so that the next cycle should follow at once.
    is_hurried: bool,
    tide: Tide,
    catch_up: Option<CatchUp>,
    scrub: Scrub,
    arrival: Option<Arrival>,
    last_shortage: Option<(Version, Bytes)>,
}

impl Repair {
    fn new(link: Link, home: NodeId, entry: &KeyspaceEntry) -> Self {
        Self {
            scrub: Scrub::new(link.clock().uptime),
            link,
            home,
            keyspace: entry.id,
            epoch: entry.changed,
            memory: Arc::default(),
            next_poll: Duration::ZERO,
            busy_until: Duration::ZERO,
            is_hurried: false,
            tide: Tide::default(),
            catch_up: None,
            arrival: None,
            last_shortage: None,
        }
    }

    async fn run(mut self) -> KeyspaceId {
        while self
            .operation()
            .entry()
            .is_ok_and(|entry| entry.changed == self.epoch)
        {
            note(self.cycle().await);
            let pause = match std::mem::take(&mut self.is_hurried) {
                true => Duration::from_millis(1),
                false if self.uptime() < self.busy_until => BUSY_PAUSE,
                false => IDLE_PAUSE,
            };
            self.link.sleep(pause).await;
        }
        self.keyspace
    }

    /// One kind of work that fails does not keep the others from their turn.
    async fn cycle(&mut self) -> Result<()> {
        let own: Status = self.ask_home(Ask::Status).await?;
        note(self.finish_abandoned(&own).await);
        note(self.mend_suspects(&own).await);
        let is_changing = is_changing(&*self.operation().entry()?);
        let marks = own.marks;
        let is_settled = own.clock.version == Version::ZERO
            || own.clock.version < marks.sealed && marks.sealed == marks.floor.min(marks.horizon);
        if is_changing || !is_settled || !(self.busy_until..self.next_poll).contains(&self.uptime())
        {
            self.next_poll = self.uptime() + IDLE_POLL;
            note(self.advance().await);
        }
        if own.oldest_short.is_some() {
            note(self.fill_shortages().await);
        }
        note(self.arrive().await);
        self.scrub(marks).await
    }

    fn uptime(&self) -> Duration {
        self.link.clock().uptime
    }

    fn stay_busy(&mut self) {
        self.busy_until = self.uptime() + AFTERGLOW;
    }

    fn operation(&self) -> Operation {
        self.operation_with(Duration::ZERO)
    }

    fn operation_with(&self, transfer: Duration) -> Operation {
        self.link
            .with_timeout(TIMEOUT + transfer)
            .operation(self.keyspace)
    }

    async fn ask_home<R: DeserializeOwned>(&self, ask: Ask) -> Result<R> {
        let operation = self.operation_with(10 * TIMEOUT);
        let context = Context::new(&operation, &self.memory)?;
        if context.entry.changed != self.epoch {
            return Err(operation.unavailable());
        }
        context.ask_one(self.home, ask, operation.time_left()).await
    }

    async fn upkeep<R: DeserializeOwned>(&self, upkeep: Upkeep) -> Result<R> {
        self.ask_home(Ask::Upkeep(upkeep)).await
    }
}

fn note(outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("repair will try again: {error}");
    }
}
