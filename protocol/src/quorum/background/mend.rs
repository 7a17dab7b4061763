//! Bringing this node's own intents, rows and parts into order, from what its peers have.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use super::{Repair, TURN};
use crate::quorum::client::context::Context;
use crate::quorum::client::fetch::Wanted;
use crate::quorum::client::judge::Sight;
use crate::quorum::client::read::look;
use crate::quorum::client::resolve::{Ending, Resolver};
use crate::quorum::message::{
    Ask, Latest, PAGE_ROWS, Standing, Status, Target, Undecided, Upkeep, Want, transfer_time,
};
use crate::quorum::outcome::Row;
use crate::quorum::version::Version;

const TRIES: usize = 3;

impl Repair {
    pub(super) async fn finish_abandoned(&mut self, own: &Status) -> Result<()> {
        let turn_ends = self.uptime() + TURN;
        let mut abandoned = own.undecided.clone();
        abandoned.retain(Undecided::is_abandoned);
        for intent in &abandoned {
            if self.uptime() >= turn_ends {
                break;
            }
            if let Some(ending) = self.find_ending(intent).await? {
                self.stay_busy();
                self.let_go(intent.version, ending).await?;
            }
        }
        Ok(())
    }

    async fn find_ending(&self, intent: &Undecided) -> Result<Option<Ending>> {
        let (version, operation) = (
            intent.version,
            self.operation_with(2 * intent.transfer_time()),
        );
        let mut resolver = Resolver::default();
        let context = Context::new(&operation, &self.memory)?;
        let ask = Ask::Inquire {
            version,
            ballot: None,
            show_intent: false,
        };
        let standings = context.standings(version, ask, |_| false).await;
        let known = context.ending(&standings);
        if known.is_some()
            || !context.may_finish()
            || !context.quorums().can_write(standings.anyone())
        {
            return Ok(known);
        }
        for _ in 0..TRIES {
            if let Some(ending) = resolver
                .settle(&Context::new(&operation, &self.memory)?, version)
                .await
            {
                return Ok(Some(ending));
            }
            operation.retry().await?;
        }
        Ok(None)
    }

    /// An intent that leaves no row may be this node's only trace of a write. Before it goes, the
    /// node gets the rows that took its place.
    async fn let_go(&self, version: Version, ending: Ending) -> Result<()> {
        let ask = Ask::Inquire {
            version,
            ballot: None,
            show_intent: true,
        };
        let Standing::Open {
            intent: Some(intent),
            ..
        } = self.ask_home(ask).await?
        else {
            return Ok(());
        };
        let changes = (0..)
            .zip(&intent.changes)
            .filter(|(position, _)| match &ending {
                Ending::Decided(decision) => decision.outcome.superseded().contains(position),
                Ending::Forgotten => true,
            });
        let keys: Vec<_> = changes.map(|(_, change)| change.key.clone()).collect();
        for keys in keys.chunks(PAGE_ROWS) {
            self.refresh(Target::Keys(keys.to_vec()), Some(version))
                .await?;
        }
        match ending {
            Ending::Decided(decision) => self.ask_home(Ask::Decide { version, decision }).await,
            Ending::Forgotten => self.upkeep(Upkeep::Discard(version)).await,
        }
    }

    /// Reads `target` from a quorum, and gives this node the rows. Their parts follow later.
    pub(super) async fn refresh(
        &self,
        target: Target,
        dismissed: Option<Version>,
    ) -> Result<Sight> {
        let absent = match &target {
            Target::Keys(keys) => keys
                .iter()
                .map(|key| (key.clone(), Latest::Nothing))
                .collect(),
            Target::Span { .. } => BTreeMap::new(),
        };
        self.refresh_over(target, dismissed, absent).await
    }

    /// `rows` says what to make of keys that the quorum knows nothing of.
    async fn refresh_over(
        &self,
        target: Target,
        dismissed: Option<Version>,
        mut rows: BTreeMap<Bytes, Latest>,
    ) -> Result<Sight> {
        let floor = self.ask_home::<Status>(Ask::Status).await?.marks.floor;
        let operation = self.operation();
        let sight = look(&operation, &self.memory, target, Want::Versions, dismissed).await?;
        let findings = sight.findings.iter();
        rows.extend(findings.map(|finding| (finding.key.clone(), finding.latest.clone())));
        let rows = rows.into_iter().collect();
        self.upkeep::<()>(Upkeep::Mend { floor, rows }).await?;
        Ok(sight)
    }

    /// Replaces rows and parts that a read found damaged, or that a client complained of.
    pub(super) async fn mend_suspects(&mut self, own: &Status) -> Result<()> {
        if own.suspect_keys.is_empty() {
            return Ok(());
        }
        self.stay_busy();
        let target = Target::Keys(own.suspect_keys.clone());
        self.upkeep::<Option<Bytes>>(Upkeep::Examine(target.clone()))
            .await?;
        let sight = self.refresh(target, None).await?;
        let wanted: Vec<_> = sight.findings.iter().filter_map(Wanted::of).collect();
        for wanted in wanted {
            self.fill(vec![wanted]).await?;
        }
        Ok(())
    }

    pub(super) async fn fill_shortages(&mut self) -> Result<()> {
        let turn_ends = self.uptime() + TURN;
        while self.uptime() < turn_ends {
            let after = self.last_shortage.take();
            let rows: Vec<(Bytes, Row)> = self.upkeep(Upkeep::Shortages { after }).await?;
            let Some((key, row)) = rows.last() else {
                return Ok(());
            };
            self.last_shortage = Some((row.version, key.clone()));
            let mut peers = self.operation().entry()?.nodes.clone();
            peers.retain(|&node| node != self.home);
            let wanted = rows.into_iter().filter_map(|(key, row)| {
                Some(Wanted::new(key, row.version, row.content?, peers.clone()))
            });
            let failed = self.fill(wanted.collect()).await?;
            if !failed.is_empty() {
                // Most likely they have been overwritten since, or deleted and collected.
                let target = Target::Keys(failed.keys().cloned().collect());
                self.refresh_over(target, None, failed).await?;
            }
        }
        self.is_hurried = true;
        Ok(())
    }

    /// Returns the keys whose values could not be rebuilt, as they are if no node has a row.
    async fn fill(&mut self, mut wanted: Vec<Wanted>) -> Result<BTreeMap<Bytes, Latest>> {
        let size_bytes = wanted
            .iter()
            .map(|wanted| u64::from(wanted.content.len))
            .sum();
        let operation = self.operation_with(2 * transfer_time(size_bytes));
        Context::new(&operation, &self.memory)?
            .fetch(&mut wanted)
            .await;
        let (mut values, mut failed) = (Vec::new(), BTreeMap::new());
        for Wanted {
            key,
            version,
            value,
            ..
        } in wanted
        {
            match value {
                Some(value) => values.push((key, version, value)),
                None => drop(failed.insert(key, Latest::Collected(version))),
            }
        }
        if !values.is_empty() {
            self.stay_busy();
            self.upkeep::<()>(Upkeep::Fill(values)).await?;
        }
        Ok(failed)
    }
}
