//! Finding rows that are damaged or short of their part, and taking what the chore brings for them.

use std::ops::Bound;

use bytes::Bytes;
use quorate_engine::Result;

use super::read::Purpose;
use super::replica::Replica;
use super::tables::{Representative, SHORT, unless_damaged, versioned, walk};
use crate::policy::Spread;
use crate::quorum::message::{Latest, PAGE_BYTES, PAGE_ROWS, Target};
use crate::quorum::outcome::Row;
use crate::quorum::part::Part;
use crate::quorum::version::Version;
use crate::runtime::Span;

impl Replica<'_> {
    /// The outer `None` is a row that cannot be read, or that no client signed.
    fn genuine(&mut self, key: &Bytes) -> Result<Option<Option<Representative>>> {
        let own = unless_damaged(self.representative(key))?;
        Ok(own.filter(|own| own.iter().all(|own| self.notary.check_row(key, &own.row))))
    }

    pub fn mend(&mut self, rows: Vec<(Bytes, Latest)>) -> Result<()> {
        for (key, latest) in rows {
            match (self.genuine(&key)?, latest) {
                (None, latest) => {
                    self.space.damage_found += 1;
                    let old = unless_damaged(self.representative(&key))?.flatten();
                    self.replace(&key, old, latest.row().map(|row| (row.clone(), None)));
                }
                (Some(old), Latest::Row(row)) => self.install(&key, old, row, None),
                // Where nodes are trusted, a row that this one has synced can only be lost at the peer.
                (Some(Some(old)), Latest::Collected(version))
                    if old.row.version <= version
                        && (self.notary.is_needed() || old.row.version >= self.marks().synced) =>
                {
                    self.replace(&key, Some(old), None);
                }
                _ => {}
            }
            self.space.suspect_keys.remove(&key);
        }
        Ok(())
    }

    /// Marks as short each row whose part is damaged, or is not the one for this node's slot.
    pub fn examine(&mut self, target: &Target) -> Result<Option<Bytes>> {
        let (rows, truncated) = match target {
            Target::Span { span, limit } => self.page(span, *limit, Purpose::Scrub)?,
            Target::Keys(keys) => {
                let mut rows = Vec::new();
                for key in keys {
                    rows.extend(self.genuine(key)?.flatten().map(|own| (key.clone(), own)));
                }
                (rows, false)
            }
        };
        let through = rows
            .last()
            .filter(|_| truncated)
            .map(|(key, _)| key.clone());
        for (key, mut own) in rows {
            if !self.notary.check_row(&key, &own.row) {
                self.space.suspect(&key);
            }
            let (Some(content), Some(stored)) = (own.row.content, &own.part) else {
                continue;
            };
            let part = stored.load(self.storage, self.entry.id)?;
            let row = own.row.clone();
            if !part.is_some_and(|part| part.is_sound(self.entry.policy.layout(), &content)) {
                self.space.damage_found += 1;
                self.replace(&key, Some(own), Some((row, None)));
            } else if (own.short, own.due) != self.needs(&row, Some(stored)) {
                let part = own.part.take();
                self.replace(&key, Some(own), Some((row, part)));
            }
        }
        Ok(through)
    }

    pub fn oldest_short(&self) -> Result<Option<Version>> {
        if self.space.ledger.short_rows == 0 {
            return Ok(None);
        }
        let first = walk(self.storage, SHORT, self.entry.id, &Span::ALL)
            .next()
            .transpose()?;
        first.map(|(key, _)| Ok(versioned(&key)?.0)).transpose()
    }

    pub fn shortages(&mut self, after: Option<(Version, Bytes)>) -> Result<Vec<(Bytes, Row)>> {
        let start =
            after.map(|(version, key)| Bytes::from([&version.to_bytes()[..], &key].concat()));
        let start = start.map_or(Bound::Unbounded, Bound::Excluded);
        let listed = walk(
            self.storage,
            SHORT,
            self.entry.id,
            &Span { start, ..Span::ALL },
        );
        let listed: Vec<_> = listed.take(PAGE_ROWS).collect::<Result<_>>()?;
        let (mut rows, mut size_bytes) = (Vec::new(), 0);
        for (listing, _) in listed {
            let (version, key) = versioned(&listing)?;
            match unless_damaged(self.representative(&key))?.flatten() {
                Some(own) if own.short && own.row.version == version => {
                    size_bytes +=
                        key.len() + own.row.content.map_or(0, |content| content.len as usize);
                    rows.push((key, own.row));
                }
                // What is left of a row that was damaged.
                _ => {
                    self.storage.remove(SHORT, &self.place(&[&listing]));
                    self.ledger().short_rows = self.space.ledger.short_rows.saturating_sub(1);
                }
            }
            if size_bytes >= PAGE_BYTES {
                break;
            }
        }
        Ok(rows)
    }

    pub fn fill(&mut self, values: Vec<(Bytes, Version, Bytes)>) -> Result<()> {
        for (key, version, value) in values {
            let own = unless_damaged(self.representative(&key))?.flatten();
            let Some(own) = own.filter(|own| own.row.version == version) else {
                continue;
            };
            let part = match self.slot().filter(|_| !self.must_relay(version)) {
                Some(slot) => Part::cut(&self.entry.policy, slot, &value),
                None => Part::whole(value),
            };
            let new = (own.row.clone(), Some(self.store(part)));
            self.replace(&key, Some(own), Some(new));
        }
        Ok(())
    }

    /// Whether some read quorum may have this node as its only source of the version.
    fn must_relay(&self, version: Version) -> bool {
        // A move ends only when every new node has its piece of all that came before.
        let arrives_with_move = self.entry.moving_to.as_ref().is_some_and(|to| {
            version < Version::first_of(to.since) && !self.entry.nodes.contains(&self.id)
        });
        self.entry.policy.spread() == Spread::Relayed
            && version >= self.marks().floor
            && !arrives_with_move
    }
}
