//! Changing the catalog, and judging the cluster's health. Nothing here does I/O of its own.

mod findings;
mod margin;
mod metrics;
mod propose;
mod renewal;
mod status;
mod survey;

pub use margin::{check_can_still_vote, check_keyspaces_go_on, spare_nodes, stopped_after};
pub use metrics::metrics;
pub use propose::{propose, propose_if};
pub use renewal::deliver_certificate;
pub use status::{Concern, Health, KeyspaceStatus, MemberStatus, Status};
pub use survey::Survey;
