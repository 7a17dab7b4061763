//! What the views of a read quorum together say of each key.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::context::{Context, Replies};
use crate::ids::NodeId;
use crate::quorum::message::{Latest, Target, Undecided, View};
use crate::quorum::outcome::Row;
use crate::quorum::part::Part;
use crate::quorum::version::Version;

/// The keys of a target that some node knows of, in the target's order.
pub struct Sight {
    pub findings: Vec<Finding>,
    /// The last key covered, if the span has more.
    pub through: Option<Bytes>,
}

pub struct Finding {
    pub key: Bytes,
    pub latest: Latest,
    /// The nodes that have that version, and the parts of it that came.
    pub holders: Vec<NodeId>,
    pub parts: Vec<(NodeId, Part)>,
    /// The higher intents that may have committed already.
    pub rivals: Vec<Undecided>,
    /// Whether some nodes deny the row, but too few to set it aside and too many to believe it.
    pub is_disputed: bool,
}

#[derive(Default)]
struct Evidence<'a> {
    rows: Vec<(NodeId, &'a Row, &'a Option<Part>)>,
    intents: Vec<(NodeId, Undecided)>,
}

impl Finding {
    pub fn is_certain(&self) -> bool {
        self.rivals.is_empty() && !self.is_disputed
    }
}

impl Context<'_> {
    /// The intents that these views prove had not committed when the round began.
    fn refuted(&self, views: &Replies<View>) -> BTreeSet<Version> {
        let mentioned = views.iter().flat_map(|view| &view.intents);
        let is_refuted = |version: &Version| {
            let lacks = |view: &View| {
                view.intents
                    .iter()
                    .all(|(intent, _)| intent.version != *version)
            };
            self.quorums().are_witnesses(views.who(lacks))
                || self
                    .quorums()
                    .are_witnesses(views.who(|view| view.uncommitted.contains(version)))
        };
        mentioned
            .map(|(intent, _)| intent.version)
            .filter(is_refuted)
            .collect()
    }

    /// Weighs the views of at least a read quorum. Only intents that `matter` can be rivals.
    pub fn judge(
        &self,
        target: &Target,
        views: &Replies<View>,
        matters: impl Fn(Version) -> bool,
    ) -> Sight {
        let (reverse, limit) = match target {
            Target::Span { span, limit } => (span.reverse, (*limit).max(1)),
            Target::Keys(_) => (false, usize::MAX),
        };
        let ends = views.iter().filter(|view| view.truncated);
        let ends = ends.filter_map(|view| Some(&view.rows.last()?.0));
        let mut through = if reverse { ends.max() } else { ends.min() };
        let mut keys = BTreeMap::<&Bytes, Evidence>::new();
        for (node, view) in &views.0 {
            for (key, row, part) in &view.rows {
                keys.entry(key).or_default().rows.push((*node, row, part));
            }
            for (intent, changed) in &view.intents {
                for key in changed {
                    keys.entry(key).or_default().intents.push((*node, *intent));
                }
            }
        }
        let is_covered =
            |key: &Bytes| through.is_none_or(|end| key == end || (key < end) != reverse);
        let mut keys: Vec<_> = keys
            .into_iter()
            .filter(|(key, _)| is_covered(key))
            .collect();
        if reverse {
            keys.reverse();
        }
        // Only rows count: they are signed, so a faulty node cannot fill pages with inventions.
        let mut with_rows = (0..keys.len()).filter(|&index| !keys[index].1.rows.is_empty());
        if let (Some(last), Some(_)) = (with_rows.nth(limit - 1), with_rows.next()) {
            keys.truncate(last + 1);
            through = Some(keys[last].0);
        }
        let refuted = self.refuted(views);
        let matters = |version| matters(version) && !refuted.contains(&version);
        let weigh = |(key, evidence)| self.weigh(key, evidence, views, matters);
        Sight {
            findings: keys
                .into_iter()
                .map(weigh)
                .filter(|finding| finding.latest != Latest::Nothing || !finding.is_certain())
                .collect(),
            through: through.cloned(),
        }
    }

    fn weigh(
        &self,
        key: &Bytes,
        mut evidence: Evidence,
        views: &Replies<View>,
        matters: impl Fn(Version) -> bool,
    ) -> Finding {
        evidence
            .rows
            .sort_by_key(|(_, row, _)| Reverse(row.version));
        let top = self.top_row(&evidence, views);
        let version = top.map_or(Version::ZERO, |(row, _)| row.version);
        let same = evidence
            .rows
            .iter()
            .filter(|(_, row, _)| row.version == version);
        let intents = evidence.intents.iter().map(|(_, intent)| *intent);
        Finding {
            key: key.clone(),
            latest: match (top, evidence.rows.first()) {
                (Some((row, _)), _) => Latest::Row(row.clone()),
                (None, Some((_, row, _))) => Latest::Collected(row.version),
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
        &self,
        evidence: &Evidence<'a>,
        views: &Replies<View>,
    ) -> Option<(&'a Row, bool)> {
        let quorums = self.quorums();
        // A marker that others have collected must not shield the rows below it.
        let mut collected = BTreeSet::new();
        evidence.rows.iter().find_map(|&(_, row, _)| {
            let version = row.version;
            let holds = |node| evidence.holders(version).any(|holder| holder == node);
            let lacks = |node| {
                let mut rows = evidence.rows.iter().filter(|(other, ..)| *other == node);
                views.get(node).is_some()
                    && !holds(node)
                    && rows.all(|(_, own, _)| {
                        own.version < version || collected.contains(&own.version)
                    })
            };
            // An honest node has every commit below its `synced` mark, or has collected its delete.
            let denies =
                |node| lacks(node) && views.get(node).is_some_and(|view| view.synced > version);
            if quorums.can_vouch(denies) {
                collected.insert(version);
                return None;
            }
            let is_unvouched = self.notary().is_revoked(row.writer()) && !quorums.can_vouch(holds);
            let is_doubted = !self.can_read(|node| views.get(node).is_some() && !denies(node));
            (!is_unvouched || !quorums.are_witnesses(lacks))
                .then_some((row, is_unvouched || is_doubted))
        })
    }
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
