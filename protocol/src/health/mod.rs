//! The cluster's health as an operator sees it: status, margins and metrics.

mod findings;
mod margin;
mod metrics;
mod status;
mod survey;

pub use findings::{Concern, Health};
pub use margin::{check_can_still_vote, check_keyspaces_go_on, spare_nodes, stopped_after};
pub use metrics::metrics;
pub use status::{KeyspaceStatus, MemberStatus, Status};
pub use survey::Survey;
