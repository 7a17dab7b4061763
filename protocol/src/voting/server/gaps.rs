//! Passing over events that peers have discarded.
//!
//! A node skips to a place in a chain only if enough members name the same digest there, and say
//! that all before it was decided by a round that this node has. Without the digest, a liar could
//! join the harmless start of one of its chains to the rest of another.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Server;
use crate::catalog::{Catalog, Standing};
use crate::gossip::Head;
use crate::ids::NodeId;
use crate::runtime::{Service, Step};
use crate::voting::batch::{Position, Settled};
use crate::voting::message::Peer;
use crate::voting::peers::reached_by;
use crate::voting::transfer::Sources;

const PAUSE: Duration = Duration::from_millis(150);

#[derive(Default)]
struct Gap {
    /// The members whose last supply could not go on from this node's head, with their floors.
    reporters: BTreeMap<NodeId, u64>,
    /// Where to skip to. It stays put, so that members met at different times can agree on it.
    target: Option<u64>,
    vouched: BTreeMap<NodeId, Head>,
}

impl Gap {
    /// A place past `head` that enough of `group` have vouched for.
    fn agreed(&self, group: &Sources, head: u64) -> Option<Head> {
        let vouched = group.members.iter().filter_map(|id| self.vouched.get(id));
        let backers = |place: &Head| vouched.clone().filter(|&other| other == place).count();
        let mut places = vouched.clone().filter(|place| place.sequence > head);
        places.find(|place| backers(place) >= group.needed).copied()
    }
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

    /// Takes in the floors that one supply named.
    pub fn note(&mut self, from: NodeId, floors: BTreeMap<NodeId, u64>) {
        self.by_author.retain(|author, gap| {
            gap.reporters.remove(&from);
            !gap.reporters.is_empty() || floors.contains_key(author)
        });
        for (author, floor) in floors {
            self.by_author
                .entry(author)
                .or_default()
                .reporters
                .insert(from, floor);
        }
    }

    /// Whether an honest member must be among those that report one.
    pub fn is_real(&self, sources: &Sources) -> bool {
        self.by_author.values().any(|gap| {
            let members = sources.members.iter();
            members.filter(|id| gap.reporters.contains_key(id)).count() >= sources.needed
        })
    }
}

impl Server {
    /// The voters with the members that are leaving, if there are any: events may have been
    /// discarded on their word. A leaver may be the liar, so they still count towards the tolerance.
    fn sources_with_leavers(&self, step: &Step) -> Option<Sources> {
        let catalog = step.catalog();
        let members = catalog.members.iter();
        let leavers = members.filter(|(_, member)| member.standing == Standing::Leaving);
        let leavers: Vec<NodeId> = leavers.map(|(&id, _)| id).collect();
        if !leavers.iter().any(|&id| self.may_believe(id)) {
            return None;
        }
        let (mut sources, voters) = (self.sources(step), catalog.voters().count());
        let doubt = match step.tolerance {
            Some(_) => self.doubt(step, &catalog),
            None => Catalog::default_tolerance_among(voters + leavers.len()),
        };
        sources.needed = doubt.saturating_add(1);
        (sources.members).extend(leavers.into_iter().filter(|&id| self.may_believe(id)));
        Some(sources)
    }

    /// Whether `member` may yet need a leaving member to vouch for events that it lacks.
    pub(super) fn needs_a_leaver(&self, step: &Step, member: NodeId) -> bool {
        let catalog = step.catalog();
        let trails = |(author, _)| {
            ![self.me, author].contains(&member)
                && !self.log.is_convicted(author)
                && self.peers.settled(member, author) < self.log.floor(author)
        };
        self.sources_with_leavers(step)
            .is_some_and(|sources| self.gaps.is_real(&sources) || catalog.voters().any(trails))
    }

    pub(super) fn skip_gaps(&mut self, step: &mut Step) {
        if self.gaps.is_empty() {
            return;
        }
        let mut groups = vec![self.sources(step)];
        groups.extend(self.sources_with_leavers(step));
        let (catalog, mut wanted) = (self.ledger.catalog(), Settled::new());
        self.gaps.by_author.retain(|&author, gap| {
            let is_current = |id: &NodeId| !catalog.former.contains_key(id);
            let head = self.log.head(author).sequence;
            (gap.reporters).retain(|id, floor| is_current(id) && *floor > head);
            if let Some(place) = groups.iter().find_map(|group| gap.agreed(group, head)) {
                self.log.skip_to(&mut step.storage, author, place);
                if self.log.head(author) == place {
                    self.tally.forget_chain(author);
                }
                self.timers.pull_soon(step);
                return false;
            }
            let reach = |group: &Sources| {
                let members = group.members.iter();
                reached_by(
                    group.needed,
                    members.map(|&id| self.peers.settled(id, author)),
                )
            };
            let target = gap.target.filter(|&target| target > head);
            gap.target = target.or(groups.iter().map(reach).max());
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
            let everyone = groups.pop().into_iter().flat_map(|widest| widest.members);
            step.untyped_send(everyone, Service::Gossip, &request);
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
        step.untyped_send(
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
