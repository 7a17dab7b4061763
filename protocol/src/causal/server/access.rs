//! Who may send each request.

use std::sync::Arc;

use crate::catalog::KeyspaceEntry;
use crate::causal::message::{CausalRequest, StoreBatch};
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{Call, Refusal, Step};

/// Checks that the caller sees the keyspace as this node does, and may ask this of it.
pub(super) fn admit(
    step: &Step,
    call: &Call,
    keyspace: KeyspaceId,
    request: &CausalRequest,
) -> Result<Arc<KeyspaceEntry>, Refusal> {
    use CausalRequest as R;
    let entry = step.agreed_entry(call, keyspace)?;
    let among_nodes = |allowed: bool| {
        let refusal = || Refusal::NotPermitted("only the keyspace's nodes may ask that".into());
        allowed.then(|| Arc::clone(&entry)).ok_or_else(refusal)
    };
    match request {
        R::StoreBatch(StoreBatch { relayed: false, .. }) => {
            step.admit(call, keyspace, Right::Write)
        }
        R::StoreBatch(_) | R::Read(_) | R::Fetch(_) => step.admit(call, keyspace, Right::Read),
        R::OldestKeyEpoch(_) => step.admit(call, keyspace, Right::Admin),
        R::Vouch(_) | R::GetHead(_) | R::LoadContext(_) | R::SaveContext(_) => {
            let as_writer = step.admit(call, keyspace, Right::Write);
            as_writer.or_else(|_| step.admit(call, keyspace, Right::Read))
        }
        R::CopyContexts(_) | R::Peer(_) => {
            among_nodes(call.node.is_some_and(|node| entry.involves(node)))
        }
        R::AdoptContexts(_) | R::GetCoverage(_) => among_nodes(call.node == Some(step.id)),
    }
}
