//! The messages of anti-entropy.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::event::{Conviction, Event, Header, Heads};
use crate::ids::NodeId;

/// What one member sends another. It may be lost, repeated or late.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// Asks for a supply.
    Pull(Pull),
    /// Answers a pull.
    Supply(Supply),
    /// New events of the sender's own.
    Push(Vec<Event>),
}

/// What the sender already holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pull {
    /// The head of every chain that the sender wants, even if it has none of the chain.
    pub heads: Heads,
    /// The members that the sender has convicted, and wants nothing more about.
    pub convicted: BTreeSet<NodeId>,
}

/// What the sender of a pull lacks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Supply {
    /// In causal order.
    pub events: Vec<Event>,
    /// Signed events that contradict the heads in the pull.
    pub evidence: Vec<Header>,
    /// Those that the pull did not list.
    pub convictions: Vec<Conviction>,
    /// The floors of those chains whose next event the supplier has already discarded.
    pub floors: BTreeMap<NodeId, u64>,
    /// Whether events were left out for size, so that another pull is worthwhile.
    pub has_more: bool,
}
