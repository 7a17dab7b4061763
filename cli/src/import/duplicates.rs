//! Counts repeated keys in fixed memory: their hashes are sorted in runs on disk, then merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

/// A run of this many occurrences is 24 MiB. Each run holds one file open, so a billion keys need
/// about a thousand files.
const RUN_LENGTH: usize = 1 << 20;

/// Two halves of a key's hash, then the number of its record, from 0.
type Occurrence = [u64; 3];
type Run = Box<dyn Iterator<Item = io::Result<Occurrence>>>;

pub(crate) struct Duplicates {
    hashers: [RandomState; 2],
    run_length: usize,
    recent: Vec<Occurrence>,
    runs: Vec<Run>,
}

/// The records that a later one overwrites.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Repeats {
    pub count: u64,
    /// The number of the first record that repeats a key.
    pub first_record: u64,
}

impl Duplicates {
    pub(crate) fn new() -> Self {
        Self {
            hashers: [RandomState::new(), RandomState::new()],
            run_length: RUN_LENGTH,
            recent: Vec::new(),
            runs: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, key: &[u8], record: u64) -> io::Result<()> {
        let [high, low] = self.hashers.each_ref().map(|hasher| hasher.hash_one(key));
        self.recent.push([high, low, record]);
        if self.recent.len() == self.run_length {
            self.spill()?;
        }
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        self.recent.sort_unstable();
        let mut writer = BufWriter::new(tempfile::tempfile()?);
        for number in self.recent.drain(..).flatten() {
            writer.write_all(&number.to_le_bytes())?;
        }
        let mut file = writer.into_inner()?;
        file.rewind()?;
        let mut reader = BufReader::new(file);
        let run = (0..self.run_length).map(move |_| read_occurrence(&mut reader));
        self.runs.push(Box::new(run));
        Ok(())
    }

    pub(crate) fn finish(mut self) -> io::Result<Option<Repeats>> {
        self.recent.sort_unstable();
        self.runs.push(Box::new(self.recent.into_iter().map(Ok)));
        let mut heads = BinaryHeap::new();
        for (index, run) in self.runs.iter_mut().enumerate() {
            heads.extend(run.next().transpose()?.map(|head| Reverse((head, index))));
        }
        let (mut count, mut first_record, mut previous) = (0, u64::MAX, None);
        while let Some(Reverse(([high, low, record], index))) = heads.pop() {
            if previous.replace([high, low]) == Some([high, low]) {
                count += 1;
                first_record = first_record.min(record);
            }
            let next = self.runs[index].next().transpose()?;
            heads.extend(next.map(|head| Reverse((head, index))));
        }
        Ok((count > 0).then_some(Repeats {
            count,
            first_record,
        }))
    }
}

fn read_occurrence(reader: &mut BufReader<File>) -> io::Result<Occurrence> {
    let mut bytes = [[0; 8]; 3];
    reader.read_exact(bytes.as_flattened_mut())?;
    Ok(bytes.map(u64::from_le_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repeats(keys: impl IntoIterator<Item = u32>) -> Option<Repeats> {
        let mut duplicates = Duplicates {
            run_length: 7,
            ..Duplicates::new()
        };
        for (key, record) in keys.into_iter().zip(0..) {
            duplicates.add(&key.to_be_bytes(), record).unwrap();
        }
        duplicates.finish().unwrap()
    }

    #[test]
    fn repeats_are_found_across_runs() {
        assert_eq!(repeats(0..100), None);
        let expected = Repeats {
            count: 3,
            first_record: 100,
        };
        assert_eq!(repeats((0..100).chain([40, 2, 40])), Some(expected));
    }
}
