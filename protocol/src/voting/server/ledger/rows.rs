//! The keys of the committed state. It is one ordered map, so one mechanism can copy all of it.
//!
//! ```text
//! 0                                the catalog
//! 1                                for each member, its last batch that won
//! 2  expiry (8)    digest (32)     a submission's verdicts
//! 3  keyspace (4)  key             a stored value
//! ```

use std::ops::Bound;

use bytes::Bytes;

use crate::catalog::Catalog;
use crate::ids::{Digest, KeyspaceId};
use crate::runtime::Span;
use crate::voting::submission::SubmissionId;

pub(crate) const CATALOG: &[u8] = &[0];
pub(crate) const LAST_WINNERS: &[u8] = &[1];
const OUTCOME: u8 = 2;
const DATA: u8 = 3;
const DATA_PREFIX_BYTES: usize = 5;

pub(crate) fn outcome(id: SubmissionId) -> Bytes {
    let parts = [&[OUTCOME][..], &id.expires.to_be_bytes(), &id.digest.0];
    parts.concat().into()
}

pub(crate) fn outcome_id(row: &[u8]) -> Option<SubmissionId> {
    let (expires, digest) = row.strip_prefix(&[OUTCOME])?.split_first_chunk()?;
    Some(SubmissionId {
        expires: u64::from_be_bytes(*expires),
        digest: Digest(digest.try_into().ok()?),
    })
}

/// The outcomes of submissions that expire from round `first` until before round `end`.
pub(crate) fn outcomes(first: u64, end: u64) -> Span {
    let row = |round: u64| [&[OUTCOME][..], &round.to_be_bytes()].concat().into();
    between(row(first), row(end))
}

pub(crate) fn data(keyspace: KeyspaceId, key: &[u8]) -> Bytes {
    [&[DATA][..], &keyspace.0.to_be_bytes(), key]
        .concat()
        .into()
}

pub(crate) fn keyspace_of(row: &[u8]) -> Option<KeyspaceId> {
    let id = row.strip_prefix(&[DATA])?.first_chunk()?;
    Some(KeyspaceId(u32::from_be_bytes(*id)))
}

/// The user's key in a row of data.
pub(crate) fn key_of(row: &Bytes) -> Bytes {
    row.slice(DATA_PREFIX_BYTES..)
}

/// The rows that hold `span` of a keyspace.
pub(crate) fn data_span(keyspace: KeyspaceId, span: &Span) -> Span {
    span.under(&data(keyspace, &[]))
}

pub(crate) fn voting_keyspaces(catalog: &Catalog) -> impl Iterator<Item = KeyspaceId> {
    let entries = catalog.keyspaces.values();
    entries
        .filter(|entry| entry.is_voting())
        .map(|entry| entry.id)
}

/// The spans of the live rows, in order. Those of dropped keyspaces wait to be swept.
pub(crate) fn live_spans(catalog: &Catalog) -> impl Iterator<Item = Span> {
    let head = between(Bytes::new(), Bytes::from_static(&[DATA]));
    let keyspaces = voting_keyspaces(catalog).map(|id| data_span(id, &Span::ALL));
    [head].into_iter().chain(keyspaces)
}

/// Where dropped keyspaces may have left rows. No later keyspace will have any there.
pub(crate) fn dead_spans(catalog: &Catalog) -> Vec<Span> {
    let mut spans = Vec::new();
    let mut first = KeyspaceId(1);
    for id in catalog
        .keyspaces
        .keys()
        .copied()
        .chain([catalog.next_keyspace()])
    {
        if first < id {
            spans.push(between(data(first, &[]), data(id, &[])));
        }
        first = id.next();
    }
    spans
}

fn between(start: Bytes, end: Bytes) -> Span {
    Span {
        start: Bound::Included(start),
        end: Bound::Excluded(end),
        reverse: false,
    }
}
