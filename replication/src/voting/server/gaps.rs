//! Passing over events that peers have discarded.
//!
//! A node skips to a place in a chain only if enough members name the same digest there, and say
//! that all before it was decided by a round that this node has. Without the digest, a liar could
//! join the harmless start of one of its chains to the rest of another.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Server;
use crate::catalog::Standing;
use crate::gossip::Head;
use crate::ids::NodeId;
use crate::protocol::{Service, Step};
use crate::voting::batch::{Position, Settled};
use crate::voting::message::Peer;
use crate::voting::peers::reached_by;
use crate::voting::transfer::Sources;

const PAUSE: Duration = Duration::from_millis(150);

#[derive(Default)]
struct Gap {
    /// The members whose last supply could not go on from this node's head.
    reporters: BTreeSet<NodeId>,
    /// Where to skip to. It stays put, so that members met at different times can agree on it.
    target: Option<u64>,
    vouched: BTreeMap<NodeId, Head>,
}

#[derive(Default)]
pub(super) struct Gaps {
    by_author: BTreeMap<NodeId, Gap>,
    next_request: Duration,
}

impl Gaps {
    pub fn is_empty(&self) -> bool {
        self.by_author.is_empty()
    }

    pub fn is_in_chain_of(&self, author: NodeId) -> bool {
        self.by_author.contains_key(&author)
    }

    /// Takes in the floors that one supply named.
    pub fn note(&mut self, from: NodeId, floors: BTreeMap<NodeId, u64>) {
        self.by_author.retain(|author, gap| {
            gap.reporters.remove(&from);
            !gap.reporters.is_empty() || floors.contains_key(author)
        });
        for author in floors.into_keys() {
            self.by_author
                .entry(author)
                .or_default()
                .reporters
                .insert(from);
        }
    }

    /// Whether an honest member must be among those that report one.
    pub fn is_real(&self, sources: &Sources) -> bool {
        self.by_author.values().any(|gap| {
            let members = sources.members.iter();
            members.filter(|id| gap.reporters.contains(id)).count() >= sources.needed
        })
    }
}

impl Server {
    /// Who can vouch for a place. Members that are leaving count too: events may have been
    /// discarded on their word, while they still voted.
    fn witnesses(&self, step: &Step) -> Sources {
        let (mut witnesses, catalog) = (self.sources(step), step.catalog());
        // Where it takes every other voter, nobody can stand in for one.
        if witnesses.needed > self.doubt(step, &catalog) {
            let members = catalog.members.iter();
            let leavers = members.filter(|(_, member)| member.standing == Standing::Leaving);
            let leavers = leavers.map(|(&id, _)| id);
            (witnesses.members).extend(leavers.filter(|&id| self.may_believe(id)));
        }
        witnesses
    }

    /// Whether `member` may yet need a leaving member to vouch for events that it lacks.
    pub(super) fn needs_a_leaver(&self, step: &Step, member: NodeId) -> bool {
        let (witnesses, catalog) = (self.witnesses(step), step.catalog());
        let has_leaver = witnesses.members.len() > self.sources(step).members.len();
        let mut authors = catalog.voters().map(|(id, _)| id);
        let trails = |author| {
            ![self.me, author].contains(&member)
                && !self.log.is_convicted(author)
                && self.peers.settled(member, author) < self.log.floor(author)
        };
        has_leaver && (self.gaps.is_real(&witnesses) || authors.any(trails))
    }

    pub(super) fn skip_gaps(&mut self, step: &mut Step) {
        if self.gaps.is_empty() {
            return;
        }
        let (sources, catalog) = (self.witnesses(step), self.ledger.catalog());
        let mut wanted = Settled::new();
        self.gaps.by_author.retain(|&author, gap| {
            let is_current = |id: &NodeId| !catalog.former.contains_key(id);
            gap.reporters.retain(is_current);
            let vouched = sources.members.iter().filter_map(|id| gap.vouched.get(id));
            let is_agreed = |place: &&Head| {
                vouched.clone().filter(|other| other == place).count() >= sources.needed
            };
            let head = self.log.head(author).sequence;
            if let Some(&place) = vouched
                .clone()
                .filter(|place| place.sequence > head)
                .find(is_agreed)
            {
                self.log.skip_to(&mut step.storage, author, place);
                if self.log.head(author) == place {
                    self.tally.forget_chain(author);
                }
                self.timers.pull_soon(step);
                return false;
            }
            let claims = sources
                .members
                .iter()
                .map(|&id| self.peers.settled(id, author));
            let target = gap.target.filter(|&target| target > head);
            gap.target = target.or(Some(reached_by(sources.needed, claims)));
            wanted.extend(
                gap.target
                    .filter(|&target| target > head)
                    .map(|target| (author, target)),
            );
            !gap.reporters.is_empty() && is_current(&author) && !self.log.is_convicted(author)
        });
        if !wanted.is_empty() && step.clock.uptime >= self.gaps.next_request {
            self.gaps.next_request = step.clock.uptime + PAUSE;
            let request = Peer::Vouch(self.ledger.position(), wanted);
            step.send(sources.members, Service::Gossip, &request);
        }
    }

    pub(super) fn vouch(&self, step: &mut Step, to: NodeId, theirs: Position, places: &Settled) {
        let now = || (self.ledger.position(), self.settled());
        let then = match theirs.round >= self.ledger.round() {
            true => Some(now()),
            false => self.ledger.settled_at(theirs.round),
        };
        let Some((position, settled)) = then.filter(|_| self.may_sign()) else {
            return;
        };
        let places = settled.into_iter().filter_map(|(author, settled)| {
            let sequence = *places.get(&author)?;
            Some((
                author,
                self.log
                    .place(author, sequence)
                    .filter(|_| sequence <= settled),
            ))
        });
        step.send(
            [to],
            Service::Gossip,
            &Peer::Vouched(position, places.collect()),
        );
    }

    pub(super) fn hear_vouched(
        &mut self,
        from: NodeId,
        theirs: Position,
        places: BTreeMap<NodeId, Option<Head>>,
    ) {
        let ours = self.ledger.position_at(theirs.round);
        if !self.ledger.has_state()
            || theirs.round > self.ledger.round()
            || ours.is_some_and(|ours| ours != theirs)
        {
            return;
        }
        for (author, place) in places {
            match (self.gaps.by_author.get_mut(&author), place) {
                (Some(gap), Some(place)) => {
                    gap.vouched.insert(from, place);
                }
                (Some(gap), None) => gap.target = None,
                (None, _) => {}
            }
        }
    }
}
