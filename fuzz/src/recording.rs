//! Notes all that happens to one node of a simulated cluster, so that it can be played again to
//! that node alone.

use std::mem;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use quorate_protocol::catalog::{Catalog, FeatureLevel};
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{Epoch, NodeId, Time};
use quorate_protocol::node::Servers;
use quorate_protocol::runtime::{Call, Clock, Refusal, Report, Server, Service, Step, Ticket};
use quorate_simulator::{Cluster, Disk};
use serde::{Deserialize, Serialize};

/// A node as it starts, and what then happened to it.
pub struct Scene {
    pub node: NodeId,
    pub disk: Disk,
    pub first_catalog: Arc<Catalog>,
    /// The catalog with which the node starts.
    pub catalog: Arc<Catalog>,
    /// The members in order, and then the clients, of which the first is an administrator.
    pub callers: Vec<Arc<Credential>>,
    pub seed: [u8; 32],
    pub acts: Vec<Act>,
    run_started: Time,
    node_started_after: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Act {
    /// The time since the act before.
    pub pause_ns: u64,
    pub kind: Kind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Kind {
    Request(Request),
    Tick,
    Commit,
    Restart,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub caller: u8,
    /// The feature level of the caller's connection.
    pub level: FeatureLevel,
    pub wants_reply: bool,
    pub service: Service,
    pub epoch: Epoch,
    pub keyspace_epoch: Epoch,
    pub body: Bytes,
}

impl Scene {
    /// Restarts `node`, and records it while `play` runs.
    pub fn record(
        cluster: &mut Cluster,
        node: NodeId,
        callers: &[Arc<Credential>],
        play: impl FnOnce(&mut Cluster),
    ) -> Self {
        let tape = Arc::new(Mutex::new(Tape::default()));
        let (shared, known) = (Arc::clone(&tape), callers.to_vec());
        cluster.wrap_servers(node, move |step, servers| {
            shared.lock().unwrap().seed = step.random.get_seed();
            let mut recorded = Servers::new();
            for (services, server) in servers {
                let recorder = Recorder {
                    server,
                    is_first: recorded.is_empty(),
                    callers: known.clone(),
                    tape: Arc::clone(&shared),
                };
                recorded.push((services, Box::new(recorder)));
            }
            recorded
        });
        cluster.crash(node);
        let disk = cluster.disk(node).fork();
        cluster.restart(node);
        let catalog = cluster.node_link(node).catalog();
        let node_started_after = cluster.elapsed();
        play(cluster);
        let Tape { seed, acts, .. } = mem::take(&mut *tape.lock().unwrap());
        Self {
            node,
            disk,
            first_catalog: cluster.first_catalog(),
            catalog,
            callers: callers.to_vec(),
            seed,
            acts,
            run_started: cluster.now() - cluster.elapsed(),
            node_started_after,
        }
    }

    /// The node's clocks, this long into the scene.
    pub fn clock(&self, uptime: Duration) -> Clock {
        let now = self.run_started + (self.node_started_after + uptime);
        Clock { now, uptime }
    }

    pub fn caller(&self, number: u8) -> &Arc<Credential> {
        &self.callers[usize::from(number) % self.callers.len()]
    }

    /// The credential of a member.
    pub fn member(&self, node: NodeId) -> Option<&Arc<Credential>> {
        let key = self.first_catalog.members.get(&node)?.key;
        self.callers.iter().find(|it| it.principal.key == key)
    }

    pub fn administrator(&self) -> &Credential {
        &self.callers[self.first_catalog.members.len()]
    }
}

#[derive(Default)]
struct Tape {
    seed: [u8; 32],
    uptime: Duration,
    acts: Vec<Act>,
}

struct Recorder {
    server: Box<dyn Server>,
    /// Ticks and commits reach every server, and only the first notes them.
    is_first: bool,
    callers: Vec<Arc<Credential>>,
    tape: Arc<Mutex<Tape>>,
}

impl Recorder {
    fn note(&self, step: &Step, kind: Kind) {
        let mut tape = self.tape.lock().unwrap();
        let pause = step.clock.uptime.saturating_sub(tape.uptime);
        tape.uptime = step.clock.uptime;
        let pause_ns = pause.as_nanos() as u64;
        tape.acts.push(Act { pause_ns, kind });
    }
}

impl Server for Recorder {
    fn handle(&mut self, step: &mut Step, call: &Call, body: &Bytes) -> Result<(), Refusal> {
        let mut keys = self.callers.iter().map(|caller| caller.principal.key);
        let caller = keys.position(|key| key == call.caller.principal.key);
        let request = Request {
            caller: caller.expect("the scene lists every caller") as u8,
            level: call.caller.level,
            wants_reply: call.ticket != Ticket::NONE,
            service: call.service,
            epoch: call.epoch,
            keyspace_epoch: call.keyspace_epoch,
            body: body.clone(),
        };
        self.note(step, Kind::Request(request));
        self.server.handle(step, call, body)
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        if self.is_first {
            self.note(step, Kind::Tick);
        }
        self.server.tick(step)
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        if self.is_first {
            self.note(step, Kind::Commit);
        }
        self.server.flush(step)
    }

    fn catalog_changed(&mut self, step: &mut Step, old: &Catalog) -> Result<(), Refusal> {
        self.server.catalog_changed(step, old)
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        self.server.report(step, report)
    }

    fn survives_failed_reads(&self) -> bool {
        self.server.survives_failed_reads()
    }
}
