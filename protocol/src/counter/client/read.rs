//! Reads the first counters of a span from a read quorum.
//!
//! Nodes' pages end at different keys, so a result reaches only as far as all of them do. A node
//! whose first counter does not fit on a page is asked for more, until that counter is complete.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;

use crate::catalog::KeyspaceEntry;
use crate::counter::merged::MergedCounter;
use crate::counter::message::{CounterRecords, Read, RecordPosition, RecordRange, span_of};
use crate::counter::record::Generation;
use crate::identity::Root;
use crate::ids::NodeId;
use crate::policy::CheckedPolicy;
use crate::runtime::{Operation, Refusal, Span};

/// Counters with every addition that was acknowledged before the read began.
pub(super) struct QuorumRead {
    pub(super) entry: Arc<KeyspaceEntry>,
    /// In the span's direction.
    pub(super) counters: Vec<(Bytes, MergedCounter)>,
    pub(super) rest: Option<Span>,
    /// A read quorum had closed every generation below this.
    pub(super) closed: Generation,
}

/// Makes one attempt, which gives `None` if no quorum answered. After a quorum has, it waits up to
/// `straggler_wait` for each further node.
pub(super) async fn read_quorum(
    operation: &Operation,
    range: &RecordRange,
    straggler_wait: Duration,
) -> Result<Option<QuorumRead>> {
    let (entry, catalog) = (operation.entry()?, operation.catalog());
    let credential = operation.link().credential();
    let read = |range| Read {
        keyspace: entry.id,
        range,
        unless: None,
    };
    let mut fanout = operation.fanout();
    fanout.send_all(entry.joint_quorum().members(&catalog), read(range.clone()));
    let mut pages = MergedPages::new(&entry, &credential.root, &range.span);
    loop {
        let answer = match pages.has_quorum() {
            false => fanout.next_answer().await,
            true if straggler_wait.is_zero() => None,
            true => fanout.answer_within(straggler_wait).await,
        };
        let Some((node, answer)) = answer else { break };
        let Ok(Some(page)) = answer else { continue };
        let (keys, is_genuine) = pages.merge(page.counters);
        if !is_genuine && let Some(member) = catalog.members.get(&node) {
            let (node, name) = (&member.name, &entry.name);
            tracing::warn!("{node} served forged counters of keyspace {name}");
        }
        match pages.advance(node, page.closed, &keys, page.last) {
            NextPage::NotNeeded => {}
            NextPage::After(last) => {
                let counter = RecordRange::of(Span {
                    reverse: range.span.reverse,
                    ..span_of(&last.0)
                });
                let after = Some(last);
                fanout.send(node, read(RecordRange { after, ..counter }));
            }
            NextPage::Stuck => {
                let why = "served a page that leads nowhere";
                operation.blame(node, Refusal::Damaged(why.into()));
            }
        }
    }
    Ok(pages.finish())
}

/// The pages of one attempt, and how far each node's go.
struct MergedPages<'a> {
    entry: &'a Arc<KeyspaceEntry>,
    root: &'a Root,
    span: &'a Span,
    counters: BTreeMap<Bytes, MergedCounter>,
    /// The nodes that count towards the quorum.
    complete: BTreeMap<NodeId, Extent>,
    /// The nodes that are within their first counter, with the position that each has got to.
    continuing: BTreeMap<NodeId, (Extent, RecordPosition)>,
}

/// What one node's answer vouches for.
struct Extent {
    /// As of its first page. A generation that it closed later may have gained unread subtotals.
    closed: Generation,
    /// The last key that it is complete for, unless it is complete for the whole span.
    through: Option<Bytes>,
}

/// What to ask of a node that has served a page.
enum NextPage {
    NotNeeded,
    After(RecordPosition),
    /// The page neither completed a counter nor got further within one.
    Stuck,
}

impl<'a> MergedPages<'a> {
    fn new(entry: &'a Arc<KeyspaceEntry>, root: &'a Root, span: &'a Span) -> Self {
        Self {
            entry,
            root,
            span,
            counters: BTreeMap::new(),
            complete: BTreeMap::new(),
            continuing: BTreeMap::new(),
        }
    }

    fn has_quorum(&self) -> bool {
        let is_complete = |node| self.complete.contains_key(&node);
        (self.entry.joint_quorum()).reached(CheckedPolicy::read, is_complete)
    }

    /// Returns the page's keys that are known to exist, and whether no record was found forged.
    fn merge(&mut self, counters: CounterRecords) -> (Vec<Bytes>, bool) {
        let (mut keys, mut is_genuine) = (Vec::new(), true);
        for (key, records) in counters {
            if !self.span.contains(&key) {
                continue;
            }
            let counter = self.counters.entry(key.clone()).or_default();
            for record in records {
                is_genuine &= counter.merge(self.entry, self.root, &key, record);
            }
            // Otherwise a liar could hold a scan back with keys that it made up.
            keys.extend((!counter.is_empty()).then_some(key));
        }
        (keys, is_genuine)
    }

    /// Records how far a node has got, with a page that had `keys` and ended at `last`.
    fn advance(
        &mut self,
        node: NodeId,
        closed: Generation,
        keys: &[Bytes],
        last: Option<RecordPosition>,
    ) -> NextPage {
        let through = |key: Option<&Bytes>| Extent {
            closed,
            through: key.cloned(),
        };
        let (extent, unfinished) = match (self.continuing.remove(&node), last, keys) {
            (None, None, _) => (through(None), None),
            (None, Some(_), [.., complete, _]) => (through(Some(complete)), None),
            (None, Some(last), [only]) if *only == last.0 => (through(Some(only)), Some(last)),
            (Some((extent, _)), None, _) => (extent, None),
            (Some((extent, before)), Some(last), _) if self.follows(&before, &last) => {
                (extent, Some(last))
            }
            _ => return NextPage::Stuck,
        };
        let Some(last) = unfinished else {
            self.complete.insert(node, extent);
            return NextPage::NotNeeded;
        };
        self.continuing.insert(node, (extent, last.clone()));
        NextPage::After(last)
    }

    /// Whether `last` is further along than `before`, within the same counter.
    fn follows(&self, before: &RecordPosition, last: &RecordPosition) -> bool {
        before.0 == last.0 && before != last && (before < last) != self.span.reverse
    }

    /// `None` without a read quorum on every side.
    fn finish(self) -> Option<QuorumRead> {
        let Self { entry, span, .. } = self;
        let closed_on_each_side = entry.joint_quorum().sides().map(|side| {
            let closed = side.ranked(&self.complete, |extent| extent.closed);
            closed.into_iter().nth_back(side.policy.read() - 1)
        });
        let closed = closed_on_each_side.min()??;
        let ends = (self.complete.into_values()).filter_map(|extent| extent.through);
        let end = if span.reverse { ends.max() } else { ends.min() };
        let covered = end.clone().map_or(span.clone(), |end| span.through(end));
        let mut counters: Vec<_> = (self.counters.into_iter())
            .filter(|(key, counter)| !counter.is_empty() && covered.contains(key))
            .collect();
        if span.reverse {
            counters.reverse();
        }
        let rest = end.map(|end| span.after(end));
        Some(QuorumRead {
            entry: Arc::clone(entry),
            counters,
            rest: rest.filter(|rest| !rest.is_empty()),
            closed,
        })
    }
}
