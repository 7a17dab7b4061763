//! Reads the intact records of a damaged log, skipping the rest.

use std::path::Path;

use crate::disk::{Access, Disk};
use crate::frame::records;
use crate::head::{Head, segment_path, segments_in};
use crate::reader::Reader;
use crate::recovery::SegmentEnd;
use crate::{Error, Result};

/// Passes each readable record past position `after` to `apply`, in order, and returns the damage
/// that it stepped over. A torn tail is dropped, as in recovery.
pub fn salvage(
    disk: &Disk,
    folder: &Path,
    after: u64,
    mut apply: impl FnMut(u64, &[u8]),
) -> Vec<Error> {
    let mut damage = Vec::new();
    let head = Head::read(disk, folder).map_err(|error| damage.push(error));
    let (salt, synced, segments) = match head {
        Ok(head) => (Some(head.salt), head.synced, head.segments),
        Err(()) => (None, 0, segments_in(disk, folder).unwrap_or_default()),
    };
    if let Some(first) = segments.first().filter(|&&first| first > after + 1) {
        let what = format!("the log starts at record {first}, but the store ends at {after}");
        damage.push(Error::damaged(&Head::path(folder), None, what));
    }
    for (index, &first) in segments.iter().enumerate() {
        let following = segments.get(index + 1).copied();
        if following.is_some_and(|following| following <= after + 1) {
            continue;
        }
        let mut apply = |position, record: &[u8]| {
            if position > after {
                apply(position, record);
            }
        };
        let read = (disk.open_expected(&segment_path(folder, first), Access::Read))
            .and_then(|file| Reader::new(file, salt))
            .and_then(|mut reader| {
                let segment_end = SegmentEnd {
                    next: first,
                    following,
                    synced,
                    size: reader.size,
                    durable_size: 0,
                };
                salvage_segment(&mut reader, segment_end, &mut apply, &mut damage)
            });
        damage.extend(read.err());
    }
    damage
}

fn salvage_segment(
    reader: &mut Reader,
    mut segment_end: SegmentEnd,
    apply: &mut impl FnMut(u64, &[u8]),
    damage: &mut Vec<Error>,
) -> Result<()> {
    let path = reader.file.path().to_owned();
    let mut frames = Vec::new();
    let mut offset = 0;
    while let Some((found, header)) = reader.find_header(offset)? {
        reader.salt = Some(header.salt);
        segment_end.synced = segment_end.synced.max(header.synced);
        frames.push(found);
        offset = found.saturating_add(header.frame_bytes());
    }

    let mut end = 0;
    for offset in frames {
        let Some((header, payload)) = reader.frame(offset)? else {
            continue;
        };
        if header.first < segment_end.next {
            continue;
        }
        if header.first > segment_end.next {
            if segment_end.damage().is_none() {
                break;
            }
            let (first, last) = (segment_end.next, header.first - 1);
            let what = format!("records {first} to {last} are unreadable");
            damage.push(Error::damaged(&path, Some(end), what));
        }
        (header.first..)
            .zip(records(payload))
            .for_each(|(position, record)| apply(position, record));
        segment_end.next = header.next();
        segment_end.durable_size = segment_end.durable_size.max(header.durable_size);
        end = offset + header.frame_bytes();
    }
    let what = segment_end.damage();
    damage.extend(what.map(|what| Error::damaged(&path, Some(end), what)));
    Ok(())
}
