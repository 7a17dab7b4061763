//! One round of reading: who is asked, and which views are let in.

use std::time::Duration;

use super::context::{Context, Replies};
use crate::ids::NodeId;
use crate::quorum::message::{Ask, Fault, Target, View, Want};
use crate::quorum::version::Version;
use crate::runtime::Refusal;

/// If the first nodes asked take this long, the others are asked too.
const HEDGE_AFTER: Duration = Duration::from_millis(50);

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
}
