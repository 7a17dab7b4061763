//! What the tests of this folder have in common.

use std::time::Duration;

use bytes::Bytes;
use quorate_replication::counter;
use quorate_replication::ids::NodeId;
use quorate_replication::policy::Policy;
use quorate_replication::secrecy::{Keyring, deal};
use quorate_simulator::{Client, Cluster};

/// The name of the keyspace under test.
pub const NAME: &str = "vault";

pub fn n(number: u32) -> NodeId {
    NodeId(number)
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

/// A cluster whose keyspace [`NAME`] has been dealt its key, if it is secret.
pub fn cluster(seed: u64, nodes: usize, policy: Policy) -> Cluster {
    let builder = Cluster::builder(seed).nodes(nodes);
    let mut cluster = builder.keyspace(NAME, policy).build();
    let (dealer, keyspace) = (cluster.client(), cluster.keyspace(NAME));
    cluster.run(deal(&dealer.link, keyspace)).unwrap();
    cluster.kill(&dealer);
    cluster.run_for(Duration::from_millis(200));
    cluster
}

/// A client that has only one right over the keyspace.
pub fn client_that_may(cluster: &mut Cluster, right: &str) -> Client {
    let credential = cluster.issue_client(right, &[&format!("{right}:{NAME}")]);
    cluster.client_as(credential)
}

pub fn counters_of(cluster: &Cluster, client: &Client) -> counter::Handle {
    counter::Handle::new(client.link.clone(), cluster.keyspace(NAME), Keyring::new())
}

/// The counters, as a new administrator's process sees them.
pub fn counters(cluster: &mut Cluster) -> counter::Handle {
    let client = cluster.client();
    counters_of(cluster, &client)
}

pub fn gauge(cluster: &mut Cluster, node: NodeId, name: &str) -> u64 {
    let keyspace = Some(cluster.keyspace(NAME));
    let gauges = cluster.status(node).report.gauges.into_iter();
    let ours = gauges.filter(|gauge| gauge.name == name && gauge.keyspace == keyspace);
    ours.map(|gauge| gauge.value).sum()
}

/// What all running nodes would have `status` say, a line for each finding.
pub fn findings(cluster: &mut Cluster) -> String {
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
pub fn members(set: usize) -> impl Iterator<Item = usize> {
    (0..usize::BITS as usize).filter(move |index| set >> index & 1 == 1)
}
