//! What a client looks up in its own catalog before it asks for shares or sends them.

use quorate_engine::Result;

use crate::catalog::{Catalog, KeyspaceEntry};
use crate::ids::NodeId;
use crate::runtime::Link;
use crate::secrecy::share::Half;

/// Checks that an administrator has signed the keyspace's terms, and the keys of the nodes that the
/// link would send shares to. The link's catalog can change at any `await`, so call this again then.
pub(super) fn check_charter(link: &Link, entry: &KeyspaceEntry) -> Result<()> {
    link.catalog().check_charter(entry, &link.credential().root)
}

/// Whether nodes would give this client their shares of `half`.
pub(super) fn may_fetch(link: &Link, entry: &KeyspaceEntry, half: Half) -> bool {
    half.right_held_by(&link.credential().principal, entry)
        .is_some()
}

/// The holders that are still members.
pub(super) fn live_holders(catalog: &Catalog, entry: &KeyspaceEntry) -> Vec<NodeId> {
    let holders = entry.keys.holders();
    holders
        .filter(|node| catalog.members.contains_key(node))
        .collect()
}
