//! The commands on keys: `put`, `get`, `del`, `cas`, `add` and `scan`.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::ops::Bound;

use clap::Args;
use quorate::Swap;

use crate::failure::{Failure, Outcome, Status};
use crate::options::Options;
use crate::output::{escape, excerpt, note};
use crate::target::KeyRange;

/// Store a value
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Examples:
  quorate put greeting hello --db data
  quorate put logo --db data --keyspace images < logo.png"
)]
pub(crate) struct Put {
    key: OsString,
    /// Without it, standard input is stored
    value: Option<OsString>,
}

impl Put {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let limits = options.limits()?;
        let key = self.key.into_encoded_bytes();
        let value = match self.value {
            Some(value) => value.into_encoded_bytes(),
            None => read_standard_input(limits.value_bytes)?,
        };
        limits.check(&key, &value).map_err(Failure::usage)?;
        options
            .open_to_write()?
            .write(|target| target.insert(&key, &value))
    }
}

/// Stops one byte past the limit, so that endless input is refused too.
fn read_standard_input(limit_bytes: usize) -> Outcome<Vec<u8>> {
    if io::stdin().is_terminal() {
        note("reading the value from standard input; end it with Ctrl-D");
    }
    let mut value = Vec::new();
    let read = io::stdin()
        .take(limit_bytes as u64 + 1)
        .read_to_end(&mut value);
    read.map_err(|error| Failure::file("read", "standard input".as_ref(), error))?;
    Ok(value)
}

/// Print a value, byte for byte
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Examples:
  quorate get greeting --db data
  quorate get logo --db data --keyspace images > logo.png"
)]
pub(crate) struct Get {
    key: OsString,
}

impl Get {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let key = self.key.as_encoded_bytes();
        let target = options.open_to_read()?;
        let found = target.get(key)?;
        target.save_context()?;
        let Some(value) = found else {
            return Err(Failure::new(
                Status::No,
                format!("no such key: {}", excerpt(key)),
            ));
        };
        let mut output = io::stdout().lock();
        output.write_all(&value).map_err(Failure::output)?;
        if output.is_terminal() && !value.ends_with(b"\n") {
            writeln!(output).map_err(Failure::output)?;
        }
        output.flush().map_err(Failure::output)
    }
}

/// Delete a key, if it is there
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Example:\n  quorate del greeting --db data"
)]
pub(crate) struct Del {
    key: OsString,
}

impl Del {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let key = self.key.as_encoded_bytes();
        options.limits()?.check(key, &[]).map_err(Failure::usage)?;
        options.open_to_write()?.write(|target| target.remove(key))
    }
}

/// Store a value only if the key has the expected one (compare and swap)
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Examples:
  quorate cas leader --absent alice --db data
  quorate cas leader --expect alice bob --db data"
)]
pub(crate) struct Cas {
    key: OsString,
    #[command(flatten)]
    expectation: Expectation,
    /// The value to store
    new: OsString,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Expectation {
    /// The value that the key must have
    #[arg(long, value_name = "OLD", allow_hyphen_values = true)]
    expect: Option<OsString>,
    /// The key must not exist
    #[arg(long)]
    absent: bool,
}

impl Cas {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let (key, new) = (self.key.as_encoded_bytes(), self.new.as_encoded_bytes());
        let expected = self.expectation.expect.map(OsString::into_encoded_bytes);
        options.limits()?.check(key, new).map_err(Failure::usage)?;
        let swap = options
            .open_to_write()?
            .compare_and_swap(key, expected.as_deref(), new);
        let found = match swap.map_err(Failure::write)? {
            Swap::Done => return Ok(()),
            Swap::Mismatch {
                current: Some(value),
            } => format!("has the value {}", excerpt(&value)),
            Swap::Mismatch { current: None } => "does not exist".to_owned(),
        };
        let message = format!("the comparison failed: {} {found}", excerpt(key));
        Err(Failure::new(Status::No, message))
    }
}

/// Add to a key of a counter keyspace; `get` prints the total
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Examples:
  quorate keyspace create visits --counter --cluster cluster/admin.toml
  quorate add home 1 --keyspace visits --cluster cluster/admin.toml"
)]
pub(crate) struct Add {
    key: OsString,
    /// A whole number, which may be negative
    amount: i64,
}

impl Add {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let keyspace = options.connect()?.keyspace(options.keyspace_name());
        let added =
            keyspace.and_then(|keyspace| keyspace.add(self.key.as_encoded_bytes(), self.amount));
        added.map_err(Failure::write)
    }
}

/// List keys and values in key order, with a tab between them and control characters escaped
#[derive(Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Examples:
  quorate scan --prefix user/ --db data
  quorate scan --from 2026-01 --to 2026-02 --reverse --limit 10 --db data"
)]
pub(crate) struct Scan {
    /// Only keys that start with this
    #[arg(long, value_name = "P")]
    prefix: Option<OsString>,
    /// Only this key and those after it
    #[arg(long, value_name = "K")]
    from: Option<OsString>,
    /// Only keys before this one
    #[arg(long, value_name = "K")]
    to: Option<OsString>,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Start with the last key
    #[arg(long)]
    reverse: bool,
}

impl Scan {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let target = options.open_to_read()?;
        let Some(range) = self.range() else {
            return Ok(());
        };
        let mut output = BufWriter::new(io::stdout().lock());
        for entry in target
            .scan(range, self.reverse)
            .take(self.limit.unwrap_or(usize::MAX))
        {
            let (key, value) = entry?;
            writeln!(output, "{}\t{}", escape(&key), escape(&value)).map_err(Failure::output)?;
        }
        target.save_context()?;
        output.flush().map_err(Failure::output)
    }

    /// The keys that meet all the conditions, if any can.
    fn range(&self) -> Option<KeyRange> {
        let bytes = |text: &Option<OsString>| text.clone().map(OsString::into_encoded_bytes);
        let prefix = bytes(&self.prefix).unwrap_or_default();
        let ends = [bytes(&self.to), prefix_end(&prefix)];
        let start = bytes(&self.from).unwrap_or_default().max(prefix);
        match ends.into_iter().flatten().min() {
            Some(end) if end <= start => None,
            end => Some((
                Bound::Included(start),
                end.map_or(Bound::Unbounded, Bound::Excluded),
            )),
        }
    }
}

/// The first key after all those that start with `prefix`, if there is one.
fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}
