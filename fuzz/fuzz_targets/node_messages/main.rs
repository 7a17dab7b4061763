//! A real node, on a disk in memory, under any sequence of messages from callers with certificates.
//!
//! It never panics or makes a huge allocation. No message makes it blame its storage, which is
//! sound, and it can always start again from what it has stored.

#![no_main]

mod mutation;
mod seeds;
mod signing;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::Db;
use quorate_fuzz::recording::{Act, Kind, Request, Scene};
use quorate_fuzz::{allocator, sow, workload};
use quorate_protocol::catalog::FeatureLevel;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::ids::Epoch;
use quorate_protocol::node::{Core, Setup, open_servers};
use quorate_protocol::runtime::{Caller, Envelope, Output, Refusal, Service, Ticket};
use quorate_simulator::Disk;
use serde::{Deserialize, Serialize};

const MAX_PAUSE: Duration = Duration::from_secs(2 * 60 * 60);

#[global_allocator]
static ALLOCATOR: allocator::Limited = allocator::Limited;

static SCENES: LazyLock<Vec<Scene>> = LazyLock::new(|| {
    let play = |mut cluster| workload::play(&mut cluster);
    workload::clusters().flat_map(play).collect()
});

/// An input.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Script {
    scene: u8,
    acts: Vec<Act>,
}

impl Script {
    fn scene(&self) -> &'static Scene {
        &SCENES[usize::from(self.scene) % SCENES.len()]
    }
}

libfuzzer_sys::fuzz_target!(
    init: sow("node_messages", seeds::all().iter().map(encode)),
    |input: &[u8]| {
        if let Ok(script) = decode(input) {
            run(script);
        }
    }
);

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    let mut script = decode(&data[..size]).unwrap_or_default();
    mutation::mutate(&mut script, seed);
    let encoded = encode(&script);
    if encoded.len() > max_size {
        return size;
    }
    data[..encoded.len()].copy_from_slice(&encoded);
    encoded.len()
});

fn run(script: Script) {
    let mut node = Node::start(script.scene());
    for Act { pause_ns, kind } in script.acts {
        node.uptime += Duration::from_nanos(pause_ns).min(MAX_PAUSE);
        match kind {
            Kind::Request(request) => node.handle(request),
            Kind::Tick => node.tick(),
            Kind::Commit => node.commit(),
            Kind::Restart => node.restart(),
        }
    }
    node.commit();
    node.tick();
    node.core.status();
    node.commit();
    node.restart();
    node.tick();
    node.commit();
}

struct Node {
    scene: &'static Scene,
    disk: Disk,
    db: Db,
    core: Core,
    uptime: Duration,
    requests: u64,
}

impl Node {
    fn start(scene: &'static Scene) -> Self {
        let disk = scene.disk.fork();
        let db = disk.database.open().unwrap();
        let (core, uptime) = (open(scene, &disk, &db, Duration::ZERO), Duration::ZERO);
        Self {
            scene,
            disk,
            db,
            core,
            uptime,
            requests: 0,
        }
    }

    /// The engine stays open: its recovery has targets of its own.
    fn restart(&mut self) {
        self.core = open(self.scene, &self.disk, &self.db, self.uptime);
    }

    fn handle(&mut self, request: Request) {
        self.requests += 1;
        let ticket = match request.wants_reply {
            true => Ticket {
                connection: u64::from(request.caller) + 1,
                request: self.requests,
            },
            false => Ticket::NONE,
        };
        let caller = Arc::new(Caller {
            level: request.level,
            ..Caller::from(&**self.scene.caller(request.caller))
        });
        let envelope = Envelope {
            service: request.service,
            epoch: request.epoch,
            keyspace_epoch: request.keyspace_epoch,
            body: request.body,
        };
        let clock = self.scene.clock(self.uptime);
        self.core.handle(clock, &caller, ticket, envelope);
    }

    fn tick(&mut self) {
        self.core.tick(self.scene.clock(self.uptime));
    }

    fn commit(&mut self) {
        // A group that fails shows it only to those who wait, so let someone wait.
        self.handle(Request {
            caller: 0,
            level: FeatureLevel::HIGHEST,
            wants_reply: true,
            service: Service::Node,
            epoch: Epoch(0),
            keyspace_epoch: Epoch(0),
            body: Bytes::new(),
        });
        for output in self.core.commit() {
            if let Output::Reply(_, Err(why @ (Refusal::Storage(_) | Refusal::Damaged(_)))) = output
            {
                panic!("the node blames its storage: {why}");
            }
        }
    }
}

fn open(scene: &Scene, disk: &Disk, db: &Db, uptime: Duration) -> Core {
    let setup = Setup {
        id: scene.node,
        credential: Arc::clone(scene.member(scene.node).unwrap()),
        first_catalog: Arc::clone(&scene.first_catalog),
        tolerance: None,
        disk: (**db).clone(),
        shares: Box::new(disk.shares.clone()),
        seed: scene.seed,
        open_servers: Box::new(open_servers),
    };
    Core::open(setup, scene.clock(uptime)).expect("the node starts")
}
