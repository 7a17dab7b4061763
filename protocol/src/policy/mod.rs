//! What a keyspace promises, and the one check that decides whether it can.
//!
//! A [`Policy`] is what the user asked for and may be unsafe or incomplete. A [`CheckedPolicy`]
//! has every choice filled in for a number of nodes and satisfies every rule in `rules`. The
//! protocols accept only a `CheckedPolicy`.

// Imports point one way: check → rules → checked → request → choices, and describe → checked.

mod check;
mod checked;
mod choices;
mod describe;
mod request;
mod rules;

pub use checked::CheckedPolicy;
pub use choices::{Consistency, Layout, Spread};
pub use request::Policy;

/// The most nodes that a keyspace can have, which is the most members of a cluster.
pub const MAX_NODES: usize = 64;
