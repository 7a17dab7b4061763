//! A caller's side of the catalog service: fetching newer catalogs, and proposing changes.

mod message;
mod propose;
mod refresh;

pub use message::{CatalogRequest, Propose, Since};
pub use propose::{propose, propose_if};
