//! The named choices of a policy, spelled as on the command line.

use std::fmt;
use std::str::FromStr;

use quorate_engine::{Error, Result};
use serde::{Deserialize, Serialize};

/// What readers of a keyspace may assume about the order of writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Consistency {
    /// Linearizable keys and strictly serializable transactions, while a quorum is reachable.
    #[default]
    Quorum,
    /// Serializable transactions in one order on all members, even ones that meet rarely.
    Voting,
    /// A client never reads something older than what it has read or written.
    Monotonic,
    /// As `Monotonic`, and a client never sees an effect before its cause.
    Causal,
}

/// What part of a value each of a keyspace's `n` nodes stores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Layout {
    /// The whole value.
    #[default]
    Copies,
    /// `m` of the value's `n` fragments. Any `n - m + 1` nodes have them all.
    Fragments(usize),
    /// A Reed-Solomon piece, `1/m` of the value's size. Any `m` pieces rebuild it.
    Dispersed(usize),
}

/// How a write reaches the nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Spread {
    /// The whole value travels, and is kept until every node has its piece. Quorums can be as
    /// small as for copies.
    #[default]
    Relayed,
    /// Each node is sent only its piece. Less travels, and quorums are larger.
    Direct,
}

impl Layout {
    /// How many of `nodes` pieces always suffice to rebuild a value.
    #[doc(hidden)]
    pub fn pieces_needed(self, nodes: usize) -> usize {
        match self {
            Self::Copies => 1,
            Self::Fragments(holders) => nodes.saturating_sub(holders) + 1,
            Self::Dispersed(needed) => needed,
        }
    }
}

impl fmt::Display for Consistency {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Quorum => "quorum",
            Self::Voting => "voting",
            Self::Monotonic => "monotonic",
            Self::Causal => "causal",
        })
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Copies => formatter.pad("copies"),
            Self::Fragments(holders) => formatter.pad(&format!("fragments:{holders}")),
            Self::Dispersed(needed) => formatter.pad(&format!("dispersed:{needed}")),
        }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Relayed => "relayed",
            Self::Direct => "direct",
        })
    }
}

impl FromStr for Consistency {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "quorum" => Ok(Self::Quorum),
            "voting" => Ok(Self::Voting),
            "monotonic" => Ok(Self::Monotonic),
            "causal" => Ok(Self::Causal),
            _ => Err(unknown(
                "consistency",
                text,
                "quorum, voting, monotonic or causal",
            )),
        }
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once(':').map(|(name, m)| (name, m.parse())) {
            None if text == "copies" => Ok(Self::Copies),
            Some(("fragments", Ok(holders))) => Ok(Self::Fragments(holders)),
            Some(("dispersed", Ok(needed))) => Ok(Self::Dispersed(needed)),
            _ => Err(unknown(
                "layout",
                text,
                "copies, fragments:M or dispersed:M, with a number for M",
            )),
        }
    }
}

impl FromStr for Spread {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "relayed" => Ok(Self::Relayed),
            "direct" => Ok(Self::Direct),
            _ => Err(unknown("spread", text, "relayed or direct")),
        }
    }
}

fn unknown(what: &str, text: &str, choices: &str) -> Error {
    Error::invalid(format!("{text:?} is not a {what}: use {choices}"))
}
