//! Authentication and authorization: keys, certificates and rights.
//!
//! A cluster has one root [`Authority`], which can stay offline. It signs X.509 certificates, and
//! so may a delegate, within its own rights and lifetime. A [`Chain`] is what a peer claims; a
//! [`Principal`] is what [`Root::verify`] found it to prove. Verifying needs no clock and no
//! catalog, so every node gets the same result. Expiry and revocation are checked separately.

// Imports point one way: issuing → authority → credential → root → certificate → terms →
// principal → rights, keys → name, simulation.

mod authority;
mod certificate;
mod credential;
#[cfg(feature = "issuing")]
mod issuing;
mod keys;
mod name;
mod principal;
mod rights;
mod root;
#[cfg(feature = "simulation")]
pub mod simulation;
mod terms;

pub use authority::Authority;
pub use certificate::Chain;
pub use credential::Credential;
pub use keys::{PublicKey, SecretKey, Signature};
pub use name::check_name;
pub use principal::{Principal, Role, date};
pub use rights::{Grant, Right, Rights};
pub use root::Root;
pub use terms::{DAY, Terms};
