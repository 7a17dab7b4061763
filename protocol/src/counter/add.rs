//! Makes one addition, at most once however often it is sent.
//!
//! An addition has a lane to itself until it is acknowledged, and a lane whose addition failed is
//! never used again. So no addition is carried by another's message. One is moved to a new lane
//! only if no node can have stored it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};
use rand::RngExt;

use super::ledger::PERIOD;
use super::quorums::{members, ranked, reached, sets};
use super::record::{Author, Generation, Kind};
use super::{Handle, Probed, Request};
use crate::catalog::KeyspaceEntry;
use crate::ids::{Epoch, NodeId};
use crate::policy::CheckedPolicy;
use crate::runtime::{Operation, Refusal, Service};

/// Idle lanes are kept for this many bytes of keys, each counted as at least a short one.
const IDLE_BYTES: usize = 4 << 20;
const IDLE_LANE_BYTES: usize = 128;
/// How many generations one node may be ahead of the others: a year's worth.
const LONGEST_LEAP: u64 = 1 << 24;

/// A client's lanes in the generation that it last heard of.
#[derive(Default)]
pub(super) struct Lanes {
    /// The generation, and when the nodes named it.
    generation: Option<(Generation, Duration)>,
    idle: BTreeMap<Bytes, Vec<Lane>>,
    idle_bytes: usize,
}

#[derive(Clone, Copy)]
struct Lane {
    generation: Generation,
    id: u64,
    additions: u64,
    sum: i128,
}

impl Lanes {
    fn generation(&self, epoch: Epoch, uptime: Duration) -> Option<Generation> {
        let (generation, heard_at) = self.generation?;
        (generation.epoch >= epoch && uptime < heard_at + PERIOD).then_some(generation)
    }

    fn take(&mut self, key: &Bytes, generation: Generation) -> Option<Lane> {
        let idle = self.idle.get_mut(key)?;
        idle.pop().filter(|lane| lane.generation == generation)
    }

    fn put_back(&mut self, key: &Bytes, lane: Lane) {
        if let Some(idle) = self.idle.get_mut(key) {
            return idle.push(lane);
        }
        if self.idle_bytes > IDLE_BYTES {
            self.forget();
        }
        self.idle_bytes += key.len() + IDLE_LANE_BYTES;
        self.idle.insert(Bytes::copy_from_slice(key), vec![lane]);
    }

    fn heard(&mut self, generation: Generation, uptime: Duration) {
        if self.generation.is_none_or(|(known, _)| known != generation) {
            self.forget();
        }
        self.generation = Some((generation, uptime));
    }

    fn forget(&mut self) {
        self.idle.clear();
        self.idle_bytes = 0;
    }
}

enum Fate {
    Acknowledged,
    /// Its generation is closed, and no node has it.
    Refused,
}

impl Handle {
    /// Returns whether the addition opened a lane.
    pub(super) async fn add_once(&self, key: &Bytes, amount: i64) -> Result<bool> {
        let operation = self.link.operation(self.keyspace);
        loop {
            // The key comes first, since fetching it may outlast a generation.
            self.keyring
                .sealer(&operation, &*operation.entry()?)
                .await?;
            let generation = self.generation(&operation).await?;
            let idle = self.lanes.lock().take(key, generation);
            let mut lane = idle.unwrap_or_else(|| Lane {
                generation,
                id: self.link.random(|random| random.random()),
                additions: 0,
                sum: 0,
            });
            lane.additions += 1;
            lane.sum += i128::from(amount);
            match self.send(&operation, key, lane).await? {
                Fate::Acknowledged => {
                    self.lanes.lock().put_back(key, lane);
                    return Ok(lane.additions == 1);
                }
                Fate::Refused => operation.retry().await?,
            }
        }
    }

    async fn generation(&self, operation: &Operation) -> Result<Generation> {
        loop {
            let (entry, uptime) = (operation.entry()?, self.link.clock().uptime);
            if let Some(generation) = self.lanes.lock().generation(entry.changed, uptime) {
                return Ok(generation);
            }
            let mut round = operation.round::<Probed>(Service::Counter);
            let keyspace = entry.id;
            round.ask_all(
                members(&operation.catalog(), &entry),
                &Request::Probe { keyspace },
            );
            let (mut probes, mut choice) = (BTreeMap::new(), None);
            while let Some((node, probed)) = round.next().await {
                if probed.current.epoch == entry.changed && probed.closed <= probed.current {
                    probes.insert(node, probed);
                }
                choice = choose(&entry, &probes);
                if choice.is_some_and(|(_, vouched)| vouched) {
                    break;
                }
            }
            if let Some((generation, _)) = choice {
                self.lanes.lock().heard(generation, uptime);
                return Ok(generation);
            }
            operation.retry().await?;
        }
    }

    async fn send(&self, operation: &Operation, key: &Bytes, lane: Lane) -> Result<Fate> {
        let kind = Kind::Lane {
            generation: lane.generation,
            lane: lane.id,
            additions: lane.additions,
        };
        let (mut stored, mut view, mut in_doubt) = (BTreeSet::new(), Epoch(0), false);
        let mut request = None;
        loop {
            let entry = operation.entry()?;
            if view != entry.changed {
                (stored, view, request) = (BTreeSet::new(), entry.changed, None);
            }
            let request = match &mut request {
                Some(request) => request,
                None => {
                    let author = Author {
                        entry: &entry,
                        cipher: &self.keyring.sealer(operation, &entry).await?,
                        credential: &self.link.credential(),
                    };
                    let (keyspace, record) = (entry.id, author.record(key, kind, lane.sum));
                    request.insert(Request::Add {
                        keyspace,
                        key: key.clone(),
                        record,
                    })
                }
            };
            let mut unsure = members(&operation.catalog(), &entry);
            unsure.retain(|node| !stored.contains(node));
            let mut round = operation.round::<bool>(Service::Counter);
            round.ask_all(unsure.iter().copied(), request);
            let mut closed = BTreeSet::new();
            while let Some((node, answer)) = round.next_answer().await {
                if is_surely_not_stored(&entry, &answer) {
                    unsure.retain(|&other| other != node);
                }
                match answer {
                    Ok(true) => drop(stored.insert(node)),
                    Ok(false) => drop(closed.insert(node)),
                    Err(_) => {}
                }
                if reached(&entry, CheckedPolicy::write, |node| stored.contains(node)) {
                    return Ok(Fate::Acknowledged);
                }
            }
            in_doubt |= !unsure.is_empty();
            operation.set_in_doubt(in_doubt);
            if !closed.is_empty() {
                self.lanes.lock().generation = None;
                if !in_doubt {
                    return Ok(Fate::Refused);
                }
                if !reached(&entry, CheckedPolicy::write, |node| !closed.contains(node)) {
                    let message = "the addition took so long to reach enough nodes that they no \
                                   longer tell whether they have it";
                    return Err(operation.error(ErrorKind::Unavailable, message));
                }
            }
            operation.retry().await?;
        }
    }
}

/// A faulty node can keep a signed record that it claims to refuse.
fn is_surely_not_stored(entry: &KeyspaceEntry, answer: &Result<bool, Refusal>) -> bool {
    match answer {
        Err(Refusal::Unreachable(_)) => true,
        _ if entry.policy.faulty() > 0 => false,
        Ok(stored) => !stored,
        Err(refusal) => !refusal.may_have_acted(),
    }
}

/// A generation that write quorums have open, and whether an honest node has reached it. One that
/// none has is safe too, unless it is so far ahead that a liar could run the generations out.
fn choose(entry: &KeyspaceEntry, probes: &BTreeMap<NodeId, Probed>) -> Option<(Generation, bool)> {
    let (mut vouched, mut open) = (Generation::first_of(entry.changed), Generation::default());
    for (policy, nodes) in sets(entry) {
        open = open.max(*ranked(nodes, probes, |probed| probed.closed).get(policy.write() - 1)?);
        let currents = ranked(nodes, probes, |probed| probed.current);
        vouched = vouched.max(currents.into_iter().nth_back(policy.faulty())?);
    }
    let is_near = open.count <= vouched.count.saturating_add(LONGEST_LEAP);
    (is_near || vouched >= open).then_some((vouched.max(open), vouched >= open))
}
