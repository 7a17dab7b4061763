//! The root authority's side of an eviction: freeze the survivors, then decree how they go on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use crate::catalog::{Catalog, Eviction};
use crate::identity::Authority;
use crate::ids::NodeId;
use crate::runtime::{Link, Operation};
use crate::voting::batch::Winner;
use crate::voting::eviction::{Attempt, Directive, Notice, RoundRange};
use crate::voting::message::NoticeReply;

/// How long a failed eviction tries to let the survivors go on.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// Removes `members` without their vote. Every other voter must answer within the timeout.
pub async fn evict(link: &Link, root: &Authority, members: &[NodeId]) -> Result<()> {
    link.refresh_if_idle().await;
    let eviction = Eviction::new(root, members);
    link.catalog().evict_by_order(&eviction)?;
    let operation = link.cluster_operation();
    let mut run = Run {
        root,
        members: members.iter().copied().collect(),
        attempt: Attempt {
            number: link.clock().now.0,
            nonce: link.random(|random| random.random()),
        },
        overridden: Vec::new(),
        asked: BTreeSet::new(),
    };
    let mut segment = match run.freeze(&operation).await {
        Ok(segment) => segment,
        Err(error) => {
            let operation = link.with_timeout(RELEASE_TIMEOUT).cluster_operation();
            // Any survivor that gets it passes it on, and `status` shows one that stays frozen.
            for attempt in [run.attempt].into_iter().chain(run.overridden.clone()) {
                run.attempt = attempt;
                run.announce(&operation, Directive::Release).await.ok();
            }
            return Err(error);
        }
    };
    segment.winners.push(Winner::Eviction(Box::new(eviction)));
    let operation = link.cluster_operation();
    operation.set_in_doubt(true);
    run.announce(&operation, Directive::Decree(segment)).await?;
    let is_done = |catalog: &Catalog| members.iter().all(|id| !catalog.members.contains_key(id));
    while !is_done(&link.catalog()) {
        operation.retry().await?;
        operation.refresh_until(is_done).await;
    }
    Ok(())
}

/// One call of [`evict`].
struct Run<'a> {
    root: &'a Authority,
    members: BTreeSet<NodeId>,
    attempt: Attempt,
    /// The attempts that this run began with, and that some survivors may be frozen for.
    overridden: Vec<Attempt>,
    asked: BTreeSet<NodeId>,
}

impl Run<'_> {
    fn notice(&self, directive: Directive) -> Notice {
        Notice::sign(self.root, self.attempt, self.members.clone(), directive)
    }

    /// Returns the rounds that some survivors have committed and others have not.
    async fn freeze(&mut self, operation: &Operation) -> Result<RoundRange> {
        let mut frozen: BTreeMap<NodeId, (RoundRange, BTreeSet<NodeId>)> = BTreeMap::new();
        loop {
            let catalog = operation.catalog();
            let furthest = frozen
                .values()
                .max_by_key(|(segment, _)| segment.last_round());
            // The catalog may be older than what a survivor has committed.
            let mut awaited: BTreeSet<NodeId> = catalog.voters().map(|(id, _)| id).collect();
            awaited.extend(furthest.into_iter().flat_map(|(_, voters)| voters));
            awaited.retain(|id| !self.members.contains(id) && !frozen.contains_key(id));
            if awaited.is_empty() {
                let (furthest, segment) = common_segment(&catalog, &frozen)?;
                self.confirm_draft(operation, furthest, &segment).await?;
                return Ok(segment);
            }
            if awaited.is_subset(&self.asked) {
                operation.retry().await.map_err(explain)?;
            }
            self.asked.extend(&awaited);
            let mut fanout = operation.fanout();
            fanout.send_all(awaited, self.notice(Directive::Freeze));
            while let Some((node, reply)) = fanout.next().await {
                match reply {
                    NoticeReply::Frozen(segment, voters) => {
                        frozen.insert(node, (segment, voters));
                    }
                    NoticeReply::Overridden(other)
                        if other.attempt > self.attempt && other.verify(self.root.root()) =>
                    {
                        self.overridden.push(self.attempt);
                        self.attempt.number = other.attempt.number.saturating_add(1);
                        frozen.clear();
                        break;
                    }
                    _ => {}
                }
            }
        }
    }

    /// The segment rests on one survivor's word. It will do once more of them could commit it than
    /// may be lying.
    async fn confirm_draft(
        &self,
        operation: &Operation,
        furthest: NodeId,
        segment: &RoundRange,
    ) -> Result<()> {
        let notice = self.notice(Directive::Draft(segment.clone()));
        let mut ready = BTreeSet::new();
        loop {
            let mut fanout = operation.fanout();
            fanout.send_all(self.asked.difference(&ready).copied(), notice.clone());
            while let Some((node, reply)) = fanout.next().await {
                ready.extend(matches!(reply, NoticeReply::Ready).then_some(node));
                if ready.len() >= self.enough(operation) {
                    return Ok(());
                }
            }
            if operation.retry().await.is_err() {
                let name = operation.catalog().name_of(furthest);
                let message = format!(
                    "{name} says that it has committed rounds that no other member can confirm; \
                     if that lasts, evict it too"
                );
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
        }
    }

    fn enough(&self, operation: &Operation) -> usize {
        (operation.catalog().default_tolerance() + 1).min(self.asked.len())
    }

    /// Returns once more survivors have the notice than may be lying, or all have.
    async fn announce(&self, operation: &Operation, directive: Directive) -> Result<()> {
        let notice = self.notice(directive);
        let needed = self.enough(operation);
        let mut told = BTreeSet::new();
        loop {
            let mut fanout = operation.fanout();
            fanout.send_all(self.asked.difference(&told).copied(), notice.clone());
            while let Some((node, _)) = fanout.next().await {
                told.insert(node);
            }
            if told.len() >= needed {
                return Ok(());
            }
            operation.retry().await?;
        }
    }
}

/// The furthest survivor and its latest rounds, back to the last one that all have.
fn common_segment(
    catalog: &Catalog,
    frozen: &BTreeMap<NodeId, (RoundRange, BTreeSet<NodeId>)>,
) -> Result<(NodeId, RoundRange)> {
    let segments = frozen.iter().map(|(&node, (segment, _))| (node, segment));
    let (furthest_node, furthest) = (segments.clone())
        .max_by_key(|(_, segment)| segment.last_round())
        .ok_or_else(|| Error::invalid("no member with a vote would be left"))?;
    let positions: Vec<_> = furthest.positions().collect();
    let mut first = furthest.winners.len();
    for (node, segment) in segments {
        let index = segment.last_round().checked_sub(furthest.base.round);
        first = first.min(index.unwrap_or(0) as usize);
        if index.is_some_and(|index| segment.positions().last() != Some(positions[index as usize]))
        {
            let (one, other) = (catalog.name_of(furthest_node), catalog.name_of(node));
            return Err(Error::new(
                ErrorKind::Unavailable,
                format!(
                    "{one} and {other} say that they have committed different orders; wait until \
                     one has rolled back, or evict one of them too"
                ),
            ));
        }
    }
    let (base, winners) = (positions[first], furthest.winners[first..].to_vec());
    Ok((furthest_node, RoundRange { base, winners }))
}

fn explain(error: Error) -> Error {
    if error.kind() != ErrorKind::Unavailable {
        return error;
    }
    let advice = "an eviction needs every other member that votes: start it, or evict it too";
    Error::new(ErrorKind::Unavailable, format!("{error}; {advice}"))
}
