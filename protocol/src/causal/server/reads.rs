//! Answers questions about the stored versions. Nothing here changes anything.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::Result;

use super::replica::Replica;
use super::versions::Versions;
use crate::causal::{Batch, KEYS_PER_EPOCH_CHECK, Listing, Oldest, Position, Stamp, tracks_causes};
use crate::ids::Digest;
use crate::runtime::{Span, Storage};

/// A listing ends here, however many of its keys are deleted.
const MAX_ROWS: usize = 1024;
const MAX_LISTED_VERSIONS: usize = 8;
/// A reply takes nothing more once it is this large.
const FULL_BYTES: usize = 2 << 20;

impl Replica {
    pub fn list(
        &self,
        storage: &Storage,
        span: &Span,
        limit: usize,
        contents: bool,
    ) -> Result<Listing> {
        let mut listing = Listing {
            coverage: self.state.coverage.clone(),
            ..Listing::default()
        };
        let store = &self.state.store;
        if let (Bound::Included(start), Bound::Included(end)) = (&span.start, &span.end)
            && start == end
        {
            let row = (start.clone(), store.versions(storage, start)?);
            self.add_row(storage, &mut listing, row, contents)?;
            return Ok(listing);
        }
        let (mut live, mut bytes) = (0, 0);
        for row in store.items(storage, span) {
            let (key, versions) = row?;
            let newest = versions.newest();
            live += usize::from(newest.is_some_and(|kept| !kept.version.deleted));
            bytes += self.add_row(storage, &mut listing, (key.clone(), versions), contents)?;
            if live >= limit || listing.rows.len() == MAX_ROWS || bytes >= FULL_BYTES {
                listing.through = Some(key);
                break;
            }
        }
        Ok(listing)
    }

    pub fn fetch(&self, storage: &Storage, wanted: &[(Bytes, Stamp)]) -> Result<Vec<Batch>> {
        let store = &self.state.store;
        let mut writes = BTreeMap::<Position, BTreeSet<Digest>>::new();
        let mut bytes = 0;
        for (key, stamp) in wanted.iter().take(MAX_ROWS) {
            let versions = store.versions(storage, key)?;
            let later = versions.newest().filter(|it| it.version.stamp > *stamp);
            if let Some(kept) = versions.find(stamp).or(later) {
                let digest = kept.version.stamp.write_digest();
                writes.entry(kept.position).or_default().insert(digest);
                bytes += kept.size_bytes as usize;
            }
            if bytes >= FULL_BYTES {
                break;
            }
        }
        let batch = |(&position, digests): (_, &BTreeSet<Digest>)| {
            store.batch(storage, position, |digest| digests.contains(digest))
        };
        writes.iter().map(batch).collect()
    }

    pub fn oldest_key_epoch(&self, storage: &Storage, span: &Span) -> Result<Oldest> {
        let mut epochs = BTreeSet::new();
        let mut through = None;
        for (index, row) in self.state.store.items(storage, span).enumerate() {
            let (key, versions) = row?;
            let sealed = versions.iter().filter(|kept| !kept.version.deleted);
            epochs.extend(sealed.map(|kept| kept.version.key_epoch));
            if index + 1 == KEYS_PER_EPOCH_CHECK {
                through = Some(key);
                break;
            }
        }
        Ok(Oldest {
            key_epoch: epochs.first().copied(),
            through,
        })
    }

    /// Returns about how many bytes the row and its value take.
    fn add_row(
        &self,
        storage: &Storage,
        listing: &mut Listing,
        (key, versions): (Bytes, Versions),
        contents: bool,
    ) -> Result<usize> {
        let Some(newest) = versions.newest() else {
            return Ok(0);
        };
        let (store, mut bytes) = (&self.state.store, newest.size_bytes as usize);
        if contents {
            let value = store.value(storage, newest)?;
            listing.values.extend(value.map(|it| (key.clone(), it)));
            let id = newest.version.batch;
            if tracks_causes(&self.entry) && !listing.headers.contains_key(&id) {
                let header = store.header(storage, newest.position)?;
                bytes += header.causes.size_bytes();
                listing.headers.insert(id, header);
            }
        }
        let listed = versions.iter().take(MAX_LISTED_VERSIONS);
        let listed = listed.map(|kept| kept.version).collect();
        listing.rows.insert(key, listed);
        Ok(bytes)
    }
}
