//! Secret keyspaces: clients encrypt under a key that only a threshold of nodes' shares rebuild.
//!
//! A key exists whole only in clients' memory. Each node keeps its own Shamir share in a file
//! outside its database, and gives it to permitted clients alone. The catalog holds a commitment
//! that makes each share checkable, and older keys encrypted under the current one.
//!
//! This module lies beneath the four protocols. Their clients get a [`Cipher`] from the
//! [`Keyring`], and implement [`Reencrypt`] so that [`rekey`] can drive them. It has no background
//! task, since a node can never make or repair a share.
//!
//! | Part | Job |
//! |---|---|
//! | `shamir` | splitting and combining secrets |
//! | `share` | a share with its proof, and who may have one |
//! | `key` | one epoch's key, and the format of ciphertext |
//! | `cipher` | sealing and opening under a keyspace's current and retired keys |
//! | `message` | requests and replies |
//! | `client` | fetching, dealing and replacing keys |
//! | `server` | a node's share files |

mod cipher;
mod client;
#[cfg(test)]
mod golden;
mod key;
mod message;
mod server;
mod shamir;
mod share;

pub use cipher::Cipher;
pub(crate) use client::report_caught_up;
pub use client::{
    Holders, Keyring, OldestInPage, Pass, Reencrypt, RekeyProgress, Rekeyed, Walk, WalkBudget,
    check_departure, deal, hand_out, rekey,
};
pub(crate) use key::SEAL_OVERHEAD;
pub use message::{Check, Complain, Fetch, Give, Held, SecrecyRequest};
pub use server::{Server, cipher_from_files, file_name, read_share};
pub use shamir::{Secret, combine};
pub use share::{Half, Share};
