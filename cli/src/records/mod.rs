//! Reads keys and values from CSV, TSV and JSON Lines files, as people save them.
//!
//! A file gives the records that its author meant or a [`Problem`] that names the line; whatever
//! had to be inferred is reported in a note. Memory is bounded by the largest record. This module
//! knows nothing of databases and uses nothing else of this crate, so it is fuzzed by itself.

mod columns;
mod encoding;
mod json;
mod layout;
mod rows;
mod table;
mod text;

use std::fmt;
use std::io::{self, Read, Seek};

use encoding_rs::Encoding;

use self::text::Text;

/// How much of the start of a file is looked at to infer its format and layout.
const SAMPLE_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Csv,
    Tsv,
    Jsonl,
}

/// What the user said about a file. The rest is inferred.
#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub format: Option<Format>,
    /// What the file's name suggests. The contents override it.
    pub named_format: Option<Format>,
    pub encoding: Option<&'static Encoding>,
    pub key: Option<String>,
    pub value: Option<String>,
    pub delimiter: Option<u8>,
    pub no_header: bool,
    pub no_quotes: bool,
    /// Lines above the header. When given, no title is looked for.
    pub skip_lines: Option<u64>,
    /// The most text that one record may take up.
    pub record_limit_bytes: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Record {
    /// Where the record starts, counted from 1.
    pub line: u64,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

#[derive(Debug)]
pub(crate) enum Problem {
    /// The contents are malformed or ambiguous.
    Content {
        line: u64,
        cause: String,
    },
    Io(io::Error),
}

impl Problem {
    pub(crate) fn at(line: u64, cause: impl Into<String>) -> Self {
        let cause = cause.into();
        Self::Content { line, cause }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Content { line, cause } => write!(formatter, "line {line}: {cause}"),
            Self::Io(error) => error.fmt(formatter),
        }
    }
}

/// The records of one file, in its order.
pub(crate) struct Records<R> {
    text: Text<R>,
    reader: Reader,
    notes: Vec<String>,
}

enum Reader {
    Table(table::Table),
    Json(json::Objects),
    Empty,
}

impl<R: Read + Seek> Records<R> {
    pub(crate) fn open(mut input: R, options: &Options) -> Result<Self, Problem> {
        let mut notes = Vec::new();
        let encoding = encoding::detect(&mut input, options.encoding, &mut notes)?;
        let mut text = Text::new(input, encoding);
        text.skip_lines(options.skip_lines.unwrap_or(0))?;
        let reader = if is_json(text.sample(SAMPLE_BYTES)?, options) {
            Reader::Json(json::Objects::new(options))
        } else {
            table::Table::open(&mut text, options, &mut notes)?.map_or(Reader::Empty, Reader::Table)
        };
        Ok(Self {
            text,
            reader,
            notes,
        })
    }

    pub(crate) fn read(&mut self) -> Result<Option<Record>, Problem> {
        match &mut self.reader {
            Reader::Table(table) => table.read(&mut self.text, &mut self.notes),
            Reader::Json(objects) => objects.read(&mut self.text, &mut self.notes),
            Reader::Empty => Ok(None),
        }
    }

    /// What was inferred, skipped or odd so far: a few lines at most.
    pub(crate) fn notes(&self) -> &[String] {
        &self.notes
    }
}

fn is_json(sample: &[u8], options: &Options) -> bool {
    if let Some(format) = options.format {
        return format == Format::Jsonl;
    }
    if options.delimiter.is_some() {
        return false;
    }
    let mut marks = sample.iter().filter(|byte| !byte.is_ascii_whitespace());
    // A table may well start with a brace, as in a Windows GUID, but hardly with these.
    let opens_object = matches!(
        (marks.next(), marks.next()),
        (Some(b'{'), Some(b'"')) | (Some(b'['), Some(b'{'))
    );
    opens_object || options.named_format == Some(Format::Jsonl)
}

/// The start of some text from the file, quoted and safe to print.
fn quote(text: &str) -> String {
    let start: String = text.chars().take(60).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("{start:?}{more}")
}
