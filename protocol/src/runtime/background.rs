//! The loop behind a node's background tasks, which work as callers of the node and its peers.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, FutureExt, select};
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::Link;
use crate::catalog::KeyspaceEntry;
use crate::ids::NodeId;

/// Keeps one `task` running for each keyspace that passes `filter`, so that a keyspace which is
/// stuck holds up no other. Both are also given the local node. It looks for new keyspaces every
/// `poll`, and never returns on a node.
///
/// A task must end once its entry is out of date, and is then started again with the new one.
pub(crate) async fn for_each_keyspace<T: Future<Output = ()>>(
    link: &Link,
    poll: Duration,
    filter: impl Fn(&KeyspaceEntry, NodeId) -> bool,
    task: impl Fn(Arc<KeyspaceEntry>, NodeId) -> T,
) {
    let Some(node) = link.local_node() else {
        return;
    };
    let (mut served, mut tasks) = (BTreeSet::new(), FuturesUnordered::new());
    loop {
        for (&id, entry) in &link.catalog().keyspaces {
            if filter(entry, node) && served.insert(id) {
                tasks.push(task(Arc::clone(entry), node).map(move |()| id));
            }
        }
        let pause = pin!(link.sleep(poll));
        if tasks.is_empty() {
            pause.await;
        } else if let Either::Left((Some(ended), _)) = select(tasks.next(), pause).await {
            served.remove(&ended);
        }
    }
}
