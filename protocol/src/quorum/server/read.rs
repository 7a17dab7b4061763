//! Showing what the node has. Nothing here writes, and damage is left for the repair chore.

use bytes::Bytes;
use quorate_engine::Result;

use super::replica::Replica;
use super::tables::{ROWS, Representative, Stored, walk};
use crate::ids::Digest;
use crate::quorum::message::{PAGE_BYTES, PAGE_ROWS, Summary, Target, View, Want};
use crate::quorum::part::{Part, Shape};
use crate::quorum::version::{Kind, Version};
use crate::runtime::{MAX_VALUE_BYTES, Span, Storage};

/// Rows in a span's order, and whether it has more after them.
pub type RowPage = (Vec<(Bytes, Representative)>, bool);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Read,
    /// Values do not count towards the page's size.
    Summary,
    /// A row that cannot be decoded is passed over.
    Scrub,
}

impl Replica<'_> {
    pub fn read(&mut self, target: &Target, want: Want, about: &[Version]) -> Result<View> {
        let (found, truncated) = match target {
            Target::Keys(keys) => {
                let mut found = Vec::with_capacity(keys.len());
                for key in keys {
                    found.extend(self.representative(key)?.map(|own| (key.clone(), own)));
                }
                (found, false)
            }
            Target::Span { span, limit } => self.page(span, *limit, Purpose::Read)?,
        };
        let mut room_bytes = PAGE_BYTES;
        let mut rows = Vec::with_capacity(found.len());
        for (key, own) in found {
            let part = self.give(&key, own.part, want, &mut room_bytes)?;
            rows.push((key, own.row, part));
        }
        let covered = match (target, rows.last()) {
            (Target::Span { span, limit }, Some((last, ..))) if truncated => &Target::Span {
                span: span.through(last.clone()),
                limit: *limit,
            },
            _ => target,
        };
        let mut intents = Vec::new();
        for pending in self.space.intents.values() {
            let keys = pending
                .holding
                .intent
                .changes
                .iter()
                .map(|change| &change.key);
            let keys: Vec<_> = keys.filter(|key| covered.contains(key)).cloned().collect();
            if !keys.is_empty() {
                intents.push((pending.describe(self.clock), keys));
            }
        }
        let marks = self.marks();
        let mut uncommitted = Vec::new();
        for &version in intents
            .iter()
            .map(|(intent, _)| &intent.version)
            .chain(about)
        {
            if version.kind == Kind::Transaction
                && version >= marks.horizon
                && !self
                    .fate(version)?
                    .is_some_and(|fate| fate.favours_commit())
            {
                uncommitted.push(version);
            }
        }
        Ok(View {
            rows,
            truncated,
            intents,
            uncommitted,
            synced: marks.synced,
            horizon: marks.horizon,
            needs_a_client: self.needs_a_client(),
        })
    }

    pub fn page(&mut self, span: &Span, limit: usize, purpose: Purpose) -> Result<RowPage> {
        let (mut rows, mut size_bytes) = (Vec::new(), 0);
        for row in walk(self.storage, ROWS, self.entry.id, span) {
            if rows.len() == limit.clamp(1, PAGE_ROWS) || size_bytes >= PAGE_BYTES {
                return Ok((rows, true));
            }
            let (key, record) = row?;
            let own: Representative =
                match Storage::decode(&record).inspect_err(|_| self.space.suspect(&key)) {
                    Err(_) if purpose == Purpose::Scrub => continue,
                    own => own?,
                };
            let content = own.row.content.filter(|_| purpose != Purpose::Summary);
            size_bytes += key.len() + content.map_or(0, |content| content.len as usize);
            rows.push((key, own));
        }
        Ok((rows, false))
    }

    pub fn fetch(&mut self, items: &[(Bytes, Version)], want: Want) -> Result<Vec<Option<Part>>> {
        let mut room_bytes = MAX_VALUE_BYTES + 2 * PAGE_BYTES;
        let mut parts = Vec::with_capacity(items.len());
        for (key, version) in items {
            let holding = self
                .space
                .intents
                .get(version)
                .map(|pending| &pending.holding);
            let mut stored =
                holding.and_then(|holding| holding.parts[holding.intent.position(key)?].clone());
            if stored.is_none() {
                let own = self.representative(key)?;
                stored = own
                    .filter(|own| own.row.version == *version)
                    .and_then(|own| own.part);
            }
            parts.push(self.give(key, stored, want, &mut room_bytes)?);
        }
        Ok(parts)
    }

    fn give(
        &mut self,
        key: &[u8],
        stored: Option<Stored>,
        want: Want,
        room_bytes: &mut usize,
    ) -> Result<Option<Part>> {
        let Some(stored) =
            stored.filter(|stored| want != Want::Versions && stored.size_bytes() <= *room_bytes)
        else {
            return Ok(None);
        };
        *room_bytes -= stored.size_bytes();
        let Some(part) = stored.load(self.storage, self.entry.id)? else {
            self.space.suspect(key);
            return Ok(None);
        };
        Ok(Some(match self.slot() {
            Some(slot) if want == Want::Piece && part.shape == Shape::Whole => {
                Part::cut(&self.entry.policy, slot, &part.bytes)
            }
            _ => part,
        }))
    }

    /// Two nodes whose summaries agree have the same keys, and the same versions below `cap`.
    pub fn summarize(&mut self, span: &Span, cap: Version) -> Result<Summary> {
        let (rows, truncated) = self.page(span, PAGE_ROWS, Purpose::Summary)?;
        let mut hasher = blake3::Hasher::new();
        for (key, own) in &rows {
            hasher.update(&own.row.version.min(cap).to_bytes());
            hasher.update(&(key.len() as u64).to_le_bytes()).update(key);
        }
        let intents = self.space.intents.values();
        let changes = intents.flat_map(|pending| &pending.holding.intent.changes);
        let contents = rows.iter().map(|(_, own)| own.row.content);
        let contents = contents
            .chain(changes.map(|change| change.content))
            .flatten();
        Ok(Summary {
            digest: Digest(hasher.finalize().into()),
            oldest_key_epoch: contents.map(|content| content.key_epoch).min(),
            through: rows
                .last()
                .filter(|_| truncated)
                .map(|(key, _)| key.clone()),
        })
    }
}
