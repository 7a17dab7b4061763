//! A replica's representatives: the newest committed row of each key, with its part.
//!
//! A representative's two flags say which indexes list it. They are set whenever it is written.

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::damage::Damage;
use super::index::RowIndex;
use super::parts::Parts;
use crate::quorum::message::{PAGE_BYTES, PAGE_ROWS};
use crate::quorum::outcome::Row;
use crate::quorum::part::{Part, Shape};
use crate::quorum::server::scope::Scope;
use crate::quorum::server::tables::{
    GC_QUEUE, MISSING_PARTS, ROWS, ReplicaMeta, Representative, StoredPart, join_version,
    unless_damaged, versions_between,
};
use crate::quorum::version::Version;
use crate::runtime::{Span, Storage};

pub(crate) struct Rows {
    pub(crate) damage: Damage,
    highest: Version,
    missing_parts: RowIndex,
    gc_queue: RowIndex,
    /// The queue has nothing below this. Starting here spares a walk over removed entries.
    gc_from: Version,
    net: NetCounts,
}

/// Rows written less rows removed since the replica was opened, by what the rows themselves say.
#[derive(Default)]
struct NetCounts {
    part_bytes: i64,
    lacking_part: i64,
    awaiting_gc: i64,
}

/// Rows in a span's order.
pub(crate) struct RowPage {
    pub(crate) rows: Vec<(Bytes, Representative)>,
    /// The last key, if the span has more.
    pub(crate) through: Option<Bytes>,
}

/// What a page of rows is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Read,
    /// Values do not count towards the page's size.
    Summary,
    /// A row that cannot be decoded is passed over.
    Scrub,
}

impl Default for Rows {
    fn default() -> Self {
        Self::open(&ReplicaMeta::default())
    }
}

impl Rows {
    pub(super) fn open(meta: &ReplicaMeta) -> Self {
        Self {
            damage: Damage::default(),
            highest: meta.highest_row,
            missing_parts: RowIndex::open(MISSING_PARTS, meta.rows_lacking_part),
            gc_queue: RowIndex::open(GC_QUEUE, meta.rows_awaiting_gc),
            gc_from: Version::ZERO,
            net: NetCounts::default(),
        }
    }

    pub(super) fn save_to(&self, meta: &mut ReplicaMeta) {
        meta.highest_row = self.highest;
        meta.rows_lacking_part = self.lacking_part();
        meta.rows_awaiting_gc = self.awaiting_gc();
    }

    pub(super) fn lacking_part(&self) -> u64 {
        self.missing_parts.len()
    }

    pub(super) fn awaiting_gc(&self) -> u64 {
        self.gc_queue.len()
    }

    pub(super) fn net_part_bytes(&self) -> i64 {
        self.net.part_bytes
    }

    pub(super) fn counts_add_up(&self) -> bool {
        self.net.lacking_part == self.missing_parts.net_rows()
            && self.net.awaiting_gc == self.gc_queue.net_rows()
    }

    /// A row that cannot be read is an error, and is noted for repair.
    pub(crate) fn get(&mut self, scope: &Scope, key: &[u8]) -> Result<Option<Representative>> {
        scope.load(ROWS, key).inspect_err(|error| {
            if error.kind() == ErrorKind::Damaged {
                self.damage.suspect(key);
            }
        })
    }

    /// Like [`get`](Self::get), but a row that cannot be read counts as none.
    pub(crate) fn get_intact(
        &mut self,
        scope: &Scope,
        key: &[u8],
    ) -> Result<Option<Representative>> {
        Ok(unless_damaged(self.get(scope, key))?.flatten())
    }

    /// Whether the key's row is above `version`. A new write is usually above every row, which
    /// takes no lookup.
    pub(crate) fn is_above(&mut self, scope: &Scope, key: &[u8], version: Version) -> Result<bool> {
        Ok(self.highest > version
            && (self.get(scope, key)?).is_some_and(|own| own.row.version > version))
    }

    pub(crate) fn page(
        &mut self,
        scope: &Scope,
        span: &Span,
        limit: usize,
        purpose: Purpose,
    ) -> Result<RowPage> {
        let (mut rows, mut size_bytes) = (Vec::<(Bytes, Representative)>::new(), 0);
        for row in scope.range(ROWS, span) {
            if rows.len() == limit.clamp(1, PAGE_ROWS) || size_bytes >= PAGE_BYTES {
                let through = rows.last().map(|(key, _)| key.clone());
                return Ok(RowPage { rows, through });
            }
            let (key, record) = row?;
            let decoded = Storage::decode(&record).inspect_err(|_| self.damage.suspect(&key));
            let own: Representative = match decoded {
                Err(_) if purpose == Purpose::Scrub => continue,
                own => own?,
            };
            size_bytes += key.len();
            if purpose != Purpose::Summary {
                size_bytes += own.row.value_bytes();
            }
            rows.push((key, own));
        }
        let through = None;
        Ok(RowPage { rows, through })
    }

    /// Records a committed row, unless `old`, which is what the key has now, is at least as good.
    pub(crate) fn install(
        &mut self,
        scope: &mut Scope,
        parts: &mut Parts,
        key: &[u8],
        old: Option<Representative>,
        (row, part): (Row, Option<StoredPart>),
    ) {
        let improves = old.as_ref().is_none_or(|old| {
            old.row.version < row.version
                || old.row.version == row.version && old.part.is_none() && part.is_some()
        });
        if improves {
            self.replace(scope, parts, key, old, Some((row, part)));
        } else {
            parts.release(scope, part);
        }
    }

    /// Puts `new` in the place of `old`, whose part is released.
    pub(crate) fn replace(
        &mut self,
        scope: &mut Scope,
        parts: &mut Parts,
        key: &[u8],
        old: Option<Representative>,
        new: Option<(Row, Option<StoredPart>)>,
    ) {
        if let Some(old) = old {
            self.unlist(scope, key, &old);
            parts.release(scope, old.part);
        }
        match new {
            Some((row, part)) => self.write(scope, key, row, part),
            None => scope.remove(ROWS, key),
        }
    }

    /// Brings a row's flags up to date, if a move has changed which part the node should have.
    pub(crate) fn reindex_if_stale(&mut self, scope: &mut Scope, key: &[u8], own: Representative) {
        if (own.lacks_part, own.awaits_gc) != flags(scope, &own.row, own.part.as_ref()) {
            self.reindex(scope, key, own);
        }
    }

    pub(crate) fn oldest_missing_part(&self, scope: &Scope) -> Result<Option<Version>> {
        if self.lacking_part() == 0 {
            return Ok(None);
        }
        let first = self.missing_parts.first(scope, &Span::ALL, 1)?.pop();
        Ok(first.transpose()?.map(|(version, _)| version))
    }

    /// One page of the rows that lack their part.
    pub(crate) fn list_missing_parts(
        &mut self,
        scope: &mut Scope,
        after: Option<(Version, Bytes)>,
    ) -> Result<Vec<(Bytes, Row)>> {
        let after = after.map(|(version, key)| join_version(version, &key));
        let span = Span::all_after(after.as_ref());
        let (mut rows, mut size_bytes) = (Vec::new(), 0);
        for entry in self.missing_parts.first(scope, &span, PAGE_ROWS)? {
            let (version, key) = entry?;
            match self.get_intact(scope, &key)? {
                Some(own) if own.lacks_part && own.row.version == version => {
                    size_bytes += key.len() + own.row.value_bytes();
                    rows.push((key, own.row));
                }
                _ => self.missing_parts.remove_stale(scope, version, &key),
            }
            if size_bytes >= PAGE_BYTES {
                break;
            }
        }
        Ok(rows)
    }

    /// For up to `limit` rows below `floor`, removes tombstones and cuts whole values down to this
    /// node's piece.
    pub(crate) fn collect_garbage(
        &mut self,
        scope: &mut Scope,
        parts: &mut Parts,
        floor: Version,
        limit: usize,
    ) -> Result<()> {
        if self.gc_from >= floor {
            return Ok(());
        }
        let span = versions_between(self.gc_from, floor);
        let entries = self.gc_queue.first(scope, &span, limit)?;
        let (is_last_page, mut cut_bytes) = (entries.len() < limit, 0);
        for entry in entries {
            let (version, key) = entry?;
            self.gc_from = version;
            if cut_bytes >= PAGE_BYTES {
                return Ok(());
            }
            match self.get_intact(scope, &key)? {
                Some(own) if own.awaits_gc && own.row.version == version => {
                    cut_bytes += self.collect_row(scope, parts, &key, own)?;
                }
                _ => self.gc_queue.remove_stale(scope, version, &key),
            }
        }
        if is_last_page {
            self.gc_from = floor;
        }
        Ok(())
    }

    /// Returns the size of the whole value that it had to read, if any.
    fn collect_row(
        &mut self,
        scope: &mut Scope,
        parts: &mut Parts,
        key: &[u8],
        own: Representative,
    ) -> Result<usize> {
        let Some(content) = own.row.content else {
            self.replace(scope, parts, key, Some(own), None);
            return Ok(0);
        };
        let whole = own.part.as_ref().filter(|part| part.shape == Shape::Whole);
        let Some((whole, slot)) = whole.zip(scope.piece_slot()) else {
            self.reindex(scope, key, own);
            return Ok(0);
        };
        let (policy, size_bytes) = (&scope.entry.policy, whole.size_bytes());
        let whole = scope.load_part(whole)?;
        let whole = whole.filter(|whole| whole.is_sound(policy.layout(), &content));
        if whole.is_none() {
            self.damage.count_record();
        }
        let piece = whole.map(|whole| parts.store(scope, Part::cut(policy, slot, &whole.bytes)));
        let new = (own.row.clone(), piece);
        self.replace(scope, parts, key, Some(own), Some(new));
        Ok(size_bytes)
    }

    fn reindex(&mut self, scope: &mut Scope, key: &[u8], own: Representative) {
        self.unlist(scope, key, &own);
        self.write(scope, key, own.row, own.part);
    }

    fn write(&mut self, scope: &mut Scope, key: &[u8], row: Row, part: Option<StoredPart>) {
        let version = row.version;
        let (lacks_part, awaits_gc) = flags(scope, &row, part.as_ref());
        if lacks_part {
            self.missing_parts.insert(scope, version, key);
        }
        if awaits_gc {
            self.gc_queue.insert(scope, version, key);
            self.gc_from = self.gc_from.min(version);
        }
        let new = Representative {
            row,
            part,
            lacks_part,
            awaits_gc,
        };
        scope.save(ROWS, key, &new);
        self.highest = self.highest.max(version);
        self.net.add(&new, 1);
        scope.meta_changed = true;
    }

    /// Takes a row that is about to be overwritten or removed out of the indexes and counts.
    fn unlist(&mut self, scope: &mut Scope, key: &[u8], old: &Representative) {
        if old.lacks_part {
            self.missing_parts.remove(scope, old.row.version, key);
        }
        if old.awaits_gc {
            self.gc_queue.remove(scope, old.row.version, key);
        }
        self.net.add(old, -1);
        scope.meta_changed = true;
    }
}

impl NetCounts {
    fn add(&mut self, own: &Representative, sign: i64) {
        self.part_bytes += sign * own.part.as_ref().map_or(0, StoredPart::size_bytes) as i64;
        self.lacking_part += sign * i64::from(own.lacks_part);
        self.awaiting_gc += sign * i64::from(own.awaits_gc);
    }
}

/// `lacks_part` and `awaits_gc`, as the keyspace is now.
fn flags(scope: &Scope, row: &Row, part: Option<&StoredPart>) -> (bool, bool) {
    let shape = part.map(|part| &part.shape);
    let mut sides = scope.entry.joint_quorum().sides();
    let is_coded = sides.any(|side| side.policy.pieces_needed() > 1);
    (
        row.content.is_some() && !shape.is_some_and(|shape| shape.serves(scope.piece_slot())),
        row.content.is_none() || shape == Some(&Shape::Whole) && is_coded,
    )
}
