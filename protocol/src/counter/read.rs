//! Gathers the first counters of a span from a read quorum.
//!
//! Nodes' pages end at different keys, so a result reaches only as far as all of them do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use super::quorums::{members, ranked, reached, sets};
use super::record::Generation;
use super::request::{Page, Position, Request, Rows, only};
use super::tally::Tally;
use crate::catalog::KeyspaceEntry;
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;
use crate::runtime::{Operation, Refusal, Service, Span};

/// Counters with every addition that was acknowledged before the read began.
pub(super) struct Gathered {
    pub entry: Arc<KeyspaceEntry>,
    /// In the span's direction.
    pub counters: Vec<(Bytes, Tally)>,
    pub rest: Option<Span>,
    /// A read quorum had closed every generation below this.
    pub closed: Generation,
}

/// How far one node's answer goes.
struct Reach {
    closed: Generation,
    /// The last key that it is complete for, unless it is complete for the whole span.
    through: Option<Bytes>,
}

/// After a quorum has answered, this waits up to `linger` for each further node.
pub(super) async fn gather(
    operation: &Operation,
    rows: &Rows,
    linger: Duration,
) -> Result<Option<Gathered>> {
    let (entry, catalog) = (operation.entry()?, operation.catalog());
    let credential = operation.link().credential();
    let read = |rows| Request::Read {
        keyspace: entry.id,
        rows,
        unless: None,
    };
    let mut round = operation.round::<Option<Page>>(Service::Counter);
    round.ask_all(members(&catalog, &entry), &read(rows.clone()));
    let mut tallies: BTreeMap<Bytes, Tally> = BTreeMap::new();
    let mut complete: BTreeMap<NodeId, Reach> = BTreeMap::new();
    // The nodes whose first counter did not fit on a page, with the position that they got to.
    let mut continuing: BTreeMap<NodeId, (Reach, Position)> = BTreeMap::new();
    loop {
        let answer = match reached(&entry, CheckedPolicy::read, |node| {
            complete.contains_key(node)
        }) {
            false => round.next_answer().await,
            true if linger.is_zero() => None,
            true => round.answer_within(linger).await,
        };
        let Some((node, answer)) = answer else { break };
        let Ok(Some(Page {
            closed,
            counters,
            last,
        })) = answer
        else {
            continue;
        };
        let mut keys = Vec::new();
        let mut is_genuine = true;
        for (key, records) in counters
            .into_iter()
            .filter(|(key, _)| rows.span.contains(key))
        {
            let tally = tallies.entry(key.clone()).or_default();
            for record in records {
                is_genuine &= tally.absorb(&entry, &credential.root, &key, record);
            }
            // Made-up keys must not hold a scan back.
            keys.extend((!tally.is_empty()).then_some(key));
        }
        if !is_genuine && let Some(member) = catalog.members.get(&node) {
            tracing::warn!(
                "{} served forged counters of keyspace {}",
                member.name,
                entry.name
            );
        }
        let precedes =
            |one: &Position, other: &Position| (one < other) != rows.span.reverse && one != other;
        let (reach, last) = match (continuing.remove(&node), last, &keys[..]) {
            (None, None, _) => (
                Reach {
                    closed,
                    through: None,
                },
                None,
            ),
            (Some((reach, _)), None, _) => (reach, None),
            (None, Some(_), [.., through, _]) => (
                Reach {
                    closed,
                    through: Some(through.clone()),
                },
                None,
            ),
            (None, Some(last), [key]) if *key == last.0 => (
                Reach {
                    closed,
                    through: Some(key.clone()),
                },
                Some(last),
            ),
            (Some((reach, before)), Some(last), _)
                if before.0 == last.0 && precedes(&before, &last) =>
            {
                (reach, Some(last))
            }
            _ => {
                operation.blame(
                    node,
                    Refusal::Damaged("served a page that leads nowhere".into()),
                );
                continue;
            }
        };
        let Some(last) = last else {
            complete.insert(node, reach);
            continue;
        };
        let span = Span {
            reverse: rows.span.reverse,
            ..only(&last.0)
        };
        round.ask(
            node,
            &read(Rows {
                after: Some(last.clone()),
                ..Rows::of(span)
            }),
        );
        continuing.insert(node, (reach, last));
    }
    drop(round);
    Ok(conclude(entry, &rows.span, tallies, &complete))
}

fn conclude(
    entry: Arc<KeyspaceEntry>,
    span: &Span,
    tallies: BTreeMap<Bytes, Tally>,
    complete: &BTreeMap<NodeId, Reach>,
) -> Option<Gathered> {
    let closed_in = |(policy, nodes): (&CheckedPolicy, _)| {
        let closed = ranked(nodes, complete, |reach| reach.closed);
        closed.into_iter().nth_back(policy.read() - 1)
    };
    let closed = sets(&entry).map(closed_in).min()??;
    let ends = complete.values().filter_map(|reach| reach.through.clone());
    let end = if span.reverse { ends.max() } else { ends.min() };
    let covered = end.clone().map_or(span.clone(), |end| span.through(end));
    let counters = tallies
        .into_iter()
        .filter(|(key, tally)| !tally.is_empty() && covered.contains(key));
    let mut counters: Vec<_> = counters.collect();
    if span.reverse {
        counters.reverse();
    }
    let rest = end
        .map(|end| span.after(end))
        .filter(|rest| !rest.is_empty());
    Some(Gathered {
        entry,
        counters,
        rest,
        closed,
    })
}
