//! Asking every member how it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use quorate_engine::{Error, ErrorKind, Result};

use crate::catalog::Catalog;
use crate::identity::Principal;
use crate::ids::{NodeId, Time};
use crate::node::{GetRelease, GetStatus, NodeRequest, NodeStatus, Release};
use crate::runtime::{Link, Refusal, Request};

/// A member that takes longer than this counts as down.
const TIMEOUT: Duration = Duration::from_secs(3);

/// What the members said of themselves at one time. [`status`](Self::status) draws conclusions.
#[derive(Clone, Debug)]
pub struct Survey {
    /// The newest catalog that the asker could get.
    pub catalog: Arc<Catalog>,
    /// One for each member.
    pub answers: BTreeMap<NodeId, Result<NodeStatus, Refusal>>,
    /// What each member runs, if it said.
    pub releases: BTreeMap<NodeId, Release>,
    /// Whose credential was used.
    pub asker: Arc<Principal>,
    /// The asker's wall clock before it asked.
    pub began: Time,
    /// The asker's wall clock after the last answer.
    pub ended: Time,
}

impl Survey {
    /// Asks once. Fails only if the members refuse the asker's certificate.
    pub async fn take(link: &Link) -> Result<Self> {
        let link = link.with_timeout(link.timeout().min(TIMEOUT));
        let refresh = link.cluster_operation();
        let (mut survey, _) = join(Self::ask(&link), refresh.refresh_until(|_| false)).await;
        if link.catalog().members != survey.catalog.members {
            survey = Self::ask(&link).await;
        } else {
            survey.catalog = link.catalog();
        }
        let refusal = survey.answers.values().find_map(|answer| match answer {
            Err(Refusal::NotPermitted(why)) => Some(why),
            _ => None,
        });
        match refusal {
            Some(why) if survey.reports().next().is_none() => {
                Err(Error::new(ErrorKind::NotPermitted, why))
            }
            _ => Ok(survey),
        }
    }

    async fn ask(link: &Link) -> Self {
        let began = link.clock().now;
        let catalog = link.catalog();
        let (answers, releases) = join(
            ask_members(link, &catalog, GetStatus),
            ask_members(link, &catalog, GetRelease),
        )
        .await;
        let release = |(node, answer)| match answer {
            Ok(release) => Some((node, release)),
            Err(Refusal::Invalid(_)) => Some((node, Release::FIRST)),
            Err(_) => None,
        };
        let releases = releases.into_iter().filter_map(release).collect();
        let asker = Arc::clone(&link.credential().principal);
        Self {
            catalog,
            answers,
            releases,
            asker,
            began,
            ended: link.clock().now,
        }
    }

    /// The members that answered and can be used. One whose certificate has expired, or whose
    /// release is too old for the cluster, only answers.
    pub fn up(&self) -> BTreeSet<NodeId> {
        let is_too_old = |release: &Release| release.highest_level < self.catalog.level();
        let usable = self.reports().filter(|(node, status)| {
            status.certificate_ends >= self.ended
                && !self.releases.get(node).is_some_and(is_too_old)
        });
        usable.map(|(node, _)| node).collect()
    }

    /// The members that answered, with what they said.
    pub fn reports(&self) -> impl Iterator<Item = (NodeId, &NodeStatus)> {
        let answers = self.answers.iter();
        answers.filter_map(|(&node, answer)| Some((node, answer.as_ref().ok()?)))
    }
}

/// One answer for each member of `catalog`.
async fn ask_members<Q: Request<Message = NodeRequest>>(
    link: &Link,
    catalog: &Catalog,
    request: Q,
) -> BTreeMap<NodeId, Result<Q::Reply, Refusal>> {
    let members = || catalog.members.keys().copied();
    let mut answers: BTreeMap<_, _> = members().map(|node| (node, Err(Refusal::Lost))).collect();
    let operation = link.cluster_operation();
    let mut fanout = operation.fanout();
    fanout.send_all(members(), request);
    fanout.wait_at_least(TIMEOUT);
    while let Some((node, answer)) = fanout.next_answer().await {
        answers.insert(node, answer);
    }
    answers
}
