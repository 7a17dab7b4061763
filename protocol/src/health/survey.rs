//! Asking every member how it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use quorate_engine::{Error, ErrorKind, Result};

use crate::catalog::Catalog;
use crate::identity::Principal;
use crate::ids::{NodeId, Time};
use crate::node::{GetStatus, NodeStatus};
use crate::runtime::{Link, Refusal};

/// A member that takes longer than this counts as down.
const TIMEOUT: Duration = Duration::from_secs(3);

/// What the members said of themselves at one time. [`status`](Self::status) draws conclusions.
#[derive(Clone, Debug)]
pub struct Survey {
    /// The newest catalog that the asker could get.
    pub catalog: Arc<Catalog>,
    /// One for each member.
    pub answers: BTreeMap<NodeId, Result<NodeStatus, Refusal>>,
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
        let operation = link.cluster_operation();
        let catalog = operation.catalog();
        let members = || catalog.members.keys().copied();
        let mut answers: BTreeMap<_, _> =
            members().map(|node| (node, Err(Refusal::Lost))).collect();
        let mut fanout = operation.fanout();
        fanout.send_all(members(), GetStatus);
        fanout.wait_at_least(TIMEOUT);
        while let Some((node, answer)) = fanout.next_answer().await {
            answers.insert(node, answer);
        }
        let asker = Arc::clone(&link.credential().principal);
        Self {
            catalog,
            answers,
            asker,
            began,
            ended: link.clock().now,
        }
    }

    /// The members that answered and can be used. One whose certificate has expired only answers.
    pub fn up(&self) -> BTreeSet<NodeId> {
        let valid = self
            .reports()
            .filter(|(_, status)| status.certificate_ends >= self.ended);
        valid.map(|(node, _)| node).collect()
    }

    /// The members that answered, with what they said.
    pub fn reports(&self) -> impl Iterator<Item = (NodeId, &NodeStatus)> {
        let answers = self.answers.iter();
        answers.filter_map(|(&node, answer)| Some((node, answer.as_ref().ok()?)))
    }
}
