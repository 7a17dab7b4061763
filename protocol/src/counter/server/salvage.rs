//! Reads totals straight from the disks of stopped nodes.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_engine::Result;

use super::page::read_page;
use crate::catalog::KeyspaceEntry;
use crate::counter::merged::MergedCounter;
use crate::counter::message::{RecordPage, RecordRange, span_of};
use crate::counter::record::Generation;
use crate::identity::Root;
use crate::ids::NodeId;
use crate::runtime::{Span, Storage};
use crate::secrecy::Cipher;

/// Visits every counter in order, with the total that the records on `disks` make.
pub fn salvage(
    (entry, root, cipher): (&KeyspaceEntry, &Root, &Cipher),
    disks: &[(NodeId, &Storage)],
    visit: &mut dyn FnMut(Bytes, Result<i128>) -> Result<()>,
) -> Result<()> {
    let read =
        |storage, range: &RecordRange| read_page(storage, entry.id, range, Generation::default());
    let mut rest = RecordRange {
        limit: 1,
        ..RecordRange::of(Span::ALL)
    };
    loop {
        let mut firsts = BTreeMap::new();
        for (_, storage) in disks {
            firsts.extend(read(storage, &rest)?.counters);
        }
        let Some((key, _)) = firsts.pop_first() else {
            return Ok(());
        };
        let mut counter = MergedCounter::default();
        for (_, storage) in disks {
            let mut unread = Some(RecordRange::of(span_of(&key)));
            while let Some(range) = unread {
                let RecordPage { counters, last, .. } = read(storage, &range)?;
                for record in counters.into_iter().flat_map(|(_, records)| records) {
                    counter.merge(entry, root, &key, record);
                }
                unread = last.map(|last| RecordRange {
                    after: Some(last),
                    ..range
                });
            }
        }
        if !counter.is_empty() {
            visit(key.clone(), counter.total(&key, cipher))?;
        }
        rest.span = rest.span.after(key);
    }
}
