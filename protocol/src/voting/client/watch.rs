//! Following the commits to some keys. Each step is an attested query about the rounds since.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{Error, ErrorKind, Result};

use super::route::Belief;
use super::values::open;
use super::{Handle, ReadMode};
use crate::identity::Right;
use crate::voting::message::Ask;
use crate::voting::query::{Answer, Query, Subject};

const MAX_POLL: Duration = Duration::from_secs(2);

/// A key, and the value that a round left it with.
pub type Change = (Bytes, Option<Bytes>);

/// A cursor in the commit order. It holds nothing at any node, so a slow watcher slows nobody.
#[derive(Clone)]
pub struct Watch {
    handle: Handle,
    prefix: Bytes,
    round: u64,
}

impl Watch {
    pub(super) async fn start(handle: &Handle, prefix: Bytes) -> Result<Watch> {
        let operation = handle.operation();
        (handle.values(&operation))
            .cipher(handle.keyspace, Right::Read)
            .await?;
        let mode = match handle.mode() {
            ReadMode::Tentative => ReadMode::Local,
            mode => mode,
        };
        let mut route = handle.router.route(&operation);
        loop {
            if let Some(reply) = route.read(Subject::Round, mode, Belief::Attested).await? {
                return Ok(Self {
                    handle: handle.clone(),
                    prefix,
                    round: reply.round,
                });
            }
            operation.retry().await?;
        }
    }

    /// The next changes, in commit order. It waits a little for some, but may return none.
    pub async fn poll(&mut self, wait: Duration) -> Result<Vec<Change>> {
        let (handle, operation) = (&self.handle, self.handle.operation());
        let mut route = handle.router.route(&operation);
        let mut too_late = BTreeSet::new();
        loop {
            let cipher = (handle.values(&operation))
                .cipher(handle.keyspace, Right::Read)
                .await?;
            let subject = Subject::Events(handle.keyspace, self.prefix.clone(), self.round);
            let ask = Ask::new(Query::new(subject), wait.min(MAX_POLL));
            let (node, reply) = (route.node(), route.ask(ask, Belief::Attested).await?);
            match reply.map(|reply| (reply.round, reply.answer)) {
                Some((round, Answer::Events(events))) => {
                    let changes = events.into_iter().map(|(key, stored)| {
                        let row = stored.map(|stored| open(&cipher, key.clone(), stored));
                        Ok((key, row.transpose()?.map(|row| row.value)))
                    });
                    match changes.collect::<Result<_>>() {
                        Err(error) if error.kind() == ErrorKind::Unavailable => {}
                        changes => return changes.inspect(|_| self.round = round),
                    }
                }
                Some((_, Answer::Gone)) => {
                    too_late.insert(node);
                    route.move_on();
                    let is_local = handle.router.link().local_node() == Some(node);
                    if is_local || too_late.len() > operation.catalog().default_tolerance() {
                        *self = handle.watch(self.prefix.clone()).await?;
                        let message = "the watcher fell too far behind, and has missed changes";
                        return Err(Error::new(ErrorKind::Lagged, message));
                    }
                }
                Some(_) => route.move_on(),
                None => {}
            }
            operation.retry().await?;
        }
    }
}
