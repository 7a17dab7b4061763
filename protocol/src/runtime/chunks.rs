//! Cutting a sequence into runs that each fit in one message.

use std::iter;

/// The most that one batch or chunk holds. An item that is larger travels alone.
#[derive(Clone, Copy, Debug)]
pub struct SizeLimit {
    /// How many items.
    pub max_items: usize,
    /// The sum of their sizes.
    pub max_bytes: usize,
}

impl SizeLimit {
    /// Whether a run of `items` may take one more, which brings it to `total_bytes`.
    fn admits(self, items: usize, total_bytes: usize) -> bool {
        items == 0 || items < self.max_items && total_bytes <= self.max_bytes
    }
}

/// The longest runs of `items` that are within `limit`, in order. None is empty.
pub fn chunks_by_size<T>(
    items: impl IntoIterator<Item = T>,
    limit: SizeLimit,
    size_bytes: impl Fn(&T) -> usize,
) -> impl Iterator<Item = Vec<T>> {
    let mut items = items.into_iter().peekable();
    iter::from_fn(move || {
        let (mut chunk, mut total_bytes) = (Vec::new(), 0);
        while let Some(item) = items.next_if(|next| {
            total_bytes += size_bytes(next);
            limit.admits(chunk.len(), total_bytes)
        }) {
            chunk.push(item);
        }
        (!chunk.is_empty()).then_some(chunk)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_end_at_either_limit_and_a_large_item_travels_alone() {
        let limit = SizeLimit {
            max_items: 3,
            max_bytes: 10,
        };
        let chunks: Vec<_> = chunks_by_size([1, 1, 1, 4, 6, 1, 99, 2], limit, |&it| it).collect();
        assert_eq!(chunks, [&[1, 1, 1][..], &[4, 6], &[1], &[99], &[2]]);
        assert_eq!(chunks_by_size([], limit, |&it| it).count(), 0);
    }
}
