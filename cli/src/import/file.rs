//! The two passes over a file: one that checks every record, and one that writes them.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::FileFlags;
use super::duplicates::{Duplicates, Repeats};
use super::loader::{Loader, progress_bar};
use crate::failure::{Failure, Outcome};
use crate::output::{count, excerpt, note};
use crate::records::{self, Format, Problem, Record, Records};
use crate::target::{Limits, Target};

/// The most text that one byte of a key or value can take up, as in `\u0000`.
const ESCAPE_BYTES: usize = 6;

/// A file whose every record is well formed and within the limits.
pub(crate) struct CheckedFile {
    source: Source,
    keys: u64,
}

struct Source {
    name: PathBuf,
    file: File,
    reading: records::Options,
    /// The file's size and modification time when it was opened, to detect a change between passes.
    stamp: (u64, Option<SystemTime>),
}

impl CheckedFile {
    /// The first pass. The path `-` stands for standard input.
    pub(crate) fn check(path: &Path, flags: &FileFlags, limits: Limits) -> Outcome<Self> {
        let reading = records::Options {
            named_format: named_format(path),
            record_limit_bytes: (limits.key_bytes + limits.value_bytes) * ESCAPE_BYTES,
            ..flags.reading()
        };
        let source = Source::open(path, reading)?;
        let (mut records, mut duplicates) = (0, Duplicates::new());
        let notes = source.read_all("checking", |Record { line, key, value }| {
            let too_large = |cause| source.failure(Problem::at(line, cause));
            limits.check(&key, &value).map_err(too_large)?;
            records += 1;
            duplicates
                .add(&key, records - 1)
                .map_err(temporary_file_failure)
        })?;
        for text in notes {
            note(format_args!("{}: {text}", source.name.display()));
        }
        let repeats = duplicates.finish().map_err(temporary_file_failure)?;
        if let Some(repeats) = &repeats {
            source.warn_of(repeats)?;
        }
        let keys = records - repeats.map_or(0, |repeats| repeats.count);
        Ok(Self { source, keys })
    }

    /// How many different keys there are.
    pub(crate) fn keys(&self) -> u64 {
        self.keys
    }

    /// The second pass.
    pub(crate) fn load(&self, target: &Target) -> Outcome {
        self.source.check_unchanged()?;
        let mut loader = Loader::new(target);
        let pushed = self
            .source
            .read_all("writing", |record| loader.push(&record.key, &record.value));
        loader.finish(pushed.and_then(|_| self.source.check_unchanged()))
    }
}

impl Source {
    fn open(path: &Path, reading: records::Options) -> Outcome<Self> {
        let is_standard_input = path == "-";
        let name = if is_standard_input {
            Path::new("standard input")
        } else {
            path
        };
        let failed = |error| Failure::file("read", name, error);
        let file = if is_standard_input {
            spool(io::stdin().lock(), name)?
        } else {
            let file = File::open(path).map_err(failed)?;
            match file.metadata().map_err(failed)? {
                kind if kind.is_file() => file,
                kind if kind.is_dir() => {
                    let name = name.display();
                    let advice = "give a file, or --from-sled for a sled database";
                    return Err(Failure::usage(format!("{name} is a folder; {advice}")));
                }
                _ => spool(file, name)?,
            }
        };
        let stamp = stamp(&file).map_err(failed)?;
        Ok(Self {
            name: name.to_owned(),
            file,
            reading,
            stamp,
        })
    }

    /// Passes every record to `each`, and returns the notes on what had to be inferred.
    fn read_all(
        &self,
        activity: &'static str,
        mut each: impl FnMut(Record) -> Outcome,
    ) -> Outcome<Vec<String>> {
        let failed = |problem| self.failure(problem);
        (&self.file)
            .rewind()
            .map_err(|error| failed(error.into()))?;
        let bar = progress_bar(activity, self.stamp.0);
        let mut records =
            Records::open(bar.wrap_read(&self.file), &self.reading).map_err(failed)?;
        while let Some(record) = records.read().map_err(failed)? {
            each(record)?;
        }
        Ok(records.notes().to_vec())
    }

    fn warn_of(&self, repeats: &Repeats) -> Outcome {
        let failed = |problem| self.failure(problem);
        (&self.file)
            .rewind()
            .map_err(|error| failed(error.into()))?;
        let mut records = Records::open(&self.file, &self.reading).map_err(failed)?;
        for _ in 0..repeats.first_record {
            records.read().map_err(failed)?;
        }
        if let Some(Record { line, key, .. }) = records.read().map_err(failed)? {
            note(format_args!(
                "warning: {} in {}, and the last value wins: line {line} repeats {}",
                count(repeats.count, "duplicate key"),
                self.name.display(),
                excerpt(&key),
            ));
        }
        Ok(())
    }

    fn check_unchanged(&self) -> Outcome {
        if stamp(&self.file).map_err(|error| self.failure(error.into()))? == self.stamp {
            return Ok(());
        }
        Err(Failure::usage(format!(
            "{} changed while it was read",
            self.name.display()
        )))
    }

    fn failure(&self, problem: Problem) -> Failure {
        match problem {
            Problem::Io(error) => Failure::file("read", &self.name, error),
            problem => Failure::usage(format!("{}, {problem}", self.name.display())),
        }
    }
}

fn stamp(file: &File) -> io::Result<(u64, Option<SystemTime>)> {
    let metadata = file.metadata()?;
    Ok((metadata.len(), metadata.modified().ok()))
}

/// A pipe can be read only once, so it is copied to a file.
fn spool(mut input: impl Read, name: &Path) -> Outcome<File> {
    let mut file = tempfile::tempfile().map_err(temporary_file_failure)?;
    let copied = io::copy(&mut input, &mut file);
    copied.map_err(|error| Failure::file("make a temporary copy of", name, error))?;
    Ok(file)
}

fn temporary_file_failure(error: io::Error) -> Failure {
    Failure::file("use a temporary file in", &std::env::temp_dir(), error)
}

fn named_format(path: &Path) -> Option<Format> {
    match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "csv" => Some(Format::Csv),
        "tsv" | "tab" => Some(Format::Tsv),
        "jsonl" | "ndjson" | "json" => Some(Format::Jsonl),
        _ => None,
    }
}
