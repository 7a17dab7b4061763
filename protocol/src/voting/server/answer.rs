//! Computes the answer to a query, as of the present round or a recent one.
//!
//! Honest nodes must give the same bytes for the same round, or their signatures would not add up.
//! So a node that cannot be sure of those bytes answers [`Answer::Gone`].

use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::{Error, Result};

use super::ledger::{Ledger, OUTCOME_GRACE_ROUNDS, View, rows};
use crate::ids::KeyspaceId;
use crate::runtime::{MAX_KEY_BYTES, Storage};
use crate::voting::batch::Position;
use crate::voting::query::{Answer, Effects, Outcome, Rows, Subject};
use crate::voting::submission::{SubmissionId, split_stored};

/// A page ends with the row that takes it past this size.
const PAGE_BYTES: usize = 1 << 20;
const MAX_PAGE_ROWS: usize = 8192;
/// A part of a copy has no new rows if the changes to its old ones are larger than this.
const MAX_CHANGES_BYTES: usize = 48 << 20;

/// The answer as of `round`.
pub(crate) fn answer(
    subject: &Subject,
    ledger: &Ledger,
    storage: &Storage,
    round: u64,
) -> Result<Answer> {
    // A dropped keyspace's rows are swept away without a trace in the history.
    let exists = |keyspace| ledger.catalog().keyspaces.contains_key(keyspace);
    match ledger.view_at(storage, round) {
        Some(view) if subject.keyspaces().iter().all(exists) => {
            answer_in(subject, &view, ledger, storage, round)
        }
        _ => Ok(Answer::Gone),
    }
}

/// The answer in `view`, which is the state after `round`, perhaps under tentative writes.
pub(crate) fn answer_in(
    subject: &Subject,
    view: &View,
    ledger: &Ledger,
    storage: &Storage,
    round: u64,
) -> Result<Answer> {
    let page_of = |keyspace: &KeyspaceId, span, limit| {
        let mut page = page(view.range(&rows::data_span(*keyspace, span)), limit)?;
        (page.rows.iter_mut()).for_each(|(row, _)| *row = rows::key_of(row));
        Ok::<_, Error>(page)
    };
    Ok(match subject {
        Subject::Round => Answer::Round,
        Subject::Outcome(id) => Answer::Outcome(outcome(view, round, *id)?),
        Subject::Value(_, key) if key.len() > MAX_KEY_BYTES => Answer::Value(None),
        Subject::Value(keyspace, key) => Answer::Value(view.get(&rows::data(*keyspace, key))?),
        Subject::Rows(keyspace, span, limit) => Answer::Rows(page_of(keyspace, span, *limit)?),
        Subject::Confirms(reads) => Answer::Confirms(view.confirms(reads)?),
        Subject::Events(keyspace, prefix, since) => {
            let prefix = rows::data(*keyspace, prefix);
            let is_wanted = |row: &Bytes| row.starts_with(&prefix);
            let Some(effects) = ledger.effects(storage, (*since, round), is_wanted)? else {
                return Ok(Answer::Gone);
            };
            let changed = effects.into_iter().flat_map(|effects| effects.rows);
            let events = changed.map(|(row, stored)| (rows::key_of(&row), stored));
            Answer::Events(events.collect())
        }
        Subject::OldestKey(keyspace, span) => {
            let Rows { rows, has_more } = page_of(keyspace, span, MAX_PAGE_ROWS)?;
            let sealed = rows.iter().filter_map(|(_, stored)| split_stored(stored));
            let last = rows.last().filter(|_| has_more).map(|(key, _)| key.clone());
            Answer::OldestKey(sealed.map(|(epoch, _)| epoch).min(), last)
        }
        Subject::Effects(since) => {
            let effects = effects(view, ledger, storage, (*since, round), |_| true)?;
            effects.map_or(Answer::Gone, Answer::Effects)
        }
        Subject::Copy(progress) => {
            let part = part_of_copy(view, ledger, storage, round, progress.as_ref())?;
            part.unwrap_or(Answer::Gone)
        }
    })
}

fn outcome(view: &View, round: u64, id: SubmissionId) -> Result<Outcome> {
    Ok(match view.get(&rows::outcome(id))? {
        Some(verdicts) => Outcome::Decided(Storage::decode(&verdicts)?),
        None if round < id.expires => Outcome::Pending,
        None if round - id.expires <= OUTCOME_GRACE_ROUNDS => Outcome::Expired,
        None => Outcome::Forgotten,
    })
}

fn page(rows: impl Iterator<Item = Result<(Bytes, Bytes)>>, limit: usize) -> Result<Rows> {
    let (mut page, mut bytes) = (Rows::default(), 0);
    for row in rows {
        if bytes >= PAGE_BYTES || page.rows.len() >= limit.clamp(1, MAX_PAGE_ROWS) {
            page.has_more = true;
            break;
        }
        let (row, value) = row?;
        bytes += row.len() + value.len();
        page.rows.push((row, value));
    }
    Ok(page)
}

/// The effects on the rows that are live in `view`, unless some of those may have been swept.
fn effects(
    view: &View,
    ledger: &Ledger,
    storage: &Storage,
    (since, round): (Position, u64),
    is_wanted: impl Fn(&Bytes) -> bool,
) -> Result<Option<Vec<Effects>>> {
    let catalog = view.catalog()?;
    let exists = |keyspace| ledger.catalog().keyspaces.contains_key(&keyspace);
    if ledger.position_at(since.round) != Some(since)
        || !rows::voting_keyspaces(&catalog).all(exists)
    {
        return Ok(None);
    }
    let is_live = |row: &Bytes| {
        rows::keyspace_of(row).is_none_or(|keyspace| catalog.keyspaces.contains_key(&keyspace))
    };
    let rounds = (since.round, round);
    ledger.effects(storage, rounds, |row| is_live(row) && is_wanted(row))
}

fn part_of_copy(
    view: &View,
    ledger: &Ledger,
    storage: &Storage,
    round: u64,
    progress: Option<&(Position, Bytes)>,
) -> Result<Option<Answer>> {
    let Some(position) = ledger.position_at(round) else {
        return Ok(None);
    };
    // No row has an empty key.
    let (since, last) = progress.cloned().unwrap_or((position, Bytes::new()));
    let Some(effects) = effects(view, ledger, storage, (since, round), |row| *row <= last)? else {
        return Ok(None);
    };
    let changed = effects.iter().flat_map(|effects| &effects.rows);
    let sizes = changed.map(|(row, value)| row.len() + value.as_ref().map_or(0, Bytes::len));
    let rows = if sizes.sum::<usize>() > MAX_CHANGES_BYTES {
        Rows {
            rows: Vec::new(),
            has_more: true,
        }
    } else {
        let catalog = view.catalog()?;
        let spans = rows::live_spans(&catalog).map(|span| match &span.start {
            Bound::Included(start) if *start > last => span,
            _ => span.after(last.clone()),
        });
        page(spans.flat_map(|span| view.range(&span)), MAX_PAGE_ROWS)?
    };
    Ok(Some(Answer::Copy(position, effects, rows)))
}
