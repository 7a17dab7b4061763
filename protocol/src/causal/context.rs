//! What a session has seen: the least that it will accept from now on.
//!
//! A context only grows. Recent versions are listed key by key, and older ones are folded into
//! frontiers, so its size does not follow the number of keys touched.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Frontier, Stamp};
use crate::ids::Time;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    /// No earlier than any version that it stands for. The session's next write comes after it.
    pub time: Time,
    /// All of them apply. There are several only between a merge and the next fold.
    pub frontiers: Vec<Frontier>,
    pub entries: BTreeMap<Bytes, Stamp>,
}

impl Context {
    /// Returns whether that was news.
    pub fn observe(&mut self, key: &Bytes, stamp: Stamp) -> bool {
        let is_news = self.entries.get(key).is_none_or(|seen| *seen < stamp);
        if is_news {
            self.time = self.time.max(stamp.time);
            self.entries.insert(key.clone(), stamp);
        }
        is_news
    }

    /// Takes the later of the two for each key. Returns whether anything was news.
    pub fn merge(&mut self, other: &Self) -> bool {
        let mut is_news = other.time > self.time;
        self.time = self.time.max(other.time);
        for frontier in &other.frontiers {
            is_news |= self.require(frontier);
        }
        for (key, &stamp) in &other.entries {
            is_news |= self.observe(key, stamp);
        }
        is_news
    }

    /// Puts `frontier` in the place of `folded`, for which it stands. What came since stays.
    pub(super) fn fold(&mut self, folded: &Self, frontier: &Frontier) {
        let entries = &folded.entries;
        self.entries
            .retain(|key, stamp| entries.get(key).is_none_or(|folded| folded < stamp));
        self.frontiers
            .retain(|own| !folded.frontiers.iter().any(|folded| folded.implies(own)));
        self.require(frontier);
    }

    /// How many entries and frontiers it lists.
    pub fn parts(&self) -> usize {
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

    fn require(&mut self, frontier: &Frontier) -> bool {
        if self.frontiers.iter().any(|own| own.implies(frontier)) {
            return false;
        }
        if !self.frontiers.iter_mut().any(|own| own.absorb(frontier)) {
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
