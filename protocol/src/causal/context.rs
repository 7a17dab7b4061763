//! What a session has seen, and so the oldest versions that it will accept from now on.
//!
//! A context only grows. Recent versions are listed key by key, and older ones are folded into
//! frontiers, so its size does not follow the number of keys touched.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::frontier::Frontier;
use super::stamp::Stamp;
use crate::catalog::KeyspaceEntry;
use crate::ids::Time;
use crate::policy::Consistency;

/// Whether writes carry their writer's context: true in a causal keyspace, not in a monotonic one.
pub(super) fn tracks_causes(entry: &KeyspaceEntry) -> bool {
    entry.policy.consistency() == Consistency::Causal
}

/// A lower bound on the version of every key. In a batch's header, it is the writes' causes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    /// No earlier than any version that it stands for. The session's next write comes after it.
    pub time: Time,
    /// All of them apply. There are several only between a merge and the next fold.
    pub frontiers: Vec<Frontier>,
    /// The newest version seen of each key that has not been folded.
    pub entries: BTreeMap<Bytes, Stamp>,
}

impl Context {
    /// Records a version of a key. Returns whether it is newer than the one recorded.
    pub fn observe(&mut self, key: &Bytes, stamp: Stamp) -> bool {
        let has_grown = self.entries.get(key).is_none_or(|seen| *seen < stamp);
        if has_grown {
            self.time = self.time.max(stamp.time);
            self.entries.insert(key.clone(), stamp);
        }
        has_grown
    }

    /// Takes the later of the two for each key. Returns whether the context grew.
    pub(super) fn merge(&mut self, other: &Self) -> bool {
        let mut has_grown = other.time > self.time;
        self.time = self.time.max(other.time);
        for frontier in &other.frontiers {
            has_grown |= self.require(frontier);
        }
        for (key, &stamp) in &other.entries {
            has_grown |= self.observe(key, stamp);
        }
        has_grown
    }

    /// Replaces the parts of `folded` by `frontier`, which stands for them. Later additions stay.
    pub(super) fn fold(&mut self, folded: &Self, frontier: &Frontier) {
        let before = cfg!(debug_assertions).then(|| self.clone());
        let entries = &folded.entries;
        self.entries
            .retain(|key, stamp| entries.get(key).is_none_or(|folded| folded < stamp));
        self.frontiers
            .retain(|own| !folded.frontiers.iter().any(|folded| folded.implies(own)));
        self.require(frontier);
        debug_assert!(
            before.is_none_or(|before| {
                let mut unfolded = self.clone();
                unfolded.merge(folded);
                unfolded.includes(&before) && self.implies(frontier)
            }),
            "a fold drops only what its frontier stands for"
        );
    }

    /// Whether its own parts demand at least what those of `other` do.
    pub(super) fn includes(&self, other: &Self) -> bool {
        self.time >= other.time
            && (other.entries.iter()).all(|(key, stamp)| self.entries.get(key) >= Some(stamp))
            && other.frontiers.iter().all(|theirs| self.implies(theirs))
    }

    /// How many entries and frontiers it lists.
    pub(super) fn parts(&self) -> usize {
        self.entries.len() + self.frontiers.len()
    }

    /// About what it takes on the wire.
    pub(super) fn size_bytes(&self) -> usize {
        const PART_BYTES: usize = 80;
        let keys = self.entries.keys().map(|key| key.len() + PART_BYTES);
        let frontiers = self.frontiers.iter();
        keys.chain(frontiers.map(|frontier| frontier.witnesses.len().max(1) * PART_BYTES))
            .sum()
    }

    fn implies(&self, frontier: &Frontier) -> bool {
        self.frontiers.iter().any(|own| own.implies(frontier))
    }

    /// Adds a frontier. Returns whether the context grew.
    fn require(&mut self, frontier: &Frontier) -> bool {
        if self.implies(frontier) {
            return false;
        }
        if !self.frontiers.iter_mut().any(|own| own.raise_to(frontier)) {
            self.frontiers.push(frontier.clone());
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::super::frontier::tests::frontier;
    use super::*;

    fn context(entries: &[(&'static str, u64)]) -> Context {
        let mut context = Context::default();
        for &(key, time) in entries {
            let stamp = Stamp {
                time: Time(time),
                ..Stamp::default()
            };
            context.observe(&Bytes::from(key), stamp);
        }
        context
    }

    #[test]
    fn contexts_merge_entry_by_entry() {
        let mut one = context(&[("a", 5), ("b", 1)]);
        let other = context(&[("a", 2), ("b", 3), ("c", 4)]);
        assert!(one.merge(&other));
        assert_eq!(one, context(&[("a", 5), ("b", 3), ("c", 4)]));
        assert!(!one.merge(&other));
    }

    #[test]
    fn frontiers_merge_only_if_their_witnesses_are_the_same() {
        let mut merged = Context::default();
        merged.require(&frontier(&[(1, 5), (2, 1), (3, 1)]));
        merged.require(&frontier(&[(1, 2), (2, 7), (3, 1)]));
        merged.require(&frontier(&[(2, 1), (3, 1), (4, 1)]));
        let expected = [
            frontier(&[(1, 5), (2, 7), (3, 1)]),
            frontier(&[(2, 1), (3, 1), (4, 1)]),
        ];
        assert_eq!(merged.frontiers, expected);
    }

    #[test]
    fn folding_keeps_what_was_seen_meanwhile() {
        let folded = context(&[("a", 1), ("b", 2)]);
        let mut now = context(&[("a", 1), ("b", 3), ("c", 4)]);
        now.fold(&folded, &frontier(&[(1, 9)]));
        assert_eq!(now.entries, context(&[("b", 3), ("c", 4)]).entries);
        assert_eq!(now.frontiers, [frontier(&[(1, 9)])]);
    }
}
