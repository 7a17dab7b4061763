//! *Gaps*: spans in which scans have found only tombstones, and which later scans skip.
//!
//! A keyspace that is used as a queue removes its first key and then asks for the first again.
//! Without gaps, each such scan would step over all earlier tombstones until a compaction dropped
//! them.

use crate::rows::{Direction, Span};

const MAX_GAPS: usize = 8;

/// Each span, with the position since which it has had no key. The most recently found is last.
#[derive(Clone, Default)]
pub(super) struct Gaps(Vec<(u64, Span)>);

impl Gaps {
    pub(super) fn add(&mut self, mut since: u64, mut span: Span) {
        self.0.retain(|(known_since, known)| {
            let apart = known.end < span.start || span.end < known.start;
            if !apart {
                since = since.max(*known_since);
                span.start = (&span.start).min(&known.start).clone();
                span.end = (&span.end).max(&known.end).clone();
            }
            apart
        });
        self.push(since, span);
    }

    /// Splits the gap, if any, in which `key` is being set.
    #[inline]
    pub(super) fn fill(&mut self, key: &[u8]) {
        if let Some(index) = self.0.iter().position(|(_, gap)| gap.contains(key)) {
            let (since, gap) = self.0.remove(index);
            self.push(since, Span::new(gap.start, key.into()));
            self.push(since, Span::new(Span::successor(key), gap.end));
        }
    }

    /// Cuts from `span` the gap, if any, in which a walk at `position` would start.
    pub(super) fn skip(&self, span: &mut Span, direction: Direction, position: u64) {
        for (_, gap) in self.0.iter().filter(|(since, _)| *since <= position) {
            match direction {
                Direction::Forward if gap.contains(&span.start) => {
                    span.start = (&gap.end).min(&span.end).clone();
                }
                Direction::Backward if gap.start < span.end && span.end <= gap.end => {
                    span.end = (&gap.start).max(&span.start).clone();
                }
                _ => {}
            }
        }
    }

    fn push(&mut self, since: u64, span: Span) {
        if !span.is_empty() {
            debug_assert!(
                self.0
                    .iter()
                    .all(|(_, gap)| gap.intersection(&span).is_empty()),
                "gaps do not overlap, so a key that is set splits at most one"
            );
            self.0.push((since, span));
            self.0.drain(..self.0.len().saturating_sub(MAX_GAPS));
        }
    }
}
