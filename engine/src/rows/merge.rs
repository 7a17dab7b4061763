//! A merging iterator over several layers of rows. Where layers share a key, the one added first
//! wins. Tombstones are passed on, and a *mask* is a range tombstone.

use std::cmp::Ordering;

use super::{Direction, Row, Span};
use crate::Result;

/// Rows with distinct keys, in the order of one direction.
pub(crate) type Cursor = Box<dyn Iterator<Item = Result<Row>> + Send>;

pub(crate) struct Merge {
    direction: Direction,
    layers: Vec<Layer>,
    masks: Vec<Span>,
}

struct Layer {
    /// `None` once it has ended.
    cursor: Option<Cursor>,
    peeked: Option<Row>,
    /// How many of the masks lie above this layer.
    masked_by: usize,
}

impl Merge {
    pub(crate) fn new(direction: Direction) -> Self {
        Self {
            direction,
            layers: Vec::with_capacity(8),
            masks: Vec::new(),
        }
    }

    pub(crate) fn direction(&self) -> Direction {
        self.direction
    }

    pub(crate) fn has_layers(&self) -> bool {
        !self.layers.is_empty()
    }

    /// Adds a layer beneath all that were added before.
    pub(crate) fn push(&mut self, cursor: Cursor) {
        self.layers.push(Layer {
            cursor: Some(cursor),
            peeked: None,
            masked_by: self.masks.len(),
        });
    }

    pub(crate) fn push_rows(&mut self, mut ascending: Vec<Row>) {
        debug_assert!(
            ascending.is_sorted_by(|(left, _), (right, _)| left < right),
            "a layer has distinct keys in ascending order"
        );
        if self.direction == Direction::Backward {
            ascending.reverse();
        }
        self.push(Box::new(ascending.into_iter().map(Ok)));
    }

    /// Makes the keys in `span` read as tombstones in all layers that are added from now on.
    pub(crate) fn mask(&mut self, span: Span) {
        self.masks.push(span);
    }

    /// Whether one mask covers `span`, so that lower layers need not be read.
    pub(crate) fn hides(&self, span: &Span) -> bool {
        self.masks.iter().any(|mask| mask.covers(span))
    }
}

impl Iterator for Merge {
    type Item = Result<Row>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match &mut self.layers[..] {
            [only] if only.masked_by == 0 => only.cursor.as_mut()?.next(),
            _ => self.next_of_several(),
        }
    }
}

impl Merge {
    fn next_of_several(&mut self) -> Option<Result<Row>> {
        let mut first: Option<&mut Layer> = None;
        for layer in &mut self.layers {
            if layer.peeked.is_none()
                && let Some(cursor) = &mut layer.cursor
            {
                match cursor.next() {
                    Some(Ok(row)) => layer.peeked = Some(row),
                    Some(Err(error)) => return Some(Err(error)),
                    None => layer.cursor = None,
                }
            }
            let Some((key, _)) = &layer.peeked else {
                continue;
            };
            let leader = first.as_ref().and_then(|first| first.peeked.as_ref());
            match leader.map(|(leader, _)| self.direction.compare(key, leader)) {
                None | Some(Ordering::Less) => first = Some(layer),
                Some(Ordering::Equal) => layer.peeked = None,
                Some(Ordering::Greater) => {}
            }
        }
        let first = first?;
        let (key, cell) = first.peeked.take()?;
        let masks = &self.masks[..first.masked_by];
        let masked = masks.iter().any(|mask| mask.contains(&key));
        Some(Ok((key, if masked { None } else { cell })))
    }
}
