//! Clusters with a voting keyspace, and the checks that every scenario ends with.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use quorate_protocol::catalog::{Catalog, Change};
use quorate_protocol::ids::{Digest, NodeId};
use quorate_protocol::node::Servers;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime;
use quorate_protocol::runtime::{Service, Step};
use quorate_protocol::secrecy::Keyring;
use quorate_protocol::voting::batch::Position;
use quorate_protocol::voting::{self, Handle, Settings};
use quorate_simulator::check::Violation;
use quorate_simulator::{Builder, Client, Cluster};

pub const KEYSPACE: &str = "ledger";
pub const SECOND: Duration = Duration::from_secs(1);
pub const N1: NodeId = NodeId(1);
pub const N2: NodeId = NodeId(2);
pub const N3: NodeId = NodeId(3);
pub const N4: NodeId = NodeId(4);
pub const N5: NodeId = NodeId(5);

/// Any message, as a request that expects no reply.
pub struct OneWay<M>(pub M);

impl<M> runtime::Request for OneWay<M> {
    type Message = M;
    type Reply = ();

    fn into_message(self) -> M {
        self.0
    }
}

pub fn builder(seed: u64, nodes: usize) -> Builder {
    let builder = Cluster::builder(seed).nodes(nodes);
    builder.keyspace(KEYSPACE, Policy::voting())
}

pub fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

pub fn handle(cluster: &Cluster, client: &Client) -> Handle {
    let keyspace = cluster.keyspace(KEYSPACE);
    Handle::new(client.link.clone(), keyspace, Keyring::default())
}

/// The handle of an administrator on a host of its own.
pub fn remote(cluster: &mut Cluster) -> Handle {
    let client = cluster.client();
    handle(cluster, &client)
}

/// The handle of an administrator in a node's own process.
pub fn at(cluster: &mut Cluster, node: NodeId) -> Handle {
    let client = cluster.client_at(node, cluster.admin());
    handle(cluster, &client)
}

#[track_caller]
pub fn put(cluster: &mut Cluster, handle: &Handle, key: &str, value: impl AsRef<[u8]>) {
    let put = handle.put(bytes(key), Some(bytes(value)));
    cluster.run(put).unwrap();
}

#[track_caller]
pub fn get(cluster: &mut Cluster, handle: &Handle, key: &str) -> Option<String> {
    let value = cluster.run(handle.get(bytes(key))).unwrap();
    value.map(|value| String::from_utf8(value.to_vec()).unwrap())
}

/// Leaves a blind write with a node, and does not wait for its vote.
#[track_caller]
pub fn submit(
    cluster: &mut Cluster,
    handle: &Handle,
    key: &str,
    value: &str,
) -> voting::SubmissionId {
    let mut transaction = handle.begin();
    transaction.put(bytes(key), Some(bytes(value)));
    cluster.run(transaction.submit()).unwrap()
}

#[track_caller]
pub fn change(cluster: &mut Cluster, change: Change) -> std::sync::Arc<Catalog> {
    let client = cluster.client();
    cluster.run(runtime::propose(&client.link, change)).unwrap()
}

/// Adds a member to the catalog, and starts it.
pub fn add_member(cluster: &mut Cluster, name: &str) -> NodeId {
    let credential = cluster.issue_node(name);
    let added = Change::AddMember {
        name: name.into(),
        address: format!("{name}.invalid:7400"),
        key: credential.key.public(),
    };
    let catalog = change(cluster, added);
    cluster.add_node(credential, catalog)
}

/// For `wrap_servers`: a voting server with other settings.
pub fn with_settings(settings: Settings) -> impl Fn(&mut Step, Servers) -> Servers + Send + Sync {
    move |step, mut servers| {
        servers.retain(|(services, _)| !services.contains(&Service::Voting));
        let server = voting::Server::open(step, settings.clone()).unwrap();
        servers.push((voting::SERVICES, Box::new(server)));
        servers
    }
}

pub fn position(cluster: &mut Cluster, node: NodeId) -> Option<Position> {
    cluster.inspect(node, |step| voting::position(&step.storage).unwrap())
}

pub fn round(cluster: &mut Cluster, node: NodeId) -> u64 {
    position(cluster, node).map_or(0, |position| position.round)
}

pub fn gauge(cluster: &mut Cluster, node: NodeId, name: &str) -> u64 {
    let gauges = cluster.status(node).report.gauges;
    let named = gauges.iter().filter(|gauge| gauge.name == name);
    named.map(|gauge| gauge.value).sum()
}

/// The members that a node's gauges of this name are about.
pub fn named_by(cluster: &mut Cluster, node: NodeId, name: &str) -> Vec<NodeId> {
    let gauges = cluster.status(node).report.gauges;
    let named = gauges.iter().filter(|gauge| gauge.name == name);
    named.filter_map(|gauge| gauge.member).collect()
}

pub fn findings(cluster: &mut Cluster, node: NodeId) -> String {
    let findings = cluster.status(node).report.findings;
    let lines = findings
        .iter()
        .map(|finding| format!("{}\n", finding.message));
    lines.collect()
}

/// Runs until `done`, which is asked every few ticks. Returns false if time runs out first.
pub fn within(
    cluster: &mut Cluster,
    time: Duration,
    mut done: impl FnMut(&mut Cluster) -> bool,
) -> bool {
    let end = cluster.elapsed() + time;
    while !done(cluster) {
        if cluster.elapsed() >= end {
            return false;
        }
        cluster.run_for(SECOND / 10);
    }
    true
}

/// Whether `nodes` are at one position, with nothing left to propose.
pub fn are_level(cluster: &mut Cluster, nodes: &[NodeId]) -> bool {
    let first = position(cluster, nodes[0]);
    first.is_some()
        && nodes.iter().all(|&node| position(cluster, node) == first)
        && nodes
            .iter()
            .all(|&node| gauge(cluster, node, "voting_pending") == 0)
}

/// Waits until `nodes` are level, and checks that they then hold the same state.
#[track_caller]
pub fn assert_converge(cluster: &mut Cluster, nodes: &[NodeId]) {
    let are_level = within(cluster, 30 * SECOND, |cluster| are_level(cluster, nodes));
    assert!(
        are_level,
        "the nodes never came level:\n{}",
        describe(cluster, nodes)
    );
    let digest = |&node: &NodeId| cluster.inspect(node, |step| voting::state_digest(&step.storage));
    let digests: Vec<Digest> = nodes.iter().map(digest).map(Result::unwrap).collect();
    assert!(
        digests.iter().all(|digest| *digest == digests[0]),
        "states differ: {digests:?}"
    );
}

pub fn describe(cluster: &mut Cluster, nodes: &[NodeId]) -> String {
    let line = |&node: &NodeId| {
        let (position, pending) = (
            position(cluster, node),
            gauge(cluster, node, "voting_pending"),
        );
        let (epoch, findings) = (cluster.status(node).epoch, findings(cluster, node));
        let tolerance = gauge(cluster, node, "voting_tolerance");
        format!(
            "n{node}: {position:?}, epoch {epoch}, tolerance {tolerance}, {pending} pending\n{findings}"
        )
    };
    let lines: String = nodes.iter().map(line).collect();
    let catalog = cluster.catalog();
    let weights: Vec<_> = catalog
        .members
        .iter()
        .map(|(id, member)| (id.0, member.weight.0))
        .collect();
    format!("{lines}{:?}, with weights {weights:?}", catalog.style())
}

/// Every position that any honest node was ever seen at. Rolling back does not clear the record.
#[derive(Default)]
pub struct Orders {
    by_round: BTreeMap<u64, (NodeId, Digest)>,
    seen_through: BTreeMap<NodeId, u64>,
}

impl Orders {
    /// Fails if one of `nodes` has, or lately had, another order than any before it.
    pub fn observe(&mut self, cluster: &mut Cluster, nodes: &[NodeId]) -> Result<(), Violation> {
        for &node in nodes {
            if !cluster.is_up(node) {
                continue;
            }
            let seen = self.seen_through.entry(node).or_default();
            let positions =
                cluster.inspect(node, |step| voting::recent_positions(&step.storage, *seen));
            for Position { round, order } in positions.unwrap() {
                let (first, known) = *self.by_round.entry(round).or_insert((node, order));
                if known != order {
                    let message =
                        format!("n{first} and n{node} committed different orders by round {round}");
                    return Err(Violation(message));
                }
                *seen = round;
            }
        }
        Ok(())
    }
}
