//! What the tests of this folder have in common.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_protocol::catalog::{Change, KeyspaceEntry};
use quorate_protocol::counter;
use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{ShareFiles, propose};
use quorate_protocol::secrecy::{Half, Keyring, Share, combine, deal, file_name, read_share};
use quorate_simulator::{Client, Cluster};

/// The name of the keyspace under test.
pub(crate) const NAME: &str = "vault";

pub(crate) fn n(number: u32) -> NodeId {
    NodeId(number)
}

pub(crate) fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub(crate) fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

/// A cluster whose keyspace [`NAME`] has been dealt its key, if it is secret.
pub(crate) fn cluster(seed: u64, nodes: usize, policy: Policy) -> Cluster {
    let builder = Cluster::builder(seed).nodes(nodes);
    let mut cluster = builder.keyspace(NAME, policy).build();
    let (dealer, keyspace) = (cluster.client(), cluster.keyspace(NAME));
    cluster.run(deal(&dealer.link, keyspace)).unwrap();
    cluster.kill(&dealer);
    cluster.run_for(Duration::from_millis(200));
    cluster
}

/// A new process that starts from the first catalog. Once a member has left it gets the latest
/// instead, since the first may name no member that is still there.
pub(crate) fn administrator(cluster: &mut Cluster) -> Client {
    let (client, catalog) = (cluster.client(), cluster.catalog());
    if !catalog.former.is_empty() {
        client.link.adopt(catalog);
    }
    client
}

/// A client that has only one right over the keyspace.
pub(crate) fn client_that_may(cluster: &mut Cluster, right: &str) -> Client {
    let credential = cluster.issue_client(right, &[&format!("{right}:{NAME}")]);
    cluster.client_as(credential)
}

pub(crate) fn counters_of(cluster: &Cluster, client: &Client) -> counter::Handle {
    counter::Handle::new(client.link.clone(), cluster.keyspace(NAME), Keyring::new())
}

/// The counters, as a new administrator's process sees them.
pub(crate) fn counters(cluster: &mut Cluster) -> counter::Handle {
    let client = administrator(cluster);
    counters_of(cluster, &client)
}

pub(crate) fn gauge(cluster: &mut Cluster, node: NodeId, name: &str) -> u64 {
    let keyspace = Some(cluster.keyspace(NAME));
    let gauges = cluster.status(node).report.gauges.into_iter();
    let ours = gauges.filter(|gauge| gauge.name == name && gauge.keyspace == keyspace);
    ours.map(|gauge| gauge.value).sum()
}

/// What all running nodes would have `status` say, a line for each finding.
pub(crate) fn findings(cluster: &mut Cluster) -> String {
    let mut lines = String::new();
    for node in cluster.nodes() {
        if cluster.is_up(node) {
            for finding in cluster.status(node).report.findings {
                lines += &format!("{}\n", finding.message);
            }
        }
    }
    lines
}

/// The members of a set that is given as bits.
pub(crate) fn members(set: usize) -> impl Iterator<Item = usize> {
    (0..usize::BITS as usize).filter(move |index| set >> index & 1 == 1)
}

pub(crate) fn entry(cluster: &Cluster) -> Arc<KeyspaceEntry> {
    cluster.catalog().keyspace_named(NAME).unwrap().clone()
}

/// The name of the file with a node's share of the key that now decrypts.
pub(crate) fn share_file(cluster: &Cluster) -> String {
    let entry = entry(cluster);
    file_name(entry.id, entry.keys.epoch(), Half::Reading)
}

/// The share in that file, for each node that has it.
pub(crate) fn shares(cluster: &Cluster) -> BTreeMap<NodeId, Share> {
    let name = share_file(cluster);
    let share = |node| {
        Some((
            node,
            read_share(&cluster.disk(node).shares.read(&name).ok()??)?.1,
        ))
    };
    cluster.nodes().into_iter().filter_map(share).collect()
}

/// What Shamir's scheme makes of these shares.
pub(crate) fn combined<'a>(shares: impl IntoIterator<Item = &'a Share>) -> Option<[u8; 32]> {
    let points = shares.into_iter().map(|share| (share.seat, &share.value));
    combine(&points.collect::<Vec<_>>()).map(|key| *key.expose())
}

/// Commits a change as an administrator.
pub(crate) fn change(cluster: &mut Cluster, change: Change) {
    let admin = administrator(cluster);
    cluster.run(propose(&admin.link, change)).unwrap();
}

/// Puts a running node with an empty disk in a member's place. The old one's disk is gone.
pub(crate) fn replace(cluster: &mut Cluster, node: NodeId, stolen: bool) -> NodeId {
    let old = cluster.catalog().members[&node].clone();
    let credential = cluster.issue_node(&old.name);
    let (address, key) = (old.address, credential.key.public());
    cluster.crash(node);
    let admin = administrator(cluster);
    let change = Change::ReplaceMember {
        node,
        address,
        key,
        stolen,
    };
    let catalog = cluster.run(propose(&admin.link, change)).unwrap();
    cluster.add_node(credential, catalog)
}

/// Whether any move of the keyspace ends within this many seconds.
pub(crate) fn settles(cluster: &mut Cluster, within: u64) -> bool {
    (0..within * 2).any(|_| {
        cluster.run_for(Duration::from_millis(500));
        entry(cluster).moving_to.is_none()
    })
}
