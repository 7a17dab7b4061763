//! The file `head`, which names the log's segments so that a missing one is noticed.
//!
//! ```text
//! salt (u64) | a synced position (u64) | first position of each segment (u64)...
//! ```
//!
//! It is a checksummed file, replaced atomically.

use std::path::{Path, PathBuf};

use crate::disk::Disk;
use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"QuorHead";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub salt: u32,
    /// The synced watermark when the head was written. After a clean close, this is the log's end.
    pub synced: u64,
    /// The first position of each segment. Ascending, and never empty.
    pub segments: Vec<u64>,
}

impl Head {
    pub(crate) fn path(folder: &Path) -> PathBuf {
        folder.join("head")
    }

    pub(crate) fn read(disk: &Disk, folder: &Path) -> Result<Self> {
        let path = Self::path(folder);
        let bytes = disk.read_checksummed(&path, MAGIC)?;
        let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        match words.collect::<Vec<_>>()[..] {
            [salt, synced, ref segments @ ..]
                if segments.first() >= Some(&1) && segments.is_sorted_by(|a, b| a < b) =>
            {
                Ok(Self {
                    salt: salt as u32,
                    synced,
                    segments: segments.to_vec(),
                })
            }
            _ => Err(Error::damaged(&path, None, "it lists no valid segments")),
        }
    }

    pub(crate) fn write(&self, disk: &Disk, folder: &Path) -> Result<()> {
        debug_assert!(
            !self.segments.is_empty() && self.segments.is_sorted_by(|a, b| a < b),
            "the head lists at least one segment, in ascending order"
        );
        let words = [&[self.salt.into(), self.synced], &self.segments[..]].concat();
        let bytes: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
        disk.write_checksummed(&Self::path(folder), MAGIC, &bytes)
    }

    /// Removes the segments that this head, which must be durable, does not name.
    pub(crate) fn remove_others(&self, disk: &Disk, folder: &Path) -> Result<()> {
        for first in segments_in(disk, folder)? {
            if !self.segments.contains(&first) {
                disk.remove(&segment_path(folder, first))?;
            }
        }
        Ok(())
    }
}

pub(crate) fn segment_path(folder: &Path, first: u64) -> PathBuf {
    folder.join(format!("{first:020}.log"))
}

/// The first position of each segment file in `folder`, ascending.
pub(crate) fn segments_in(disk: &Disk, folder: &Path) -> Result<Vec<u64>> {
    let first = |name: &String| name.strip_suffix(".log")?.parse().ok();
    Ok(disk.list(folder)?.iter().filter_map(first).collect())
}
