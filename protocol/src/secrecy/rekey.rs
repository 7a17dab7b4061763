//! Replaces a keyspace's key beside live traffic, and picks up where an earlier run stopped.
//!
//! All of its state is in the catalog and in the values' key epochs, so it can stop at any step.
//! An old key is forgotten only when every node has said, after it stopped accepting that key,
//! that it holds nothing under it.

use std::fmt;
use std::time::Duration;

use futures_util::future::join_all;
use quorate_engine::{Error, ErrorKind, Result};

use super::deal::replace_key;
use super::holders::roll_call;
use super::reencrypt::oldest_key_epoch;
use super::request::live_holders;
use super::{Keyring, Reencrypt, Walk, hand_out};
use crate::catalog::{Catalog, Change, KeyChange};
use crate::identity::Right;
use crate::ids::{KeyEpoch, KeyspaceId, NodeId};
use crate::runtime::propose_if;
use crate::runtime::{Link, Span};

/// How often all values are gone through while a running node still holds old ciphertext.
const PASSES: usize = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);

/// How far a re-key has come. It displays as one line.
#[derive(Clone, Debug, Default)]
pub struct RekeyProgress {
    stage: Stage,
    seen: u64,
    rewritten: u64,
}

#[derive(Clone, Copy, Debug, Default)]
enum Stage {
    #[default]
    Dealing,
    Rewriting,
    Confirming,
}

/// How a re-key ended. It displays as a few sentences.
#[derive(Clone, Debug)]
pub struct Rekeyed {
    name: String,
    epoch: KeyEpoch,
    resumed: bool,
    rewritten: u64,
    waiting_for: Vec<String>,
}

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
    let mut run = Run {
        link,
        keyspace,
        values,
        progress: RekeyProgress::default(),
        on_progress,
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

struct Run<'a, R, F> {
    link: &'a Link,
    keyspace: KeyspaceId,
    values: &'a R,
    progress: RekeyProgress,
    on_progress: F,
}

/// The holders that may still have ciphertext under an old key.
#[derive(Default)]
struct Laggards {
    running: Vec<NodeId>,
    absent: Vec<NodeId>,
    /// The keyspace's nodes, and any that it was moving to, before they were asked.
    as_of: Vec<NodeId>,
}

impl<R: Reencrypt, F: FnMut(&RekeyProgress) + Send> Run<'_, R, F> {
    fn enter(&mut self, stage: Stage) {
        self.progress.stage = stage;
        (self.on_progress)(&self.progress);
    }

    async fn finish(&mut self, resumed: bool) -> Result<Rekeyed> {
        let (link, keyspace) = (self.link, self.keyspace);
        let entry = link.catalog().keyspace(keyspace)?.clone();
        let epoch = entry.keys.epoch();
        let mut waiting = Vec::new();
        if !entry.keys.retired().is_empty() {
            let laggards = self.rewrite_until_settled(epoch).await?;
            waiting = [laggards.running, laggards.absent].concat();
            if waiting.is_empty() {
                self.forget(epoch, laggards.as_of).await?;
            }
        }
        if resumed {
            // Nodes that were away have come back without a share.
            hand_out(link, keyspace).await?;
        }
        let catalog = link.catalog();
        Ok(Rekeyed {
            name: entry.name.clone(),
            epoch,
            resumed,
            rewritten: self.progress.rewritten,
            waiting_for: waiting.iter().map(|&node| catalog.name_of(node)).collect(),
        })
    }

    /// A node that has come since `asked` were may have been handed old ciphertext by a liar.
    async fn forget(&mut self, before: KeyEpoch, asked: Vec<NodeId>) -> Result<()> {
        let (keyspace, change) = (self.keyspace, KeyChange::Forget { before });
        let has_no_newcomer = |base: &Catalog| {
            if base
                .keyspace(keyspace)?
                .all_nodes()
                .iter()
                .all(|node| asked.contains(node))
            {
                return Ok(());
            }
            let message =
                "the keyspace began to move as the re-key was ending; run it again to finish";
            Err(Error::new(ErrorKind::Conflict, message))
        };
        propose_if(
            self.link,
            Change::Keys { keyspace, change },
            has_no_newcomer,
        )
        .await?;
        Ok(())
    }

    async fn rewrite_until_settled(&mut self, epoch: KeyEpoch) -> Result<Laggards> {
        let mut laggards = Laggards::default();
        for _ in 0..PASSES {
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
                // A node may have taken old ciphertext from another between their two answers.
                clean = true;
            }
        }
    }

    async fn laggards(&mut self, epoch: KeyEpoch, is_final: bool) -> Result<Laggards> {
        let as_of = self.link.catalog().keyspace(self.keyspace)?.all_nodes();
        let present = roll_call(self.link, self.keyspace).await?;
        let asked = present.iter().map(|&node| {
            oldest_key_epoch(
                self.link,
                self.keyspace,
                self.values,
                Walk { node, is_final },
            )
        });
        let answers = join_all(asked).await;
        let catalog = self.link.catalog();
        let mut laggards = Laggards {
            as_of,
            ..Laggards::default()
        };
        for node in live_holders(&catalog, catalog.keyspace(self.keyspace)?) {
            match present
                .iter()
                .position(|&asked| asked == node)
                .map(|at| &answers[at])
            {
                Some(Ok(oldest)) if oldest.is_none_or(|oldest| oldest >= epoch) => {}
                Some(_) => laggards.running.push(node),
                None => laggards.absent.push(node),
            }
        }
        Ok(laggards)
    }
}

impl RekeyProgress {
    /// How many keys the present pass over the keyspace has looked at.
    pub fn keys_seen(&self) -> u64 {
        self.seen
    }

    /// How many values have been encrypted under the new key.
    pub fn values_rewritten(&self) -> u64 {
        self.rewritten
    }
}

impl fmt::Display for RekeyProgress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            seen, rewritten, ..
        } = self;
        match self.stage {
            Stage::Dealing => formatter.write_str("dealing a new key"),
            Stage::Rewriting => write!(
                formatter,
                "re-encrypting: {seen} keys seen, {rewritten} rewritten"
            ),
            Stage::Confirming => formatter.write_str("checking that no node needs the old key"),
        }
    }
}

impl Rekeyed {
    /// Whether the old key is gone for good. If not, re-key again once all nodes are up.
    pub fn is_complete(&self) -> bool {
        self.waiting_for.is_empty()
    }

    /// Whether this went on with an earlier re-key, and dealt no key itself.
    pub fn was_resumed(&self) -> bool {
        self.resumed
    }

    /// How many values were encrypted under the new key.
    pub fn values_rewritten(&self) -> u64 {
        self.rewritten
    }

    /// The names of the nodes that are away, or still hold values under the old key.
    pub fn waiting_for(&self) -> &[String] {
        &self.waiting_for
    }
}

impl fmt::Display for Rekeyed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            name,
            epoch,
            rewritten,
            ..
        } = self;
        if self.resumed {
            write!(
                formatter,
                "Resumed the earlier re-key of {name}, to key {epoch}"
            )?;
        } else {
            write!(formatter, "Keyspace {name} now uses key {epoch}")?;
        }
        let values = if *rewritten == 1 { "value" } else { "values" };
        write!(formatter, "; {rewritten} {values} re-encrypted.")?;
        if !self.is_complete() {
            write!(
                formatter,
                "\nThe old key is kept, encrypted under the new, because {} may hold values under \
                 it. Run `quorate keyspace rekey {name}` again when all nodes are up.",
                self.waiting_for.join(", ")
            )?;
        }
        Ok(())
    }
}
