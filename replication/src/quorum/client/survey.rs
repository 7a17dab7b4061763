//! One round of reading: who is asked, and what their views together say of each key.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use super::context::{Context, Replies};
use crate::ids::NodeId;
use crate::protocol::Refusal;
use crate::quorum::message::{Ask, Fault, Latest, Target, Undecided, View, Want};
use crate::quorum::outcome::Row;
use crate::quorum::part::Part;
use crate::quorum::version::Version;

/// If the first nodes asked take this long, the others are asked too.
const HEDGE_AFTER: Duration = Duration::from_millis(50);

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
    /// Whether too few nodes have said that the row is collected, and too few that it is not.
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
    /// Asks a read quorum, of which only enough nodes send their pieces.
    pub async fn glance(&self, target: &Target, want: Want) -> Option<Replies<View>> {
        let nodes = self.link().by_preference(&self.quorums().members());
        let is_enough = |&count: &usize| self.can_read(|node| nodes[..count].contains(&node));
        let (first, mut reserve) =
            nodes.split_at((1..nodes.len()).find(is_enough).unwrap_or(nodes.len()));
        let (givers, others) = first.split_at(self.entry.policy.pieces_needed().min(first.len()));
        let request = |want| {
            let (target, about) = (target.clone(), Vec::new());
            self.request(Ask::Read {
                target,
                want,
                about,
            })
        };
        let (mut round, mut views) = (self.round(), Replies::new());
        round.ask_all(givers.iter().copied(), &request(want));
        if !others.is_empty() {
            round.ask_all(others.iter().copied(), &request(Want::Versions));
        }
        while !self.can_read(views.anyone()) {
            let answer = match reserve {
                [] => Some(round.next_answer().await?),
                _ => round.answer_within(HEDGE_AFTER).await,
            };
            match answer {
                Some((node, Ok(view))) if self.admit(node, target, &view) => {
                    views.0.push((node, view))
                }
                failure => {
                    let slow = round.awaited().iter().filter(|_| failure.is_none());
                    slow.for_each(|&node| self.link().set_suspect(node, true));
                    if !reserve.is_empty() {
                        round.ask_all(std::mem::take(&mut reserve).iter().copied(), &request(want));
                    }
                }
            }
        }
        Some(views)
    }

    /// Asks every node, and goes on listening past a read quorum until `is_done`.
    pub async fn survey(
        &self,
        target: &Target,
        want: Want,
        about: Vec<Version>,
        is_done: impl Fn(&Replies<View>) -> bool,
    ) -> Option<Replies<View>> {
        let ask = Ask::Read {
            target: target.clone(),
            want,
            about,
        };
        let (mut round, mut views, started) = (self.ask_all(ask), Replies::new(), self.uptime());
        loop {
            let answer = if !self.can_read(views.anyone()) {
                Some(round.next_answer().await?)
            } else if is_done(&views) {
                None
            } else {
                round.answer_within(self.grace(started)).await
            };
            match answer {
                Some((node, Ok(view))) if self.admit(node, target, &view) => {
                    views.0.push((node, view))
                }
                Some(_) => {}
                None => return Some(views),
            }
        }
    }

    /// A view with anything forged in it counts as silence.
    fn admit(&self, node: NodeId, target: &Target, view: &View) -> bool {
        if view.needs_a_client {
            self.tidy_soon();
        }
        let notary = self.notary();
        if !notary.is_needed() {
            return true;
        }
        let reverse = matches!(target, Target::Span { span, .. } if span.reverse);
        let forged = (view.rows.iter())
            .find(|(key, row, _)| !target.contains(key) || !notary.check_row(key, row));
        let is_genuine = forged.is_none()
            && view
                .rows
                .is_sorted_by(|one, next| one.0 != next.0 && (one.0 < next.0) != reverse)
            && view
                .intents
                .iter()
                .flat_map(|(_, keys)| keys)
                .all(|key| target.contains(key))
            && (!view.truncated || !view.rows.is_empty() && matches!(target, Target::Span { .. }));
        if !is_genuine {
            self.accuse(node, Fault::Forgery, forged.map(|(key, ..)| key.clone()));
            self.operation.blame(
                node,
                Refusal::Damaged("showed a record that no client signed".into()),
            );
        }
        is_genuine
    }

    /// The intents that these views prove had not committed when the round began.
    pub fn refuted(&self, views: &Replies<View>) -> BTreeSet<Version> {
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
        if keys.len() > limit {
            keys.truncate(limit);
            through = keys.last().map(|(key, _)| *key);
        }
        let refuted = self.refuted(views);
        let matters = |version| matters(version) && !refuted.contains(&version);
        let weigh = |(key, evidence)| self.weigh(key, evidence, views, matters);
        Sight {
            findings: keys.into_iter().map(weigh).collect(),
            through: through.cloned(),
        }
    }

    fn weigh(
        &self,
        key: &Bytes,
        evidence: Evidence,
        views: &Replies<View>,
        matters: impl Fn(Version) -> bool,
    ) -> Finding {
        let top = evidence
            .rows
            .iter()
            .map(|(_, row, _)| *row)
            .max_by_key(|row| row.version);
        let version = top.map_or(Version::ZERO, |row| row.version);
        // Every honest node has every live row below its floor.
        let denies = |node| {
            top.is_some_and(|row| row.content.is_some())
                && evidence.rows.iter().all(|(holder, ..)| *holder != node)
                && views.get(node).is_some_and(|view| view.floor > version)
        };
        let is_collected = self.quorums().can_vouch(denies);
        let same = evidence
            .rows
            .iter()
            .filter(|(_, row, _)| row.version == version);
        let undecided = evidence
            .intents
            .iter()
            .filter(|(_, intent)| intent.version == version);
        let intents = evidence.intents.iter().map(|(_, intent)| *intent);
        Finding {
            key: key.clone(),
            latest: match top {
                Some(_) if is_collected => Latest::Collected(version),
                Some(row) => Latest::Row(row.clone()),
                None => Latest::Nothing,
            },
            holders: same
                .clone()
                .map(|row| row.0)
                .chain(undecided.map(|intent| intent.0))
                .collect(),
            parts: same
                .filter_map(|&(node, _, part)| Some((node, part.clone()?)))
                .collect(),
            rivals: intents
                .filter(|intent| intent.version > version && matters(intent.version))
                .collect(),
            is_disputed: !is_collected
                && !self.can_read(|node| views.get(node).is_some() && !denies(node)),
        }
    }
}
