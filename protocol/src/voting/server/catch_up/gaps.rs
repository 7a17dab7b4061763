//! Skipping events that peers have discarded.
//!
//! A node skips to a place in a chain only if enough members name the same digest there, and say
//! that all before it was decided by a round that this node has. Without the digest, a liar could
//! join the harmless start of one of its chains to the rest of another.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::gossip::Head;
use crate::ids::NodeId;
use crate::runtime::Step;
use crate::voting::batch::{Position, Settled};
use crate::voting::message::PeerMessage;
use crate::voting::server::ledger::Ledger;
use crate::voting::server::rounds::{Rounds, Sources, reached_by};

/// The pause between requests to vouch.
const PAUSE: Duration = Duration::from_millis(150);

/// Events of one chain that this node lacks, and that some members cannot supply.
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
pub(crate) struct Gaps {
    by_author: BTreeMap<NodeId, Gap>,
    next_request: Duration,
}

impl Gaps {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_author.is_empty()
    }

    /// Takes in the floors that one supply named.
    pub(crate) fn note(&mut self, from: NodeId, floors: BTreeMap<NodeId, u64>) {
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

    /// Whether so many report some gap that an honest member must be among them.
    pub(crate) fn is_real(&self, sources: &Sources) -> bool {
        self.by_author.values().any(|gap| {
            let members = sources.members.iter();
            members.filter(|id| gap.reporters.contains_key(id)).count() >= sources.needed
        })
    }

    /// Whether `member` may yet need a leaving member to vouch for events that it lacks.
    pub(crate) fn needs_a_leaver(&self, step: &Step, rounds: &Rounds, member: NodeId) -> bool {
        let (catalog, log) = (step.catalog(), rounds.log());
        let trails = |(author, _)| {
            ![step.id, author].contains(&member)
                && !log.is_convicted(author)
                && rounds.peers().settled(member, author) < log.floor(author)
        };
        let sources = rounds.trust(step).sources_with_leavers();
        sources.is_some_and(|sources| self.is_real(&sources) || catalog.voters().any(trails))
    }

    /// Skips the gaps that enough members have vouched for, and asks about the rest. Returns
    /// whether it skipped any.
    pub(super) fn skip(&mut self, step: &mut Step, rounds: &mut Rounds) -> bool {
        if self.is_empty() {
            return false;
        }
        let mut groups = vec![rounds.trust(step).sources()];
        groups.extend(rounds.trust(step).sources_with_leavers());
        let catalog = rounds.ledger().catalog().clone();
        let is_current = |id: &NodeId| !catalog.former.contains_key(id);
        let (mut wanted, mut has_skipped) = (Settled::new(), false);
        self.by_author.retain(|&author, gap| {
            let head = rounds.log().head(author).sequence;
            (gap.reporters).retain(|id, floor| is_current(id) && *floor > head);
            if let Some(place) = groups.iter().find_map(|group| gap.agreed(group, head)) {
                rounds.votes_mut().skip_to(&mut step.storage, author, place);
                has_skipped = true;
                return false;
            }
            let reach = |group: &Sources| {
                let claims = (group.members.iter()).map(|&id| rounds.peers().settled(id, author));
                reached_by(group.needed, claims)
            };
            let is_ahead = |target: &u64| *target > head;
            gap.target = gap
                .target
                .filter(is_ahead)
                .or(groups.iter().map(reach).max());
            wanted.extend(gap.target.filter(is_ahead).map(|target| (author, target)));
            !gap.reporters.is_empty() && is_current(&author) && !rounds.log().is_convicted(author)
        });
        if !wanted.is_empty() && step.clock.uptime >= self.next_request {
            self.next_request = step.clock.uptime + PAUSE;
            let everyone = groups.pop().into_iter().flat_map(|widest| widest.members);
            step.send(
                everyone,
                &PeerMessage::Vouch(rounds.ledger().position(), wanted),
            );
        }
        has_skipped
    }

    /// Takes in a member's places, unless they are as of a position that this node does not share.
    pub(crate) fn hear_vouched(
        &mut self,
        ledger: &Ledger,
        from: NodeId,
        theirs: Position,
        places: BTreeMap<NodeId, Option<Head>>,
    ) {
        let ours = ledger.position_at(theirs.round);
        if !ledger.has_state()
            || theirs.round > ledger.round()
            || ours.is_some_and(|ours| ours != theirs)
        {
            return;
        }
        for (author, place) in places {
            match (self.by_author.get_mut(&author), place) {
                (Some(gap), Some(place)) => {
                    gap.vouched.insert(from, place);
                }
                (Some(gap), None) => gap.target = None,
                (None, _) => {}
            }
        }
    }
}

/// Tells the member `to`, which is at `theirs`, the digests of those `places` that were settled
/// here by then.
pub(crate) fn vouch(
    step: &mut Step,
    rounds: &Rounds,
    to: NodeId,
    theirs: Position,
    places: &Settled,
) {
    let ledger = rounds.ledger();
    let then = match theirs.round >= ledger.round() {
        true => Some((ledger.position(), rounds.votes().settled())),
        false => ledger.settled_at(theirs.round),
    };
    let Some((position, settled)) = then.filter(|_| rounds.may_sign()) else {
        return;
    };
    let places = settled.into_iter().filter_map(|(author, settled)| {
        let sequence = *places.get(&author)?;
        let place = rounds.log().place(author, sequence);
        Some((author, place.filter(|_| sequence <= settled)))
    });
    step.send([to], &PeerMessage::Vouched(position, places.collect()));
}
