//! Questions about the committed state, and the statement that a node signs to vouch for an answer.
//!
//! An answer is a function of the question and of one round's state, so honest nodes give the same
//! bytes for the same round. Clients' reads, outcomes and watches all go this way, and so does
//! everything that a member takes from others without counting the votes itself.

use bytes::Bytes;
use quorate_engine::Result;
use serde::{Deserialize, Serialize};

use super::batch::Position;
use super::ledger::{Effects, Ledger, OUTCOME_GRACE_ROUNDS, View, rows};
use super::submission::{Read, SubmissionId, Verdict, split_stored};
use crate::codec::encode;
use crate::identity::{PublicKey, SecretKey, Signature};
use crate::ids::{Digest, KeyEpoch, KeyspaceId};
use crate::runtime::{MAX_KEY_BYTES, Span, Storage};

const DOMAIN: &str = "voting answer";
/// A page ends with the row that takes it past either limit.
const PAGE_BYTES: usize = 1 << 20;
const PAGE_ROWS: usize = 8192;
/// A part of a copy has no new rows if the changes to its old ones are larger than this.
const CHANGES_BYTES: usize = 48 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub subject: Subject,
    /// A nonce, if the answer must come after a barrier that names this very query.
    pub fresh: Option<[u8; 16]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// Nothing but the round of the answer.
    Round,
    Outcome(SubmissionId),
    Value(KeyspaceId, Bytes),
    Rows(KeyspaceId, Span, usize),
    Confirms(Vec<Read>),
    /// What the rounds after this one did to the keys with a prefix.
    Events(KeyspaceId, Bytes, u64),
    /// The oldest key that sealed any of the first rows of the span.
    OldestKey(KeyspaceId, Span),
    /// What the rounds since this position did.
    Effects(Position),
    /// The next part of a copy that has the rows up to this one, as they were at this position.
    Copy(Option<(Position, Bytes)>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Round,
    Outcome(Fate),
    Value(Option<Bytes>),
    Rows(Rows),
    Confirms(bool),
    Events(Vec<(Bytes, Option<Bytes>)>),
    /// Also the last key looked at, if there may be more.
    OldestKey(Option<KeyEpoch>, Option<Bytes>),
    Effects(Vec<Effects>),
    Copy(Position, Vec<Effects>, Rows),
    /// The node cannot look back that far, or was never at that position.
    Gone,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    Pending,
    Decided(Vec<Verdict>),
    /// It never applied, and never will.
    Expired,
    Forgotten,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rows {
    pub rows: Vec<(Bytes, Bytes)>,
    pub has_more: bool,
}

/// That a query had an answer as of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statement(Digest);

impl Statement {
    pub fn new(cluster: Digest, query: Digest, round: u64, answer: &Answer) -> Self {
        Self(Digest::of(&encode(&(cluster, query, round, answer))))
    }

    pub fn sign(self, key: &SecretKey) -> Signature {
        key.sign(DOMAIN, &self.0.0)
    }

    pub fn verify(self, key: &PublicKey, signature: &Signature) -> bool {
        key.verify(DOMAIN, &self.0.0, signature)
    }
}

impl Query {
    pub fn new(subject: Subject) -> Self {
        let fresh = None;
        Self { subject, fresh }
    }

    pub fn digest(&self) -> Digest {
        Digest::of_parts("voting query", &[&encode(self)])
    }
}

impl Subject {
    /// The keyspaces whose contents the answer reveals.
    pub(super) fn keyspaces(&self) -> Vec<KeyspaceId> {
        match self {
            Self::Value(keyspace, _)
            | Self::Rows(keyspace, ..)
            | Self::Events(keyspace, ..)
            | Self::OldestKey(keyspace, _) => vec![*keyspace],
            Self::Confirms(reads) => reads.iter().map(Read::keyspace).collect(),
            Self::Round | Self::Outcome(_) | Self::Effects(_) | Self::Copy(_) => Vec::new(),
        }
    }

    /// The answer as of `round`.
    pub(super) fn answer(&self, ledger: &Ledger, storage: &Storage, round: u64) -> Result<Answer> {
        // A dropped keyspace's rows are swept away without a trace in the history.
        let exists = |keyspace| ledger.catalog().keyspaces.contains_key(keyspace);
        match ledger.view_at(storage, round) {
            Some(view) if self.keyspaces().iter().all(exists) => {
                self.answer_in(&view, ledger, storage, round)
            }
            _ => Ok(Answer::Gone),
        }
    }

    pub(super) fn answer_in(
        &self,
        view: &View,
        ledger: &Ledger,
        storage: &Storage,
        round: u64,
    ) -> Result<Answer> {
        let page_of = |keyspace: &KeyspaceId, span, limit| {
            let mut page = page(view.range(&rows::data_span(*keyspace, span)), limit)?;
            (page.rows.iter_mut()).for_each(|(row, _)| *row = rows::key_of(row));
            Ok::<_, quorate_engine::Error>(page)
        };
        Ok(match self {
            Self::Round => Answer::Round,
            Self::Outcome(id) => Answer::Outcome(fate(view, round, *id)?),
            Self::Value(_, key) if key.len() > MAX_KEY_BYTES => Answer::Value(None),
            Self::Value(keyspace, key) => Answer::Value(view.get(&rows::data(*keyspace, key))?),
            Self::Rows(keyspace, span, limit) => Answer::Rows(page_of(keyspace, span, *limit)?),
            Self::Confirms(reads) => Answer::Confirms(view.confirms(reads)?),
            Self::Events(keyspace, prefix, since) => {
                let prefix = rows::data(*keyspace, prefix);
                let is_wanted = |row: &Bytes| row.starts_with(&prefix);
                let Some(effects) = ledger.effects(storage, (*since, round), is_wanted)? else {
                    return Ok(Answer::Gone);
                };
                let changed = effects.into_iter().flat_map(|effects| effects.rows);
                let events = changed.map(|(row, stored)| (rows::key_of(&row), stored));
                Answer::Events(events.collect())
            }
            Self::OldestKey(keyspace, span) => {
                let Rows { rows, has_more } = page_of(keyspace, span, PAGE_ROWS)?;
                let sealed = rows.iter().filter_map(|(_, stored)| split_stored(stored));
                let last = rows.last().filter(|_| has_more).map(|(key, _)| key.clone());
                Answer::OldestKey(sealed.map(|(epoch, _)| epoch).min(), last)
            }
            Self::Effects(since) => {
                let effects = effects(view, ledger, storage, (*since, round), |_| true)?;
                effects.map_or(Answer::Gone, Answer::Effects)
            }
            Self::Copy(progress) => {
                let part = part_of_copy(view, ledger, storage, round, progress.as_ref())?;
                part.unwrap_or(Answer::Gone)
            }
        })
    }
}

fn fate(view: &View, round: u64, id: SubmissionId) -> Result<Fate> {
    Ok(match view.get(&rows::outcome(id))? {
        Some(verdicts) => Fate::Decided(Storage::decode(&verdicts)?),
        None if round < id.expires => Fate::Pending,
        None if round - id.expires <= OUTCOME_GRACE_ROUNDS => Fate::Expired,
        None => Fate::Forgotten,
    })
}

fn page(rows: impl Iterator<Item = Result<(Bytes, Bytes)>>, limit: usize) -> Result<Rows> {
    let (mut page, mut bytes) = (Rows::default(), 0);
    for row in rows {
        if bytes >= PAGE_BYTES || page.rows.len() >= limit.clamp(1, PAGE_ROWS) {
            page.has_more = true;
            break;
        }
        let (row, value) = row?;
        bytes += row.len() + value.len();
        page.rows.push((row, value));
    }
    Ok(page)
}

/// The effects on the rows that count in `view`, if none of those may have been swept.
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
    let counts = |row: &Bytes| {
        rows::keyspace_of(row).is_none_or(|keyspace| catalog.keyspaces.contains_key(&keyspace))
    };
    let rounds = (since.round, round);
    ledger.effects(storage, rounds, |row| counts(row) && is_wanted(row))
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
    let rows = if sizes.sum::<usize>() > CHANGES_BYTES {
        Rows {
            rows: Vec::new(),
            has_more: true,
        }
    } else {
        let catalog = view.catalog()?;
        let spans = rows::live_spans(&catalog).map(|span| match &span.start {
            std::ops::Bound::Included(start) if *start > last => span,
            _ => span.after(last.clone()),
        });
        page(spans.flat_map(|span| view.range(&span)), PAGE_ROWS)?
    };
    Ok(Some(Answer::Copy(position, effects, rows)))
}
