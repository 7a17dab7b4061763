//! The root authority's side of an eviction: freeze the survivors, then decree how they go on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};
use rand::RngExt;

use crate::catalog::{Catalog, Eviction};
use crate::identity::Authority;
use crate::ids::NodeId;
use crate::runtime::{Link, Operation, Service};
use crate::voting::batch::Winner;
use crate::voting::eviction::{Attempt, Notice, Order, Standstill, Stretch};
use crate::voting::message::Request;

/// How long a failed eviction tries to let the survivors go on.
const RELEASE_TIME: Duration = Duration::from_secs(2);

/// Removes `members` without their vote. Every other voter must answer within the timeout.
pub async fn evict(link: &Link, root: &Authority, members: &[NodeId]) -> Result<()> {
    link.refresh_if_idle().await;
    let order = Eviction::new(root, members);
    link.catalog().evict_by_order(&order)?;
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
    let mut stretch = match run.freeze(&operation).await {
        Ok(stretch) => stretch,
        Err(error) => {
            let operation = link.with_timeout(RELEASE_TIME).cluster_operation();
            // Any survivor that gets it passes it on, and `status` shows one that stays frozen.
            for attempt in [run.attempt].into_iter().chain(run.overridden.clone()) {
                run.attempt = attempt;
                run.announce(&operation, Order::Release).await.ok();
            }
            return Err(error);
        }
    };
    stretch.winners.push(Winner::Eviction(Box::new(order)));
    let operation = link.cluster_operation();
    operation.set_in_doubt(true);
    run.announce(&operation, Order::Decree(stretch)).await?;
    let is_done = |catalog: &Catalog| members.iter().all(|id| !catalog.members.contains_key(id));
    while !is_done(&link.catalog()) {
        operation.retry().await?;
        operation.refresh_until(is_done).await;
    }
    Ok(())
}

struct Run<'a> {
    root: &'a Authority,
    members: BTreeSet<NodeId>,
    attempt: Attempt,
    /// The attempts that this run began with, and that some survivors may be frozen for.
    overridden: Vec<Attempt>,
    asked: BTreeSet<NodeId>,
}

impl Run<'_> {
    fn request(&self, order: Order) -> Request {
        let notice = Notice::sign(self.root, self.attempt, self.members.clone(), order);
        Request::Evict(Box::new(notice))
    }

    /// Returns the rounds that some survivors have committed and others have not.
    async fn freeze(&mut self, operation: &Operation) -> Result<Stretch> {
        let mut frozen: BTreeMap<NodeId, (Stretch, BTreeSet<NodeId>)> = BTreeMap::new();
        loop {
            let catalog = operation.catalog();
            let foremost = frozen
                .values()
                .max_by_key(|(stretch, _)| stretch.last_round());
            // The catalog may be older than what a survivor has committed.
            let mut awaited: BTreeSet<NodeId> = catalog.voters().map(|(id, _)| id).collect();
            awaited.extend(foremost.into_iter().flat_map(|(_, voters)| voters));
            awaited.retain(|id| !self.members.contains(id) && !frozen.contains_key(id));
            if awaited.is_empty() {
                let (foremost, stretch) = common_stretch(&catalog, &frozen)?;
                self.check(operation, foremost, &stretch).await?;
                return Ok(stretch);
            }
            if awaited.is_subset(&self.asked) {
                operation.retry().await.map_err(explain)?;
            }
            self.asked.extend(&awaited);
            let mut round = operation.round(Service::Voting);
            round.ask_all(awaited, &self.request(Order::Freeze));
            while let Some((node, standstill)) = round.next().await {
                match standstill {
                    Standstill::Frozen(stretch, voters) => {
                        frozen.insert(node, (stretch, voters));
                    }
                    Standstill::Overridden(other)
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

    /// The stretch rests on one survivor's word. It will do once more of them could commit it than
    /// may be lying.
    async fn check(
        &self,
        operation: &Operation,
        foremost: NodeId,
        stretch: &Stretch,
    ) -> Result<()> {
        let request = self.request(Order::Draft(stretch.clone()));
        let mut ready = BTreeSet::new();
        loop {
            let mut round = operation.round(Service::Voting);
            round.ask_all(self.asked.difference(&ready).copied(), &request);
            while let Some((node, standstill)) = round.next().await {
                ready.extend(matches!(standstill, Standstill::Ready).then_some(node));
                if ready.len() >= self.enough(operation) {
                    return Ok(());
                }
            }
            operation.retry().await.map_err(|_| {
            let name = operation.catalog().name_of(foremost);
            let message = format!("{name} says that it has committed rounds that no other member can confirm; if that lasts, evict it too");
            Error::new(ErrorKind::Unavailable, message)
        })?;
        }
    }

    fn enough(&self, operation: &Operation) -> usize {
        (operation.catalog().default_tolerance() + 1).min(self.asked.len())
    }

    /// Returns once more survivors have the order than may be lying, or all have.
    async fn announce(&self, operation: &Operation, order: Order) -> Result<()> {
        let request = self.request(order);
        let needed = self.enough(operation);
        let mut told = BTreeSet::new();
        loop {
            let mut round = operation.round::<Standstill>(Service::Voting);
            round.ask_all(self.asked.difference(&told).copied(), &request);
            while let Some((node, _)) = round.next().await {
                told.insert(node);
            }
            if told.len() >= needed {
                return Ok(());
            }
            operation.retry().await?;
        }
    }
}

/// The foremost survivor and its latest rounds, back to the last one that all have.
fn common_stretch(
    catalog: &Catalog,
    frozen: &BTreeMap<NodeId, (Stretch, BTreeSet<NodeId>)>,
) -> Result<(NodeId, Stretch)> {
    let stretches = frozen.iter().map(|(&node, (stretch, _))| (node, stretch));
    let (leader, foremost) = (stretches.clone())
        .max_by_key(|(_, stretch)| stretch.last_round())
        .ok_or_else(|| Error::invalid("no member with a vote would be left"))?;
    let positions: Vec<_> = foremost.positions().collect();
    let mut first = foremost.winners.len();
    for (node, stretch) in stretches {
        let index = stretch.last_round().checked_sub(foremost.base.round);
        first = first.min(index.unwrap_or(0) as usize);
        if index.is_some_and(|index| stretch.positions().last() != Some(positions[index as usize]))
        {
            let (one, other) = (catalog.name_of(leader), catalog.name_of(node));
            return Err(Error::new(
                ErrorKind::Unavailable,
                format!(
                    "{one} and {other} say that they have committed different orders; wait until \
                     one has rolled back, or evict one of them too"
                ),
            ));
        }
    }
    let (base, winners) = (positions[first], foremost.winners[first..].to_vec());
    Ok((leader, Stretch { base, winners }))
}

fn explain(error: Error) -> Error {
    if error.kind() != ErrorKind::Unavailable {
        return error;
    }
    let advice = "an eviction needs every other member that votes: start it, or evict it too";
    Error::new(ErrorKind::Unavailable, format!("{error}; {advice}"))
}
