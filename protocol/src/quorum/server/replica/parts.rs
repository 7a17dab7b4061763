//! The bytes of a replica's values.
//!
//! Each [`StoredPart`] has one owner, an intent or a row, and is released exactly once. A commit
//! hands it from the intent to the row without copying a blob.

use crate::quorum::part::Part;
use crate::quorum::server::scope::Scope;
use crate::quorum::server::tables::{BLOBS, Body, ReplicaMeta, StoredPart};

/// A part up to this size is stored within its record, and so is written twice.
const MAX_INLINE_BYTES: usize = 512;

#[derive(Default)]
pub(crate) struct Parts {
    blobs_written: u64,
    stored_bytes: u64,
    /// Stored less released since the replica was opened. Unlike the total, a tampered row cannot
    /// put this out of step with the parts' owners.
    net_bytes: i64,
}

impl Parts {
    pub(super) fn open(meta: &ReplicaMeta) -> Self {
        Self {
            blobs_written: meta.blobs_written,
            stored_bytes: meta.stored_bytes,
            net_bytes: 0,
        }
    }

    pub(super) fn save_to(&self, meta: &mut ReplicaMeta) {
        (meta.blobs_written, meta.stored_bytes) = (self.blobs_written, self.stored_bytes);
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.stored_bytes
    }

    pub(super) fn net_bytes(&self) -> i64 {
        self.net_bytes
    }

    /// The caller must give the result to a row or an intent within this step.
    pub(crate) fn store(&mut self, scope: &mut Scope, Part { shape, bytes }: Part) -> StoredPart {
        self.count(scope, bytes.len() as i64);
        if bytes.len() <= MAX_INLINE_BYTES {
            let body = Body::Inline(bytes);
            return StoredPart { shape, body };
        }
        self.blobs_written += 1;
        let number = self.blobs_written;
        let body = Body::Blob {
            number,
            len: bytes.len() as u32,
            checksum: crc32fast::hash(&bytes),
        };
        scope.put(BLOBS, &number.to_be_bytes(), bytes);
        StoredPart { shape, body }
    }

    pub(crate) fn release(&mut self, scope: &mut Scope, part: Option<StoredPart>) {
        let Some(part) = part else { return };
        self.count(scope, -(part.size_bytes() as i64));
        if let Body::Blob { number, .. } = part.body {
            scope.remove(BLOBS, &number.to_be_bytes());
        }
    }

    fn count(&mut self, scope: &mut Scope, change_bytes: i64) {
        self.stored_bytes = self.stored_bytes.saturating_add_signed(change_bytes);
        self.net_bytes += change_bytes;
        scope.meta_changed = true;
    }
}
