//! Who is speaking, and what they may do.
//!
//! A cluster has one root [`Authority`], which can stay offline. It signs X.509 certificates, and
//! so may a delegate, within its own rights and lifetime. A [`Chain`] is what a peer claims; a
//! [`Principal`] is what [`Root::verify`] found it to prove. Verifying needs no clock and no
//! catalog, so every node reaches the same verdict: expiry and revocation are checked apart.

mod authority;
mod certificate;
mod credential;
#[cfg(feature = "issuing")]
mod issuing;
mod keys;
mod principal;
mod rights;
mod root;
#[cfg(feature = "simulation")]
pub mod simulation;

pub use authority::{Authority, DAY, Terms};
pub use certificate::Chain;
pub use credential::Credential;
pub use keys::{PublicKey, SecretKey, Signature};
pub use principal::{Principal, Role, check_name, date};
pub use rights::{Grant, Right, Rights};
pub use root::Root;
