//! The requests of the catalog service.

use serde::{Deserialize, Serialize};

use crate::catalog::{Proof, Proposal};
use crate::ids::Epoch;
use crate::runtime::{Message, Service, requests};

requests! {
    /// A request to [`Service::Catalog`].
    #[allow(clippy::large_enum_variant)] // One exists at a time, and briefly.
    pub enum CatalogRequest {
        Since(Since) -> Proof,
        Propose(Propose) -> (),
    }
}

impl Message for CatalogRequest {
    const SERVICE: Service = Service::Catalog;
}

/// Asks for the catalogs after this epoch, with their attestations.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Since(pub Epoch);

/// Puts a change up for the vote. A later catalog shows whether it was committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Propose(pub Proposal);
