//! What a check or a salvage found.

use std::collections::BTreeMap;
use std::fmt;

use crate::rows::{Span, keys};
use crate::{Error, Value};

const SHOWN_KEY_BYTES: usize = 80;

/// What [`check`](crate::check) or [`salvage`](crate::salvage) found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// How many keyspaces there are.
    pub keyspaces: u64,
    /// How many keys could be read.
    pub keys: u64,
    /// The size of those keys and their values.
    pub bytes: u64,
    /// The damage, and what it may have cost.
    pub losses: Vec<Loss>,
}

impl Report {
    /// Whether nothing is damaged.
    pub fn is_sound(&self) -> bool {
        self.losses.is_empty()
    }
}

/// One damaged place. Its `Display` says which keys are affected, as far as that is known.
#[derive(Clone, Debug)]
pub struct Loss {
    error: Error,
    extent: Extent,
}

#[derive(Clone, Debug)]
enum Extent {
    NoKeys,
    Key(String, Value),
    Between(String, String),
    Unknown,
}

impl Loss {
    /// `span` holds the stored keys that may be lost, if that is known.
    pub(super) fn new(error: Error, span: Option<Span>, names: &BTreeMap<u32, String>) -> Self {
        let place = |stored: &[u8]| {
            let (id, key) = keys::split(stored)?;
            Some((names.get(&id)?.clone(), Value::from(key)))
        };
        let describe = |stored| match place(stored) {
            Some((keyspace, key)) => format!("{} in {keyspace:?}", excerpt(&key)),
            None => "the end".into(),
        };
        let extent = match &span {
            None => Extent::Unknown,
            Some(span) if span.is_empty() => Extent::NoKeys,
            Some(Span { start, end }) => match place(start) {
                Some((keyspace, key)) if *end == Span::successor(start) => {
                    Extent::Key(keyspace, key)
                }
                // The span starts just after the last key that was read.
                Some(_) => {
                    let read = start.strip_suffix(&[0]).filter(|key| !key.is_empty());
                    Extent::Between(describe(read.unwrap_or(start)), describe(end))
                }
                None => Extent::Unknown,
            },
        };
        Self { error, extent }
    }

    /// What is damaged, with the file and the offset where they are known.
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// The keyspace's name and the key, if exactly one key is lost.
    pub fn key(&self) -> Option<(&str, &Value)> {
        match &self.extent {
            Extent::Key(keyspace, key) => Some((keyspace, key)),
            _ => None,
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.extent {
            Extent::NoKeys => write!(formatter, "no key for certain"),
            Extent::Key(keyspace, key) => {
                write!(formatter, "the key {} in {keyspace:?}", excerpt(key))
            }
            Extent::Between(from, to) => write!(formatter, "some keys between {from} and {to}"),
            Extent::Unknown => write!(formatter, "any key may be missing or out of date"),
        }?;
        write!(formatter, ", because {}", self.error)
    }
}

fn excerpt(key: &[u8]) -> String {
    let shown = &key[..key.len().min(SHOWN_KEY_BYTES)];
    let more = if shown.len() < key.len() { "…" } else { "" };
    format!("\"{}{more}\"", shown.escape_ascii())
}
