//! A Merkle tree over an intent's changes, so that one signature serves for each of them.

use super::intent::Change;
use crate::codec::encode;
use crate::ids::Digest;

/// The hashes beside the way from a leaf to the root, each with whether it is on the left.
pub(super) type MerklePath = Vec<(bool, Digest)>;

/// Each level, from the leaves up. A hash without a neighbour moves up as it is.
pub(super) struct MerkleTree(Vec<Vec<Digest>>);

impl MerkleTree {
    pub(super) fn over(changes: &[Change]) -> Self {
        let leaves = changes
            .iter()
            .enumerate()
            .map(|(position, change)| leaf(position, change));
        let join = |pair: &[Digest]| pair.get(1).map_or(pair[0], |&right| branch(pair[0], right));
        let above =
            |level: &Vec<Digest>| (level.len() > 1).then(|| level.chunks(2).map(join).collect());
        Self(std::iter::successors(Some(leaves.collect()), above).collect())
    }

    pub(super) fn root(&self) -> Digest {
        let top = self.0.last().and_then(|level| level.first());
        top.copied().unwrap_or_default()
    }

    pub(super) fn path(&self, position: usize) -> MerklePath {
        let beside = |(height, level): (usize, &Vec<Digest>)| {
            let own = position >> height;
            level.get(own ^ 1).map(|&other| (own & 1 == 1, other))
        };
        self.0.iter().enumerate().filter_map(beside).collect()
    }

    /// The root that `path` leads to from a change.
    pub(super) fn root_from(position: usize, change: &Change, path: &MerklePath) -> Digest {
        let step = |own, &(is_left, other): &(bool, Digest)| match is_left {
            true => branch(other, own),
            false => branch(own, other),
        };
        path.iter().fold(leaf(position, change), step)
    }
}

fn leaf(position: usize, change: &Change) -> Digest {
    Digest::of(&encode(&(0_u8, position, change)))
}

fn branch(left: Digest, right: Digest) -> Digest {
    let mut bytes = [1; 65];
    bytes[1..33].copy_from_slice(&left.0);
    bytes[33..].copy_from_slice(&right.0);
    Digest::of(&bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_proves_one_change_at_one_position() {
        for count in 1..=9_u8 {
            let change = |key| Change {
                key: vec![key].into(),
                content: None,
            };
            let tree = MerkleTree::over(&(0..count).map(change).collect::<Vec<_>>());
            for key in 0..count {
                let (position, path) = (usize::from(key), tree.path(usize::from(key)));
                assert_eq!(
                    MerkleTree::root_from(position, &change(key), &path),
                    tree.root()
                );
                assert_ne!(
                    MerkleTree::root_from(position + 1, &change(key), &path),
                    tree.root()
                );
                assert_ne!(
                    MerkleTree::root_from(position, &change(key + 1), &path),
                    tree.root()
                );
            }
        }
    }
}
