//! Replaces a keyspace's key beside live traffic, and picks up where an earlier run stopped.
//!
//! All of its state is in the catalog and in the values' key epochs, so it can stop at any step.
//! An old key is forgotten only when every node has said, after it stopped accepting that key,
//! that it holds nothing under it.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use quorate_engine::{Error, ErrorKind, Result};

use super::checks::live_holders;
use super::deal::replace_key;
use super::holders::hand_out;
use super::keyring::Keyring;
use super::progress::{RekeyProgress, Rekeyed, Stage};
use super::reencrypt::{Reencrypt, Walk, WalkBudget, WalkEnd, oldest_key_epoch};
use super::roll_call::roll_call;
use crate::catalog::{Catalog, Change, KeyChange};
use crate::identity::Right;
use crate::ids::{KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::{Link, Span, propose_if};

/// How often all values are gone through while a running node still holds old ciphertext.
const MAX_PASSES: usize = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);

/// Gives a secret keyspace a new key, or finishes the last re-key if there is more to do for it.
pub async fn rekey(
    link: &Link,
    keyring: &Keyring,
    keyspace: KeyspaceId,
    values: &impl Reencrypt,
    on_progress: impl FnMut(&RekeyProgress) + Send,
) -> Result<Rekeyed> {
    link.refresh_if_idle().await;
    let catalog = link.catalog();
    let entry = catalog.keyspace(keyspace)?;
    let (name, keys) = (&entry.name, &entry.keys);
    if !entry.is_secret() {
        return Err(Error::invalid(format!(
            "keyspace {name} is not secret, so it has no key; a keyspace is made secret when it \
             is created, with --secret"
        )));
    }
    for right in [Right::Admin, Right::Read, Right::Write] {
        catalog.authorize(&link.credential().principal, right, name)?;
    }
    let mut run = Rekey {
        link,
        keyspace,
        values,
        progress: RekeyProgress::default(),
        on_progress,
        keys_seen: 0,
        over_budget: BTreeMap::new(),
    };
    if keys.due().is_none() && keys.proposed().is_none() && !keys.retired().is_empty() {
        let outcome = run.finish(true).await?;
        // A re-key that only waits for an absent node must not stand in the way of a new one.
        if outcome.is_complete() || outcome.rewritten > 0 {
            return Ok(outcome);
        }
    }
    run.enter(Stage::Dealing);
    replace_key(link, keyring, keyspace).await?;
    run.finish(false).await
}

/// One call of [`rekey`].
struct Rekey<'a, R, F> {
    link: &'a Link,
    keyspace: KeyspaceId,
    values: &'a R,
    progress: RekeyProgress,
    on_progress: F,
    /// By all passes together.
    keys_seen: u64,
    /// The budget that each node has used up. It gets no other walk unless the budget grows.
    over_budget: BTreeMap<NodeId, WalkBudget>,
}

/// The holders that may still have ciphertext under an old key.
#[derive(Default)]
struct Laggards {
    /// Those that are up, and showed old ciphertext or failed to show that they have none.
    running: Vec<NodeId>,
    /// Those that missed the roll call.
    absent: Vec<NodeId>,
    /// The keyspace's nodes, and any that it was moving to, before they were asked.
    nodes_before: Vec<NodeId>,
}

impl<R: Reencrypt, F: FnMut(&RekeyProgress) + Send> Rekey<'_, R, F> {
    fn enter(&mut self, stage: Stage) {
        self.progress.stage = stage;
        (self.on_progress)(&self.progress);
    }

    /// Re-encrypts under the current key, and forgets the retired ones if no node needs them.
    async fn finish(&mut self, resumed: bool) -> Result<Rekeyed> {
        let (link, keyspace) = (self.link, self.keyspace);
        let mut entry = link.catalog().keyspace(keyspace)?.clone();
        let mut waiting = Vec::new();
        while !entry.keys.retired().is_empty() {
            let epoch = entry.keys.epoch();
            let laggards = self.rewrite_until_settled(epoch).await?;
            waiting = [laggards.running, laggards.absent].concat();
            if !waiting.is_empty() {
                break;
            }
            let latest = link.catalog().keyspace(keyspace)?.clone();
            let has_older_keys = latest.keys.retired().iter().any(|key| key.epoch < epoch);
            if latest.keys.epoch() == epoch || !has_older_keys {
                self.forget(epoch, laggards.nodes_before).await?;
                break;
            }
            // Overtaken walks fence no node, so the older keys can go only by way of the newest.
            entry = latest;
        }
        if resumed {
            // Nodes that were away have come back without a share.
            hand_out(link, keyspace).await?;
        }
        let catalog = link.catalog();
        Ok(Rekeyed {
            name: entry.name.clone(),
            epoch: entry.keys.epoch(),
            resumed,
            rewritten: self.progress.rewritten,
            waiting_for: waiting.iter().map(|&node| catalog.name_of(node)).collect(),
        })
    }

    /// Drops the retired keys, unless the keyspace has gained a node that is not among `asked`:
    /// a liar may have handed that node old ciphertext.
    async fn forget(&mut self, before: KeyEpoch, asked: Vec<NodeId>) -> Result<()> {
        let (keyspace, change) = (self.keyspace, KeyChange::Forget { before });
        let has_no_newcomer = |base: &Catalog| {
            let nodes = base.keyspace(keyspace)?.all_nodes();
            if nodes.iter().all(|node| asked.contains(node)) {
                return Ok(());
            }
            let message =
                "the keyspace began to move as the re-key was ending; run it again to finish";
            Err(Error::new(ErrorKind::Conflict, message))
        };
        let change = Change::Keys { keyspace, change };
        propose_if(self.link, change, has_no_newcomer).await?;
        Ok(())
    }

    async fn rewrite_until_settled(&mut self, epoch: KeyEpoch) -> Result<Laggards> {
        let mut laggards = Laggards::default();
        for _ in 0..MAX_PASSES {
            // Once nodes know of the new key, nothing old can be written behind the pass.
            roll_call(self.link, self.keyspace).await?;
            self.rewrite_all().await?;
            self.enter(Stage::Confirming);
            laggards = self.await_replicas(epoch).await?;
            if laggards.running.is_empty() {
                break;
            }
        }
        Ok(laggards)
    }

    async fn rewrite_all(&mut self) -> Result<()> {
        self.progress.seen = 0;
        let mut rest = Some(Span::ALL);
        while let Some(span) = rest {
            self.enter(Stage::Rewriting);
            let pass = self.values.reencrypt(span).await?;
            self.keys_seen += pass.seen;
            self.progress.seen += pass.seen;
            self.progress.rewritten += pass.rewritten;
            rest = pass.rest;
        }
        Ok(())
    }

    /// Gives the rewritten values time to reach the nodes beyond the quorums that took them.
    async fn await_replicas(&mut self, epoch: KeyEpoch) -> Result<Laggards> {
        let (mut pause, mut clean) = (FIRST_PAUSE, false);
        loop {
            let laggards = self.laggards(epoch, clean).await?;
            if !laggards.running.is_empty() {
                if pause > self.link.timeout() / 2 {
                    return Ok(laggards);
                }
                self.link.sleep(pause).await;
                (pause, clean) = (pause * 2, false);
            } else if clean || !laggards.absent.is_empty() {
                return Ok(laggards);
            } else {
                // All are asked once more: a node that had answered may since have taken old
                // ciphertext from one that had not.
                clean = true;
            }
        }
    }

    async fn laggards(&mut self, epoch: KeyEpoch, is_final: bool) -> Result<Laggards> {
        let nodes_before = self.link.catalog().keyspace(self.keyspace)?.all_nodes();
        let present = roll_call(self.link, self.keyspace).await?;
        let budget = self.values.walk_budget(self.keys_seen);
        let (link, keyspace, values) = (self.link, self.keyspace, self.values);
        let walks = present.iter().map(|&node| {
            let is_spent = self.over_budget.get(&node) == Some(&budget);
            let walk = Walk {
                node,
                is_final,
                key_epoch: epoch,
            };
            async move {
                if is_spent {
                    return Ok(WalkEnd::OverBudget);
                }
                oldest_key_epoch(link, keyspace, values, walk, budget).await
            }
        });
        let answers = join_all(walks).await;
        let catalog = self.link.catalog();
        let mut laggards = Laggards {
            nodes_before,
            ..Laggards::default()
        };
        for node in live_holders(&catalog, catalog.keyspace(self.keyspace)?) {
            let index = present.iter().position(|&asked| asked == node);
            match index.map(|index| &answers[index]) {
                Some(Ok(WalkEnd::Oldest(oldest))) if oldest.is_none_or(|it| it >= epoch) => {}
                Some(Ok(WalkEnd::OverBudget)) => {
                    self.over_budget.insert(node, budget);
                    laggards.running.push(node);
                }
                Some(_) => laggards.running.push(node),
                None => laggards.absent.push(node),
            }
        }
        Ok(laggards)
    }
}
