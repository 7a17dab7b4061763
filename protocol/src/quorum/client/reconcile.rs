//! What the views of a read quorum together say of each key.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::attempt::Attempt;
use super::replies::Replies;
use crate::ids::NodeId;
use crate::quorum::message::{Latest, Target, Undecided, View};
use crate::quorum::outcome::Row;
use crate::quorum::part::Part;
use crate::quorum::version::Version;

/// The keys of a target that some node knows of, in the target's order.
pub(crate) struct ReadResult {
    pub(crate) keys: Vec<KeyResult>,
    /// The last key covered, if the span has more.
    pub(crate) through: Option<Bytes>,
}

/// What a read quorum says of one key.
pub(crate) struct KeyResult {
    pub(crate) key: Bytes,
    pub(crate) latest: Latest,
    /// The nodes that have that version, and the parts of it that came.
    pub(crate) holders: Vec<NodeId>,
    pub(crate) parts: Vec<(NodeId, Part)>,
    /// The higher intents that may have committed already.
    pub(crate) rivals: Vec<Undecided>,
    /// Whether some nodes deny the row, but too few to set it aside and too many to believe it.
    pub(crate) is_disputed: bool,
}

/// All that the views show of one key.
#[derive(Default)]
struct Evidence<'a> {
    rows: Vec<(NodeId, &'a Row, &'a Option<Part>)>,
    intents: Vec<(NodeId, Undecided)>,
}

impl KeyResult {
    pub(crate) fn is_certain(&self) -> bool {
        self.rivals.is_empty() && !self.is_disputed
    }
}

/// The intents that these views prove had not committed when the fanout began.
fn refuted(attempt: &Attempt<'_>, views: &Replies<View>) -> BTreeSet<Version> {
    let mentioned = views.iter().flat_map(|view| &view.intents);
    let is_refuted = |version: &Version| {
        let lacks = |view: &View| {
            view.intents
                .iter()
                .all(|(intent, _)| intent.version != *version)
        };
        attempt.quorums().are_witnesses(views.who(lacks))
            || attempt
                .quorums()
                .are_witnesses(views.who(|view| view.uncommitted.contains(version)))
    };
    mentioned
        .map(|(intent, _)| intent.version)
        .filter(is_refuted)
        .collect()
}

/// Reconciles the views of at least a read quorum. Only intents that pass `matters` can be rivals.
pub(super) fn reconcile(
    attempt: &Attempt<'_>,
    target: &Target,
    views: &Replies<View>,
    matters: impl Fn(Version) -> bool,
) -> ReadResult {
    let (reverse, limit) = match target {
        Target::Span { span, limit } => (span.reverse, (*limit).max(1)),
        Target::Keys(_) => (false, usize::MAX),
    };
    let ends = views.iter().filter(|view| view.truncated);
    let ends = ends.filter_map(|view| Some(&view.rows.last()?.0));
    let mut through = if reverse { ends.max() } else { ends.min() };
    let mut keys = BTreeMap::<&Bytes, Evidence>::new();
    for (node, view) in views.by_node() {
        for (key, row, part) in &view.rows {
            keys.entry(key).or_default().rows.push((node, row, part));
        }
        for (intent, changed) in &view.intents {
            for key in changed {
                keys.entry(key).or_default().intents.push((node, *intent));
            }
        }
    }
    let is_covered = |key: &Bytes| through.is_none_or(|end| key == end || (key < end) != reverse);
    let mut keys: Vec<_> = keys
        .into_iter()
        .filter(|(key, _)| is_covered(key))
        .collect();
    if reverse {
        keys.reverse();
    }
    // Only rows count: they are signed, so a Byzantine node cannot fill pages with inventions.
    let mut with_rows = (0..keys.len()).filter(|&index| !keys[index].1.rows.is_empty());
    if let (Some(last), Some(_)) = (with_rows.nth(limit - 1), with_rows.next()) {
        keys.truncate(last + 1);
        through = Some(keys[last].0);
    }
    let refuted = refuted(attempt, views);
    let matters = |version| matters(version) && !refuted.contains(&version);
    let one = |(key, evidence)| reconcile_key(attempt, key, evidence, views, matters);
    ReadResult {
        keys: keys
            .into_iter()
            .map(one)
            .filter(|result| result.latest != Latest::Nothing || !result.is_certain())
            .collect(),
        through: through.cloned(),
    }
}

fn reconcile_key(
    attempt: &Attempt<'_>,
    key: &Bytes,
    mut evidence: Evidence,
    views: &Replies<View>,
    matters: impl Fn(Version) -> bool,
) -> KeyResult {
    evidence
        .rows
        .sort_by_key(|(_, row, _)| Reverse(row.version));
    let top = top_row(attempt, &evidence, views);
    let version = top.map_or(Version::ZERO, |(row, _)| row.version);
    let same = evidence
        .rows
        .iter()
        .filter(|(_, row, _)| row.version == version);
    let intents = evidence.intents.iter().map(|(_, intent)| *intent);
    KeyResult {
        key: key.clone(),
        latest: match (top, evidence.rows.first()) {
            (Some((row, _)), _) => Latest::Row(row.clone()),
            (None, Some((_, row, _))) => Latest::GarbageCollected(row.version),
            (None, None) => Latest::Nothing,
        },
        holders: evidence.holders(version).collect(),
        parts: same
            .filter_map(|&(node, _, part)| Some((node, part.clone()?)))
            .collect(),
        rivals: intents
            .filter(|intent| intent.version > version && matters(intent.version))
            .collect(),
        is_disputed: top.is_some_and(|(_, is_disputed)| is_disputed),
    }
}

/// The highest row that is neither a replay nor a revoked writer's forgery, and whether it is
/// disputed. The evidence must be sorted.
fn top_row<'a>(
    attempt: &Attempt<'_>,
    evidence: &Evidence<'a>,
    views: &Replies<View>,
) -> Option<(&'a Row, bool)> {
    let quorums = attempt.quorums();
    // A tombstone that others have garbage-collected must not shield the rows below it.
    let mut set_aside = BTreeSet::new();
    evidence.rows.iter().find_map(|&(_, row, _)| {
        let version = row.version;
        let holds = |node| evidence.holders(version).any(|holder| holder == node);
        let lacks = |node| {
            let mut rows = evidence.rows.iter().filter(|(other, ..)| *other == node);
            views.get(node).is_some()
                && !holds(node)
                && rows.all(|(_, own, _)| own.version < version || set_aside.contains(&own.version))
        };
        // Below `synced`, an honest node lacks a commit only if a delete has since replaced it,
        // and the tombstone has been garbage-collected.
        let denies =
            |node| lacks(node) && views.get(node).is_some_and(|view| view.synced > version);
        if quorums.can_vouch(denies) {
            set_aside.insert(version);
            return None;
        }
        let is_unvouched = attempt.verifier().is_revoked(row.writer()) && !quorums.can_vouch(holds);
        let is_doubted = !attempt.can_read(|node| views.get(node).is_some() && !denies(node));
        (!is_unvouched || !quorums.are_witnesses(lacks))
            .then_some((row, is_unvouched || is_doubted))
    })
}

impl Evidence<'_> {
    fn holders(&self, version: Version) -> impl Iterator<Item = NodeId> {
        let rows = self.rows.iter().map(|(node, row, _)| (*node, row.version));
        let intents = self
            .intents
            .iter()
            .map(|(node, intent)| (*node, intent.version));
        rows.chain(intents)
            .filter_map(move |(node, own)| (own == version).then_some(node))
    }
}
