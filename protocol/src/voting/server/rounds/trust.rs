//! Whom this node may believe, and how many of them it takes.
//!
//! Two catalogs are in play. The ledger's decides the next round. The newest, which the step holds,
//! is ahead of it in a node that is catching up, and names the members that can help.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::evictions::Evictions;
use super::peers::{Peers, reached_by};
use crate::catalog::{Catalog, Standing};
use crate::gossip::Log;
use crate::ids::NodeId;
use crate::runtime::Step;
use crate::voting::batch::Payload;
use crate::voting::server::ledger::Ledger;
use crate::voting::server::step_ext::StepExt;

/// A member that has not been heard of for this long is absent.
pub(crate) const ABSENCE_TIMEOUT: Duration = Duration::from_secs(30);

/// The voters of the next round that are not convicted, with their weights.
pub(crate) struct Electorate {
    round: u64,
    weights: BTreeMap<NodeId, u64>,
}

impl Electorate {
    pub(super) fn new(ledger: &Ledger, log: &Log<Payload>) -> Self {
        let voters = ledger.catalog().voters();
        let unconvicted = voters.filter(|&(id, _)| !log.is_convicted(id));
        Self {
            round: ledger.round() + 1,
            weights: unconvicted
                .map(|(id, voter)| (id, voter.weight.0))
                .collect(),
        }
    }

    pub(crate) fn round(&self) -> u64 {
        self.round
    }

    pub(crate) fn voters(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.weights.keys().copied()
    }

    pub(crate) fn contains(&self, member: NodeId) -> bool {
        self.weights.contains_key(&member)
    }

    pub(crate) fn total_weight(&self) -> u64 {
        self.weights.values().sum()
    }

    pub(crate) fn is_majority(&self, members: impl IntoIterator<Item = NodeId>) -> bool {
        let weights = members.into_iter().filter_map(|id| self.weights.get(&id));
        2 * weights.sum::<u64>() > self.total_weight()
    }
}

/// Whom a node may believe: any `needed` of the `members`.
#[derive(Clone, Debug)]
pub(crate) struct Sources {
    pub(crate) members: Vec<NodeId>,
    pub(crate) needed: usize,
    /// How many it takes for a catalog that the node lacks. A forged catalog could open secrets.
    pub(crate) for_catalog: usize,
}

/// That the state up to `round` came from members whose tolerance was as low as `tolerance`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct BorrowedTolerance {
    pub(crate) round: u64,
    pub(crate) tolerance: usize,
}

/// All that a judgement about other members rests on, at one step.
pub(crate) struct Trust<'a> {
    pub(super) step: &'a Step,
    pub(super) log: &'a Log<Payload>,
    pub(super) ledger: &'a Ledger,
    pub(super) peers: &'a Peers,
    pub(super) evictions: &'a Evictions,
}

impl Trust<'_> {
    /// δ: how many Byzantine members this node guards against in the next round.
    pub(crate) fn tolerance(&self) -> usize {
        self.tolerance_in(self.ledger.catalog())
    }

    pub(crate) fn tolerance_in(&self, catalog: &Catalog) -> usize {
        (self.step.tolerance).unwrap_or_else(|| catalog.default_tolerance())
    }

    /// How many of the voters in `catalog` may be lying unnoticed.
    pub(crate) fn doubt(&self, catalog: &Catalog) -> usize {
        let voters = catalog.voters();
        let convicted = voters.filter(|&(id, _)| self.log.is_convicted(id));
        self.tolerance_in(catalog).saturating_sub(convicted.count())
    }

    /// The voters in the newest catalog whom this node may believe.
    pub(crate) fn sources(&self) -> Sources {
        let catalog = self.step.catalog();
        let voters = catalog.voters().map(|(id, _)| id);
        let members: Vec<NodeId> = voters.filter(|&id| self.may_believe(id)).collect();
        let needed = (self.doubt(&catalog).saturating_add(1)).min(members.len().max(1));
        let for_catalog = needed.max(catalog.attestations_needed().min(members.len()));
        Sources {
            members,
            needed,
            for_catalog,
        }
    }

    /// The sources with the members that are leaving, if any are. Events may have been discarded on
    /// a leaver's word. A leaver may also be the liar, so leavers count towards the tolerance.
    pub(crate) fn sources_with_leavers(&self) -> Option<Sources> {
        let catalog = self.step.catalog();
        let members = catalog.members.iter();
        let leavers = members.filter(|(_, member)| member.standing == Standing::Leaving);
        let leavers: Vec<NodeId> = leavers.map(|(&id, _)| id).collect();
        if !leavers.iter().any(|&id| self.may_believe(id)) {
            return None;
        }
        let (mut sources, voters) = (self.sources(), catalog.voters().count());
        let doubt = match self.step.tolerance {
            Some(_) => self.doubt(&catalog),
            None => Catalog::default_tolerance_among(voters + leavers.len()),
        };
        sources.needed = doubt.saturating_add(1);
        (sources.members).extend(leavers.into_iter().filter(|&id| self.may_believe(id)));
        Some(sources)
    }

    /// The last round that enough other voters have reached to attest it along with this node, even
    /// if some of them are lying. `round_of` tells how far each has come.
    pub(crate) fn attestable_round(&self, round_of: fn(&Peers, NodeId) -> u64) -> u64 {
        let catalog = self.ledger.catalog();
        let voters = catalog.voters().map(|(id, _)| id);
        let others = voters.filter(|&id| id != self.step.id && !self.log.is_convicted(id));
        let others: Vec<_> = others.collect();
        let present = others.iter().filter(|&&id| !self.is_absent(id)).count();
        let tolerance = self.tolerance();
        let fewest = tolerance.max(catalog.attestations_needed() - 1);
        let needed = tolerance.saturating_mul(2).min(present).max(fewest);
        match needed.min(others.len()) {
            0 => u64::MAX,
            needed => reached_by(needed, others.iter().map(|&id| round_of(self.peers, id))),
        }
    }

    pub(crate) fn is_absent(&self, member: NodeId) -> bool {
        member != self.step.id && self.step.age(self.peers.heard_at(member)) > ABSENCE_TIMEOUT
    }

    /// Whether some voter's commits may wait for validated votes. With equal weights and the
    /// default tolerance they do not, so receipts can wait for the next vote or tick.
    pub(crate) fn commits_need_receipts(&self) -> bool {
        let catalog = self.ledger.catalog();
        let tolerances = catalog.voters().map(|(id, _)| self.peers.tolerance(id));
        let highest = tolerances.fold(self.tolerance(), usize::max);
        let mut weights = catalog.voters().map(|(_, voter)| voter.weight);
        let first = weights.next();
        let is_unequal = weights.any(|weight| Some(weight) != first);
        highest > 0 && (highest > catalog.default_tolerance() || is_unequal)
    }

    /// Whether this is another member, and neither convicted nor being evicted.
    fn may_believe(&self, member: NodeId) -> bool {
        let eviction = self.evictions.unfinished(self.ledger.round());
        member != self.step.id
            && !self.log.is_convicted(member)
            && eviction.is_none_or(|notice| !notice.members.contains(&member))
    }
}
