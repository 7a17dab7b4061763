//! The files of nodes, clients and the root authority, and the calls that need nothing but those.
//!
//! Every file and folder is created for its owner alone, and is replaced whole or not at all.
//! One version number covers all their formats.

mod armour;
mod authority;
mod certificate;
mod client;
mod files;
mod init;
mod issuance_log;
mod issuer;
mod node;
mod redirect;
mod settings;
mod shares;

use std::time::SystemTime;

pub use armour::{read_chain, write_chain};
pub use authority::read_authority;
pub(crate) use certificate::install_chain;
pub use certificate::{Certificate, read_holder};
pub use client::ClientFile;
pub(crate) use files::create_private_folder;
pub use init::ClusterConfig;
pub(crate) use init::NODE_LIFETIME_DAYS;
pub use issuer::{CertificateRequest, Issuer};
pub use node::NodeFolder;
pub use redirect::redirect;
pub use settings::Redirects;
pub use shares::DiskShares;

use quorate_protocol::ids::Time;

/// This machine's wall clock, from which the lifetimes of new certificates count.
pub fn now() -> Time {
    Time(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
