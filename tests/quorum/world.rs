//! A simulated cluster with one quorum keyspace, and the ways in which tests look at it.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Result;
use quorate_protocol::codec::decode;
use quorate_protocol::ids::{Epoch, KeyspaceId, NodeId};
use quorate_protocol::policy::{CheckedPolicy, Layout, Policy, Spread};
use quorate_protocol::quorum::Handle;
use quorate_protocol::quorum::message::QuorumRequest;
use quorate_protocol::quorum::server::tables::{BLOBS, ROWS, Representative, prefix};
use quorate_protocol::runtime::{InKeyspace, Random, Service, Span, Storage, Table};
use quorate_protocol::secrecy::Keyring;
use quorate_simulator::{Client, Cluster, Content, Host, Message, Verdict};
use rand::{Rng, SeedableRng};

pub const NAME: &str = "data";
pub const SECOND: Duration = Duration::from_secs(1);

pub struct World {
    pub cluster: Cluster,
    pub keyspace: KeyspaceId,
    pub handle: Handle,
}

impl Deref for World {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for World {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}

pub fn policy(layout: Layout, spread: Spread) -> Policy {
    Policy::quorum().layout(layout).spread(spread).secret(0)
}

/// Each layout and spread, for five or six nodes. All go on with one node down.
pub fn each_layout(mut test: impl FnMut(Policy)) {
    for (layout, spread) in [
        (Layout::Copies, Spread::Relayed),
        (Layout::Fragments(3), Spread::Relayed),
        (Layout::Dispersed(3), Spread::Relayed),
        (Layout::Fragments(4), Spread::Direct),
        (Layout::Dispersed(2), Spread::Direct),
    ] {
        println!("{layout}, {spread}");
        test(policy(layout, spread));
    }
}

/// Every layout, spread, number of Byzantine nodes and pair of quorums, safe or not.
pub fn all_policies(nodes: usize) -> impl Iterator<Item = Policy> {
    let sizes = move || 1..=nodes;
    let coded = sizes().flat_map(|m| [Layout::Fragments(m), Layout::Dispersed(m)]);
    (coded.chain([Layout::Copies]))
        .flat_map(|layout| [Spread::Relayed, Spread::Direct].map(|spread| policy(layout, spread)))
        .flat_map(move |policy| (0..nodes).map(move |faulty| policy.clone().faulty(faulty)))
        .flat_map(move |policy| sizes().map(move |read| policy.clone().read(read)))
        .flat_map(move |policy| sizes().map(move |write| policy.clone().write(write)))
}

pub fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut value = vec![0; len];
    Random::seed_from_u64(seed).fill_bytes(&mut value);
    value.into()
}

pub fn ids(numbers: impl IntoIterator<Item = u32>) -> Vec<NodeId> {
    numbers.into_iter().map(NodeId).collect()
}

/// What a message of this protocol asks for, or answers.
pub fn request_of(message: &Message) -> Option<QuorumRequest> {
    let (Content::Request(request) | Content::Reply { request, .. }) = &message.content;
    let request = Some(request).filter(|request| request.service == Service::Quorum)?;
    Some(decode::<InKeyspace<_>>(&request.body).ok()?.request)
}

/// Makes the node refuse a request at once, so that no test waits for a timeout.
pub fn refuse(message: &mut Message) {
    if let Content::Request(request) = &mut message.content
        && request.service == Service::Quorum
    {
        request.keyspace_epoch = Epoch(u64::MAX);
    }
}

/// Keeps nodes from repairing each other, and clients from all but `reachable`.
pub fn confine(message: &mut Message, reachable: &[NodeId]) {
    let is_allowed = match (message.from, message.to) {
        (Host::Client(_), Host::Node(node)) => reachable.contains(&node),
        (from, to) => from == to,
    };
    if !is_allowed {
        refuse(message);
    }
}

impl World {
    /// Nodes that serve this protocol alone. The policy need not be safe.
    pub fn new(seed: u64, policy: CheckedPolicy) -> Self {
        let mut builder = Cluster::builder(seed)
            .nodes(policy.nodes())
            .keyspace(NAME, Policy::quorum());
        for node in ids(1..=policy.nodes() as u32) {
            builder = builder.wrap_servers(node, |_, mut servers| {
                servers.retain(|(services, _)| services.contains(&Service::Quorum));
                servers
            });
        }
        let builder = builder.edit_catalog(move |catalog| {
            let id = catalog.keyspace_named(NAME).unwrap().id;
            Arc::make_mut(catalog.keyspaces.get_mut(&id).unwrap()).policy = policy;
        });
        Self::around(builder.build())
    }

    pub fn on(nodes: usize, policy: Policy) -> Self {
        Self::new(0, policy.check(nodes).unwrap())
    }

    /// Whole nodes, whose catalog can change.
    pub fn whole(seed: u64, nodes: usize, policy: Policy) -> Self {
        Self::around(
            Cluster::builder(seed)
                .nodes(nodes)
                .keyspace(NAME, policy)
                .build(),
        )
    }

    fn around(mut cluster: Cluster) -> Self {
        let keyspace = cluster.keyspace(NAME);
        let handle = Handle::new(cluster.client().link, keyspace, Keyring::new());
        Self {
            cluster,
            keyspace,
            handle,
        }
    }

    pub fn policy(&self) -> CheckedPolicy {
        self.catalog().keyspaces[&self.keyspace].policy
    }

    pub fn hosts(&self) -> Vec<NodeId> {
        self.catalog().keyspaces[&self.keyspace].all_nodes()
    }

    pub fn handle_of(&self, client: &Client) -> Handle {
        Handle::new(client.link.clone(), self.keyspace, Keyring::new())
    }

    pub fn new_client(&mut self) -> (Client, Handle) {
        let client = self.cluster.client();
        let handle = self.handle_of(&client);
        (client, handle)
    }

    pub fn try_get(&mut self, key: &str) -> Result<Option<Bytes>> {
        self.cluster.run(self.handle.get(bytes(key)))
    }

    pub fn get(&mut self, key: &str) -> Option<Bytes> {
        self.try_get(key).unwrap()
    }

    pub fn put(&mut self, key: &str, value: impl AsRef<[u8]>) {
        self.write(key, Some(bytes(value)));
    }

    pub fn delete(&mut self, key: &str) {
        self.write(key, None);
    }

    /// Also gives the decision time to arrive.
    fn write(&mut self, key: &str, value: Option<Bytes>) {
        self.cluster
            .run(self.handle.put(bytes(key), value))
            .unwrap();
        self.run_for(Duration::from_millis(10));
    }

    /// Writes `count` values that do not compress, and returns them.
    pub fn load(&mut self, count: usize, len: usize) -> BTreeMap<Bytes, Bytes> {
        let row = |number| (bytes(format!("row{number:05}")), noise(number as u64, len));
        let rows: BTreeMap<_, _> = (0..count).map(row).collect();
        let writes = rows
            .iter()
            .map(|(key, value)| (key.clone(), Some(value.clone())));
        self.cluster
            .run(self.handle.load(writes.collect()))
            .unwrap();
        rows
    }

    pub fn try_scan(&mut self) -> Result<BTreeMap<Bytes, Bytes>> {
        let (mut rows, mut rest) = (BTreeMap::new(), Some(Span::ALL));
        while let Some(span) = rest {
            let page = self.cluster.run(self.handle.scan(span, 500))?;
            rows.extend(page.rows);
            rest = page.rest;
        }
        Ok(rows)
    }

    pub fn scan(&mut self) -> BTreeMap<Bytes, Bytes> {
        self.try_scan().unwrap()
    }

    pub fn reach_only(&mut self, reachable: &[NodeId]) {
        let reachable = reachable.to_vec();
        self.intercept(move |message| {
            confine(message, &reachable);
            Verdict::Deliver
        });
    }

    pub fn gauge(&mut self, node: NodeId, name: &str) -> u64 {
        let keyspace = Some(self.keyspace);
        let mut gauges = self.status(node).report.gauges.into_iter();
        let gauge = gauges.find(|gauge| gauge.name == name && gauge.keyspace == keyspace);
        gauge.map_or(0, |gauge| gauge.value)
    }

    pub fn findings(&mut self, node: NodeId) -> String {
        let findings = self.status(node).report.findings.into_iter();
        findings.map(|finding| finding.message + "\n").collect()
    }

    pub fn records(&mut self, node: NodeId, table: Table) -> Vec<(Bytes, Bytes)> {
        let keyspace = self.keyspace;
        self.inspect(node, |step| {
            step.storage
                .range_under(table, &prefix(keyspace), &Span::ALL)
                .map(Result::unwrap)
                .collect()
        })
    }

    pub fn rows(&mut self, node: NodeId) -> BTreeMap<Bytes, Representative> {
        let records = self.records(node, ROWS).into_iter();
        records
            .map(|(key, record)| (key, Storage::decode(&record).unwrap()))
            .collect()
    }

    /// Why the nodes are not at rest: with the same live rows, their own pieces and nothing else.
    fn unrest(&mut self) -> Option<String> {
        let (mut first, mut busy) = (None, Vec::new());
        for node in self.hosts() {
            for gauge in self.status(node).report.gauges {
                let is_work = gauge.name.starts_with("keys_") || gauge.name == "undecided_writes";
                if is_work && gauge.keyspace == Some(self.keyspace) && gauge.value > 0 {
                    busy.push(format!("n{node} has {}", gauge.name));
                }
            }
        }
        if !busy.is_empty() {
            return Some(busy.join(", "));
        }
        for node in self.hosts() {
            let rows = self.rows(node);
            let versions: Vec<_> = rows
                .iter()
                .map(|(key, own)| (key.clone(), own.row.version))
                .collect();
            if *first.get_or_insert_with(|| versions.clone()) != versions {
                return Some(format!("n{node} has {versions:?}, and not {first:?}"));
            }
            let sizes = || {
                rows.values()
                    .flat_map(|own| &own.part)
                    .map(|part| part.size_bytes())
            };
            let blobs = self.records(node, BLOBS);
            if sizes().sum::<usize>() as u64 != self.gauge(node, "stored_bytes")
                || sizes().filter(|&size| size > 512).count() != blobs.len()
            {
                return Some(format!("n{node} has stray pieces"));
            }
        }
        None
    }

    /// Runs until the nodes, which must all be up, have come to rest by themselves.
    pub fn settle(&mut self) {
        let deadline = self.elapsed() + 90 * SECOND;
        while let Some(why) = self.unrest() {
            assert!(
                self.elapsed() < deadline,
                "the nodes do not come to rest: {why}"
            );
            self.run_for(SECOND);
            // Nodes that may be Byzantine leave abandoned intents to clients.
            if self.policy().faulty() > 0 && why.contains("undecided") {
                self.cluster.run(self.handle.resolve_abandoned()).unwrap();
            }
        }
    }
}
