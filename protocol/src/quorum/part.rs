//! What one node has of a value: all of it, or a piece.
//!
//! A writer signs the hash of the whole value, which stays true when a move cuts it anew. Where
//! nodes may be Byzantine, each piece comes with the hashes of all pieces. Honest nodes have the
//! same list, so a reader tries one rebuild for each list, and never a search through subsets.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::intent::Content;
use crate::catalog::KeyspaceEntry;
use crate::coding::Code;
use crate::ids::{Digest, NodeId};
use crate::policy::{CheckedPolicy, Layout, MAX_NODES};

/// A whole value or one piece of it. In a secret keyspace, the value is ciphertext.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// Which of the two it is.
    pub shape: Shape,
    /// The value or the piece.
    pub bytes: Bytes,
}

/// What a [`Part`]'s bytes are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shape {
    /// The whole value.
    Whole,
    /// One piece, as the keyspace's layout cuts it.
    Piece {
        /// Which piece.
        slot: PieceSlot,
        /// The hash of every piece, by index. Empty unless nodes may be Byzantine.
        hashes: Vec<Digest>,
    },
}

/// Which of how many pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PieceSlot {
    /// The node's position among the keyspace's nodes.
    pub index: u8,
    /// How many nodes the value was cut for.
    pub of: u8,
}

impl PieceSlot {
    /// The piece that `node` must be able to give: `None` if only the whole value will do, because
    /// the layout has no pieces or because a move gives the node a second one.
    pub(super) fn of(entry: &KeyspaceEntry, node: NodeId) -> Option<Self> {
        let among = |nodes: &[NodeId]| {
            let index = nodes.iter().position(|&other| other == node)? as u8;
            let of = nodes.len() as u8;
            Some(Self { index, of })
        };
        let slot = match (among(&entry.nodes), among(entry.destination())) {
            (Some(old), Some(new)) if old != new => return None,
            (old, new) => old.or(new)?,
        };
        let code = slot.code(entry.policy.layout())?;
        (code.needed() > 1).then_some(slot)
    }

    /// `None` if there can be no such piece, as when a Byzantine node made it up.
    fn code(self, layout: Layout) -> Option<Code> {
        let nodes = usize::from(self.of);
        let fits = match layout {
            Layout::Fragments(m) | Layout::Dispersed(m) => m <= nodes,
            Layout::Copies => true,
        };
        (fits && self.index < self.of && nodes <= MAX_NODES).then(|| Code::new(layout, nodes))
    }
}

impl Shape {
    /// Whether a node that holds this can give what its slot asks for.
    pub(super) fn serves(&self, wanted: Option<PieceSlot>) -> bool {
        match self {
            Self::Whole => true,
            Self::Piece { slot, .. } => Some(*slot) == wanted,
        }
    }
}

impl Part {
    pub(super) fn whole(bytes: Bytes) -> Self {
        let shape = Shape::Whole;
        Self { shape, bytes }
    }

    /// Every node's piece.
    pub fn split(policy: &CheckedPolicy, nodes: usize, value: &Bytes) -> Vec<Self> {
        let pieces = Code::new(policy.layout(), nodes).split(value);
        let hashed = pieces.iter().filter(|_| policy.faulty() > 0);
        let hashes: Vec<_> = hashed.map(|piece| Digest::of(piece)).collect();
        let part = |(index, bytes)| {
            let (of, hashes) = (nodes as u8, hashes.clone());
            let slot = PieceSlot { index, of };
            let shape = Shape::Piece { slot, hashes };
            Self { shape, bytes }
        };
        (0..).zip(pieces).map(part).collect()
    }

    /// One node's piece. `slot` must come from [`PieceSlot::of`].
    pub(super) fn cut(policy: &CheckedPolicy, slot: PieceSlot, value: &Bytes) -> Self {
        let (index, nodes) = (usize::from(slot.index), usize::from(slot.of));
        if policy.faulty() > 0 {
            return Self::split(policy, nodes, value).swap_remove(index);
        }
        let hashes = Vec::new();
        Self {
            shape: Shape::Piece { slot, hashes },
            bytes: Code::new(policy.layout(), nodes).piece(value, index),
        }
    }

    /// Whether it has the right length, and the hash that it claims.
    pub(super) fn is_sound(&self, layout: Layout, content: &Content) -> bool {
        let hashes_to = |digest: Option<&Digest>| {
            content.digest.is_none() || digest == Some(&Digest::of(&self.bytes))
        };
        let value_len = content.len as usize;
        match &self.shape {
            Shape::Whole => self.bytes.len() == value_len && hashes_to(content.digest.as_ref()),
            Shape::Piece { slot, hashes } => slot.code(layout).is_some_and(|code| {
                let index = usize::from(slot.index);
                self.bytes.len() == code.piece_len(value_len, index) && hashes_to(hashes.get(index))
            }),
        }
    }
}

/// The value, if `parts` suffice. Nodes whose parts prove wrong are added to `culprits`.
pub fn rebuild(
    policy: &CheckedPolicy,
    content: &Content,
    parts: &[(NodeId, Part)],
    culprits: &mut Vec<NodeId>,
) -> Option<Bytes> {
    let layout = policy.layout();
    let (sound, unsound): (Vec<_>, Vec<_>) = parts
        .iter()
        .partition(|(_, part)| part.is_sound(layout, content));
    culprits.extend(unsound.iter().map(|(node, _)| node));
    let pieces = sound.iter().filter_map(|(node, part)| match &part.shape {
        Shape::Whole => None,
        Shape::Piece { slot, hashes } => Some((*node, *slot, hashes, &part.bytes)),
    });
    let whole = sound.iter().find(|(_, part)| part.shape == Shape::Whole);
    let mut tried = Vec::new();
    let value = whole.map(|(_, part)| part.bytes.clone()).or_else(|| {
        pieces.clone().find_map(|(_, slot, hashes, _)| {
            let family = (slot.of, hashes);
            if tried.contains(&family) {
                return None;
            }
            tried.push(family);
            let kin = pieces
                .clone()
                .filter(|piece| (piece.1.of, piece.2) == family);
            let kin: Vec<_> = kin
                .map(|piece| (usize::from(piece.1.index), piece.3.clone()))
                .collect();
            let value = slot.code(layout)?.join(content.len as usize, &kin)?;
            (content
                .digest
                .is_none_or(|digest| digest == Digest::of(&value)))
            .then_some(value)
        })
    })?;
    // Checking costs a whole encoding, so it is done only when the parts did not all agree.
    let first = pieces.clone().next().map(|piece| piece.2);
    if content.digest.is_some()
        && (whole.is_some() || pieces.clone().any(|piece| Some(piece.2) != first))
    {
        for (node, slot, hashes, _) in pieces {
            let hashes = hashes.clone();
            if Part::cut(policy, slot, &value).shape != (Shape::Piece { slot, hashes }) {
                culprits.push(node);
            }
        }
    }
    Some(value)
}
