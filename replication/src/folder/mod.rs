//! The files that nodes, clients and the root authority are made from.
//!
//! Every file and folder is created for its owner alone, and is replaced whole or not at all.
//! One [`VERSION`] covers all their formats.

mod armour;
mod authority;
mod client;
mod files;
mod holder;
mod init;
mod issuer;
mod ledger;
mod node;
mod settings;
mod shares;

use std::time::SystemTime;

pub use armour::{read_chain, write_chain};
pub use authority::read_authority;
pub use client::ClientFile;
pub use files::create_private_folder;
pub use holder::{install_certificate, read_holder};
pub use init::{ADMINISTRATOR_FILE, AUTHORITY_FOLDER, ClusterConfig, NODE_LIFETIME_DAYS};
pub use issuer::{CertificateRequest, Issuer};
pub use node::NodeFolder;
pub use settings::{Redirects, VERSION};
pub use shares::DiskShares;

use quorate_protocol::ids::Time;

/// This machine's wall clock, from which the lifetimes of new certificates count.
pub fn now() -> Time {
    Time(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
