//! The cluster's health as an operator sees it: status, margins, metrics, and readiness to upgrade.

mod findings;
mod margin;
mod metrics;
mod status;
mod survey;
mod upgrade;

pub use findings::{Concern, Health};
pub use margin::{check_can_still_vote, check_keyspaces_go_on, spare_nodes, stopped_after};
pub use metrics::metrics;
pub use status::{KeyspaceStatus, MemberStatus, Status};
pub use survey::Survey;
pub use upgrade::upgrade;
