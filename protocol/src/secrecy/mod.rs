//! Secret keyspaces: clients encrypt under a key that only a threshold of nodes' shares rebuild.
//!
//! A key exists whole only in clients' memory. Each node keeps its own share in a file outside
//! its database, and gives it to permitted clients alone. The catalog holds what makes a share
//! checkable, and older keys encrypted under the current one.

mod cipher;
mod deal;
mod fetch;
mod files;
#[cfg(test)]
mod golden;
mod holders;
mod key;
mod keyring;
mod reencrypt;
mod rekey;
mod request;
mod server;
mod shamir;
mod share;

pub use cipher::Cipher;
pub use deal::deal;
pub use files::{Held, cipher_from_files, file_name, read_share};
pub use holders::{Holders, check_departure, hand_out, report_caught_up};
pub use key::SEAL_OVERHEAD;
pub use keyring::Keyring;
pub use reencrypt::{OldestInPage, Pass, Reencrypt, Walk};
pub use rekey::{RekeyProgress, Rekeyed, rekey};
pub use request::Request;
pub use server::Server;
pub use shamir::{Secret, combine};
pub use share::{Half, Share};
