//! Raising the cluster's feature level, once every member has said that it supports the new one.

use std::collections::BTreeSet;
use std::time::Duration;

use quorate_engine::{Error, ErrorKind, Result};

use super::Survey;
use crate::catalog::{Catalog, Change, FeatureLevel};
use crate::ids::NodeId;
use crate::runtime::{Link, propose_if};

const LEVEL: FeatureLevel = FeatureLevel::HIGHEST;
const UPGRADE: Change = Change::Upgrade { level: LEVEL };
const POLL: Duration = Duration::from_millis(200);

/// Raises the level to the highest that this release supports, and returns the level in force.
/// A dry run makes every check, and returns the level that would be.
pub async fn upgrade(link: &Link, dry_run: bool) -> Result<FeatureLevel> {
    let Some(ready) = await_ready_members(link).await? else {
        return Ok(link.catalog().level());
    };
    if dry_run {
        return Ok(LEVEL);
    }
    let has_no_new_member = |base: &Catalog| {
        if base.members.keys().all(|node| ready.contains(node)) {
            return Ok(());
        }
        let message = "a member was added meanwhile, and the level was not raised; run this again";
        Err(Error::new(ErrorKind::Conflict, message))
    };
    match propose_if(link, UPGRADE, has_no_new_member).await {
        // Another administrator may have been faster.
        _ if link.catalog().level() >= LEVEL => Ok(link.catalog().level()),
        outcome => outcome.map(|catalog| catalog.level()).map_err(with_warning),
    }
}

/// Members may have stored the proposal, which an older release cannot read.
fn with_warning(error: Error) -> Error {
    let message = format!(
        "{}; keep every member on the new release",
        error.bare_message()
    );
    let warned = Error::new(error.kind(), message);
    if error.may_have_happened() {
        warned.in_doubt()
    } else {
        warned
    }
}

/// The members, once each has said that it supports the level; `None` if that is in force already.
///
/// They need not answer at the same time, since those of an epidemic cluster are rarely all up.
/// A connected cluster must be able to vote as well, or the proposal would be left undecided.
async fn await_ready_members(link: &Link) -> Result<Option<BTreeSet<NodeId>>> {
    let deadline = link.clock().uptime + link.timeout();
    let mut ready = BTreeSet::new();
    loop {
        let time_left = deadline.saturating_sub(link.clock().uptime);
        let survey = Survey::take(&link.with_timeout(time_left)).await?;
        let catalog = &*survey.catalog;
        if catalog.level() >= LEVEL {
            return Ok(None);
        }
        catalog.apply(&UPGRADE, &survey.asker)?;
        let releases = survey.releases.iter();
        let (new, old): (Vec<_>, Vec<_>) =
            releases.partition(|(_, release)| release.highest_level >= LEVEL);
        ready.extend(new.into_iter().map(|(&node, _)| node));
        let is_silent =
            |node: &NodeId| !ready.contains(node) && !survey.releases.contains_key(node);
        let mut silent: Vec<_> = catalog.members.keys().copied().filter(is_silent).collect();
        if old.is_empty() && silent.is_empty() {
            if survey.can_vote() {
                return Ok(Some(ready));
            }
            let up = survey.up();
            silent.extend(catalog.members.keys().filter(|node| !up.contains(node)));
        }
        if !old.is_empty() || link.clock().uptime + POLL >= deadline {
            let old = old.into_iter();
            let old = old.map(|(&node, release)| format!("{} ({release})", catalog.name_of(node)));
            return Err(not_ready(catalog, old.collect(), silent));
        }
        link.sleep(POLL).await;
    }
}

fn not_ready(catalog: &Catalog, old: Vec<String>, silent: Vec<NodeId>) -> Error {
    let mut message = format!("the cluster is not ready for feature level {LEVEL}");
    if !old.is_empty() {
        message += &format!("; restart with a newer release: {}", old.join(", "));
    }
    if !silent.is_empty() {
        let silent = catalog.list_of(silent);
        message += &format!("; start, replace or remove, since no answer came: {silent}");
    }
    Error::new(ErrorKind::Unavailable, message)
}
