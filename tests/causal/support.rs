//! A simulated cluster with one keyspace, and short ways to use it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate::{Policy, Result};
use quorate_protocol::causal::{CausalRequest, Context, Draft, Handle, Listing, Read};
use quorate_protocol::causal::{StoreBatch, VerifiedBatch, Write};
use quorate_protocol::codec::decode;
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{KeyspaceId, NodeId, Time};
use quorate_protocol::node::Servers;
use quorate_protocol::runtime::{InKeyspace, Link, Refusal, Request, Service, Span, Step};
use quorate_protocol::secrecy::{Keyring, deal};
use quorate_simulator::{Builder, Client, Cluster, Content, Message};

pub const NAME: &str = "notes";
pub const N1: NodeId = NodeId(1);
pub const N2: NodeId = NodeId(2);
pub const N3: NodeId = NodeId(3);
pub const N4: NodeId = NodeId(4);
pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

pub struct World {
    pub cluster: Cluster,
    pub keyspace: KeyspaceId,
}

/// One process of a client.
#[derive(Clone)]
pub struct Device {
    pub client: Client,
    pub handle: Handle,
}

pub fn trusted_writers() -> Policy {
    Policy::causal().faulty(1)
}

pub fn untrusted_writers() -> Policy {
    trusted_writers().untrusted_writers(true)
}

pub fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

pub fn write(key: &str, value: &str) -> Write {
    Write {
        key: bytes(key),
        value: Some(bytes(value)),
        reseals: None,
    }
}

/// What a message asks of a monotonic or causal keyspace, or was asked if it is a reply.
pub fn request_of(message: &Message) -> Option<CausalRequest> {
    let (Content::Request(request) | Content::Reply { request, .. }) = &message.content;
    let ours = (request.service == Service::Causal).then_some(&request.body)?;
    Some(decode::<InKeyspace<CausalRequest>>(ours).ok()?.request)
}

/// Asks one node, as no honest client would.
pub async fn ask<Q: Request<Message = CausalRequest>>(
    link: &Link,
    keyspace: KeyspaceId,
    node: NodeId,
    request: Q,
) -> Result<Q::Reply, Refusal> {
    let operation = link.operation(keyspace);
    let mut fanout = operation.fanout();
    fanout.send(node, InKeyspace { keyspace, request });
    fanout.next_answer().await.ok_or(Refusal::Lost)?.1
}

pub fn store(batch: &VerifiedBatch) -> StoreBatch {
    StoreBatch {
        batch: Box::new(batch.batch().clone()),
        relayed: false,
    }
}

impl World {
    /// Nodes that run no other protocol. That is faster, and none stops itself after a rollback.
    pub fn new(seed: u64, nodes: usize, policy: Policy) -> Self {
        let only_ours = |_: &mut Step, mut servers: Servers| {
            servers.retain(|(services, _)| services.contains(&Service::Causal));
            servers
        };
        let builder = (1..=nodes as u32).fold(Cluster::builder(seed), |builder, node| {
            builder.wrap_servers(NodeId(node), only_ours)
        });
        Self::build(builder.nodes(nodes), policy)
    }

    /// Whole nodes, whose catalog can change.
    pub fn whole(seed: u64, nodes: usize, policy: Policy) -> Self {
        Self::build(Cluster::builder(seed).nodes(nodes), policy)
    }

    fn build(builder: Builder, policy: Policy) -> Self {
        let cluster = builder.keyspace(NAME, policy).build();
        let keyspace = cluster.keyspace(NAME);
        Self { cluster, keyspace }
    }

    /// With a key that has been dealt.
    pub fn secret(seed: u64, nodes: usize, policy: Policy) -> Self {
        let threshold = policy.check(nodes).map_or(2, |it| it.faulty() + 1).max(2);
        let mut world = Self::whole(seed, nodes, policy.secret(threshold));
        let link = world.cluster.client().link;
        world.cluster.run(deal(&link, world.keyspace)).unwrap();
        world
    }

    pub fn credential(&mut self, name: &str) -> Arc<Credential> {
        (self.cluster).issue_client(name, &["read:notes", "write:notes"])
    }

    pub fn device(&mut self, credential: &Arc<Credential>) -> Device {
        let client = self.cluster.client_as(Arc::clone(credential));
        let handle = Handle::new(client.link.clone(), self.keyspace, Keyring::new());
        Device { client, handle }
    }

    /// A device with a credential of its own.
    pub fn user(&mut self, name: &str) -> Device {
        let credential = self.credential(name);
        self.device(&credential)
    }

    pub fn try_put(&mut self, device: &Device, key: &str, value: &str) -> Result<()> {
        let put = device.handle.put(bytes(key), Some(bytes(value)));
        self.cluster.run(put)
    }

    #[track_caller]
    pub fn put(&mut self, device: &Device, key: &str, value: &str) {
        self.try_put(device, key, value).unwrap();
    }

    pub fn try_get(&mut self, device: &Device, key: &str) -> Result<Option<String>> {
        let value = self.cluster.run(device.handle.get(bytes(key)))?;
        Ok(value.map(|value| String::from_utf8_lossy(&value).into_owned()))
    }

    #[track_caller]
    pub fn expect(&mut self, device: &Device, key: &str, value: Option<&str>) {
        assert_eq!(self.try_get(device, key).unwrap().as_deref(), value);
    }

    #[track_caller]
    pub fn save(&mut self, device: &Device) {
        self.cluster.run(device.handle.save_context()).unwrap();
    }

    #[track_caller]
    pub fn scan(&mut self, device: &Device, span: Span, limit: usize) -> Vec<(Bytes, Bytes)> {
        let (mut rows, mut rest) = (Vec::new(), Some(span));
        while let Some(span) = rest {
            let page = self.cluster.run(device.handle.scan(span, limit)).unwrap();
            assert!(page.rows.len() <= limit);
            rows.extend(page.rows);
            rest = page.rest;
        }
        rows
    }

    /// Signs whatever it is given.
    pub fn sign(
        &self,
        by: &Device,
        time: Time,
        causes: Context,
        writes: Vec<Write>,
    ) -> VerifiedBatch {
        let draft = Draft {
            keyspace: self.keyspace,
            time,
            causes,
            writes,
            ..Draft::default()
        };
        draft.sign(&by.client.link.credential())
    }

    /// Sends a batch to one node, as its writer would.
    pub fn submit(
        &mut self,
        by: &Device,
        node: NodeId,
        batch: &VerifiedBatch,
    ) -> Result<Time, Refusal> {
        let submission = ask(&by.client.link, self.keyspace, node, store(batch));
        self.cluster.run(submission)
    }

    /// The start of what one node shows.
    pub fn listing(&mut self, node: NodeId) -> Listing {
        let link = self.cluster.client_at(node, self.cluster.admin()).link;
        link.adopt(self.cluster.catalog());
        let read = Read {
            span: Span::ALL,
            limit: usize::MAX,
            contents: true,
        };
        let listing = ask(&link, self.keyspace, node, read);
        self.cluster.run(listing).unwrap()
    }

    pub fn shows(&mut self, node: NodeId, key: &str) -> Option<String> {
        let value = self.listing(node).values.remove(key.as_bytes())?;
        Some(String::from_utf8_lossy(&value).into_owned())
    }

    pub fn gauge(&mut self, node: NodeId, name: &str) -> Option<u64> {
        let mut gauges = self.cluster.status(node).report.gauges.into_iter();
        let gauge = gauges.find(|it| it.name == name && it.keyspace == Some(self.keyspace));
        gauge.map(|gauge| gauge.value)
    }

    pub fn has_finding(&mut self, node: NodeId, words: &str) -> bool {
        let findings = self.cluster.status(node).report.findings;
        findings.iter().any(|it| it.message.contains(words))
    }

    /// The rows and bytes that a node has on disk for keyspaces of this kind.
    pub fn footprint(&mut self, node: NodeId) -> (usize, usize) {
        let first = (Service::Causal as u8) << 4;
        let rows = self.cluster.database(node).range([first]..[first + 16]);
        rows.map(Result::unwrap)
            .fold((0, 0), |(rows, bytes), (key, value)| {
                (rows + 1, bytes + key.len() + value.len())
            })
    }

    /// Stops all messages between nodes. Clients still reach every one.
    pub fn part_the_nodes(&mut self) {
        let nodes = self.cluster.nodes();
        self.cluster.partition(&nodes, &nodes);
    }

    pub fn cut_off(&mut self, device: &Device, nodes: &[NodeId]) {
        for &node in nodes {
            self.cluster.cut(&device.client, node);
        }
    }
}
