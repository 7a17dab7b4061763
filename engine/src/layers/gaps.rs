//! Spans that scans have found to hold only removed keys.
//!
//! A queue removes its first key and then asks for the first again. Without these, each such scan
//! would step over all earlier removals until a compaction dropped them.

use crate::rows::{Direction, Span};

const MAX_GAPS: usize = 8;

/// Each span, with the position since which it has had no key. The most recently found is last.
#[derive(Clone, Default)]
pub struct Gaps(Vec<(u64, Span)>);

impl Gaps {
    pub fn add(&mut self, mut since: u64, mut span: Span) {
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

    /// Notes that `key` is being set.
    #[inline]
    pub fn fill(&mut self, key: &[u8]) {
        if let Some(index) = self.0.iter().position(|(_, gap)| gap.contains(key)) {
            let (since, gap) = self.0.remove(index);
            self.push(since, Span::new(gap.start, key.into()));
            self.push(since, Span::new(Span::successor(key), gap.end));
        }
    }

    /// Cuts from `span` the gap, if any, in which a walk at `position` would start.
    pub fn skip(&self, span: &mut Span, direction: Direction, position: u64) {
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
            self.0.push((since, span));
            self.0.drain(..self.0.len().saturating_sub(MAX_GAPS));
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::rows::{Direction, Span};
    use crate::simulation::SimulatedDisk;

    #[test]
    fn a_queue_does_not_step_over_all_that_it_has_popped() {
        let db = SimulatedDisk::new().open().unwrap();
        let queue = db.buffered();
        (0..1000_u32).for_each(|job| queue.insert(job.to_be_bytes(), "").unwrap());
        for _ in 0..400 {
            queue.pop_min().and(queue.pop_max()).unwrap();
        }
        db.checkpoint().unwrap();

        let moment = db.engine().moment();
        let mut rest = Span::prefixed(&[0]);
        for direction in [Direction::Forward, Direction::Backward] {
            (moment.layers.active).skip_gap(&mut rest, direction, moment.position);
        }
        let job = |key: &[u8]| u32::from_be_bytes(key[1..5].try_into().unwrap());
        assert!((360..=400).contains(&job(&rest.start)) && (599..640).contains(&job(&rest.end)));
    }
}
