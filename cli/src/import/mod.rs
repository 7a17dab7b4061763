//! `import`: loads a file, or a sled database.
//!
//! Everything is read twice: once to check it, and once to write it. So bad input changes nothing,
//! and memory does not grow with the input.

mod duplicates;
mod file;
mod loader;
mod sled;

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use encoding_rs::Encoding;

pub(crate) use self::file::CheckedFile;
use crate::failure::{Failure, Outcome};
use crate::options::Options;
use crate::output::{count, print};
use crate::records::{self, Format};

/// Load a CSV, TSV or JSON Lines file, or a sled database
#[derive(Args)]
#[command(after_help = "\
The whole input is checked first, so bad input changes nothing. Of equal keys, the last wins.

Examples:
  quorate import people.csv --key email --db data
  quorate import UnicodeData.txt --delimiter ';' --no-header --value 2 --db data
  quorate export --db data | quorate import - --cluster cluster/admin.toml
  quorate import --from-sled old-data --db data")]
pub(crate) struct Import {
    /// The file, or - for standard input
    #[arg(required_unless_present = "from_sled")]
    file: Option<PathBuf>,
    #[command(flatten)]
    flags: FileFlags,
    /// Copy every tree of a sled 0.34 database into a keyspace of its name
    #[arg(long, value_name = "DIR", conflicts_with_all = ["file", "FileFlags"])]
    from_sled: Option<PathBuf>,
}

/// How to read a file. What is left out is inferred.
#[derive(Args, Default)]
pub(crate) struct FileFlags {
    /// The kind of file [default: told from its contents]
    #[arg(long)]
    format: Option<FormatName>,
    /// The column of the keys, by name or by number from 1 [default: the first]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
    /// The column of the values [default: the whole row, as a JSON object]
    #[arg(long, value_name = "COLUMN")]
    value: Option<String>,
    /// The character between columns, or "tab" [default: told from the contents]
    #[arg(long, value_name = "C", value_parser = parse_delimiter)]
    delimiter: Option<u8>,
    /// The first row is data; columns are called 1, 2, ..
    #[arg(long)]
    no_header: bool,
    /// Quotation marks are plain text
    #[arg(long)]
    no_quotes: bool,
    /// The number of lines above the header [default: a title is skipped]
    #[arg(long, value_name = "LINES")]
    skip: Option<u64>,
    /// Such as utf-8, utf-16le or windows-1252 [default: told from the contents]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, ValueEnum)]
enum FormatName {
    Csv,
    Tsv,
    #[value(alias = "json", alias = "ndjson")]
    Jsonl,
}

impl Import {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let limits = options.limits()?;
        let path = match (self.file, self.from_sled) {
            (_, Some(folder)) => return sled::import(&folder, options),
            (Some(path), None) => path,
            (None, None) => return Err(Failure::usage("give a file, or --from-sled")),
        };
        let file = CheckedFile::check(&path, &self.flags, limits)?;
        file.load(&options.open_to_write()?)?;
        print(format_args!("imported {}", count(file.keys(), "key")))
    }
}

impl FileFlags {
    fn reading(&self) -> records::Options {
        records::Options {
            format: self.format.map(|name| match name {
                FormatName::Csv => Format::Csv,
                FormatName::Tsv => Format::Tsv,
                FormatName::Jsonl => Format::Jsonl,
            }),
            encoding: self.encoding,
            key: self.key.clone(),
            value: self.value.clone(),
            delimiter: self.delimiter,
            no_header: self.no_header,
            no_quotes: self.no_quotes,
            skip_lines: self.skip,
            ..records::Options::default()
        }
    }
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [b'"' | b'\r' | b'\n'] => Err("a quote or a line end cannot separate columns"),
        &[delimiter] => Ok(delimiter),
        _ => Err("give one ASCII character, or \"tab\""),
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("not a known encoding; try utf-8, utf-16le, windows-1252 or shift_jis")
}
