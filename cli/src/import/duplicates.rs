//! Counts repeated keys in fixed memory: their hashes are sorted in runs on disk, then merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

/// 24 MiB of them. A run takes one open file, so a thousand files do for a billion keys.
const RUN_SIGHTINGS: usize = 1 << 20;

/// Two halves of a key's hash, then the place of its record.
type Sighting = [u64; 3];
type Run = Box<dyn Iterator<Item = io::Result<Sighting>>>;

pub struct Duplicates {
    hashers: [RandomState; 2],
    run_sightings: usize,
    recent: Vec<Sighting>,
    runs: Vec<Run>,
}

/// The records that a later one overwrites.
#[derive(Debug, PartialEq, Eq)]
pub struct Repeats {
    pub count: u64,
    /// The place of the first record that repeats a key.
    pub first_place: u64,
}

impl Duplicates {
    pub fn new() -> Self {
        Self {
            hashers: [RandomState::new(), RandomState::new()],
            run_sightings: RUN_SIGHTINGS,
            recent: Vec::new(),
            runs: Vec::new(),
        }
    }

    pub fn see(&mut self, key: &[u8], place: u64) -> io::Result<()> {
        let [high, low] = self.hashers.each_ref().map(|hasher| hasher.hash_one(key));
        self.recent.push([high, low, place]);
        if self.recent.len() == self.run_sightings {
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
        let run = (0..self.run_sightings).map(move |_| read_sighting(&mut reader));
        self.runs.push(Box::new(run));
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Option<Repeats>> {
        self.recent.sort_unstable();
        self.runs.push(Box::new(self.recent.into_iter().map(Ok)));
        let mut heads = BinaryHeap::new();
        for (index, run) in self.runs.iter_mut().enumerate() {
            heads.extend(run.next().transpose()?.map(|head| Reverse((head, index))));
        }
        let (mut count, mut first_place, mut previous) = (0, u64::MAX, None);
        while let Some(Reverse(([high, low, place], index))) = heads.pop() {
            if previous.replace([high, low]) == Some([high, low]) {
                count += 1;
                first_place = first_place.min(place);
            }
            let next = self.runs[index].next().transpose()?;
            heads.extend(next.map(|head| Reverse((head, index))));
        }
        Ok((count > 0).then_some(Repeats { count, first_place }))
    }
}

fn read_sighting(reader: &mut BufReader<File>) -> io::Result<Sighting> {
    let mut bytes = [[0; 8]; 3];
    reader.read_exact(bytes.as_flattened_mut())?;
    Ok(bytes.map(u64::from_le_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repeats(keys: impl IntoIterator<Item = u32>) -> Option<Repeats> {
        let mut duplicates = Duplicates {
            run_sightings: 7,
            ..Duplicates::new()
        };
        for (key, place) in keys.into_iter().zip(0..) {
            duplicates.see(&key.to_be_bytes(), place).unwrap();
        }
        duplicates.finish().unwrap()
    }

    #[test]
    fn repeats_are_found_across_runs() {
        assert_eq!(repeats(0..100), None);
        let expected = Repeats {
            count: 3,
            first_place: 100,
        };
        assert_eq!(repeats((0..100).chain([40, 2, 40])), Some(expected));
    }
}
