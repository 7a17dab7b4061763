//! What a test can do to machines, links and clocks.

use std::sync::Arc;

use quorate_engine::Db;
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{NodeId, Time};
use quorate_protocol::node::{Core, Servers, Setup, background_tasks, open_servers};
use quorate_protocol::runtime::{Step, TICK};
use rand::RngExt;

use crate::machine::{Machine, Running};
use crate::timeline::{Event, ProcessId, WallClock};
use crate::{Client, Cluster, Disk, Host};

impl Cluster {
    /// Cuts a node's power, if it is up. What it had not synced is lost.
    pub fn crash(&mut self, node: NodeId) {
        let machine = self.machine(node);
        let Some(running) = machine.running.take() else {
            return;
        };
        machine.disk.database.crash();
        self.end_process(running.process.id);
        self.traffic.hang_up(node);
    }

    /// Starts a node from its disk, after crashing it if it was up.
    pub fn restart(&mut self, node: NodeId) {
        self.try_restart(node).expect("the node starts");
    }

    /// [`restart`](Self::restart), for a node whose disk may be unusable.
    pub fn try_restart(&mut self, node: NodeId) -> quorate_engine::Result<()> {
        self.crash(node);
        let seed = self.random.random();
        let machine = self.machine(node);
        let db = machine.disk.database.open()?;
        let wrap = machine.wrap.clone();
        let setup = Setup {
            id: node,
            credential: Arc::clone(&machine.credential),
            first_catalog: Arc::clone(&machine.first_catalog),
            tolerance: machine.tolerance,
            disk: (*db).clone(),
            shares: Box::new(machine.disk.shares.clone()),
            seed,
            open_servers: Box::new(move |step| {
                let servers = open_servers(step)?;
                Ok(match &wrap {
                    Some(wrap) => wrap(step, servers),
                    None => servers,
                })
            }),
        };
        let (credential, catalog) = (setup.credential.clone(), setup.first_catalog.clone());
        let (process, link) = self.start_process(node.into(), credential, catalog);
        let core = Core::open(setup, process.clock())?;
        link.adopt(core.catalog());
        for task in background_tasks(&link) {
            self.tasks.start(process.id, task);
        }
        let first_tick = self.up_to(TICK);
        self.timeline
            .schedule(first_tick, Event::Tick(node, process.id));
        self.machine(node).running = Some(Running {
            process,
            core,
            link,
            commit_is_due: false,
            db,
        });
        Ok(())
    }

    /// Ends a client at whatever step it has reached.
    pub fn kill(&mut self, client: &Client) {
        self.end_process(client.process);
    }

    fn end_process(&mut self, process: ProcessId) {
        self.live.remove(&process);
        self.tasks.kill(process);
    }

    /// The node's own disk. [`Disk::fork`] takes a copy.
    pub fn disk(&self, node: NodeId) -> Disk {
        self.machines[&node].disk.clone()
    }

    /// A running node's database, below its servers.
    pub fn database(&mut self, node: NodeId) -> Db {
        self.running(node).expect("the node is up").db.clone()
    }

    /// Restarts a node from a copy of `disk`: an older one for a rollback, or an empty one.
    pub fn restore(&mut self, node: NodeId, disk: &Disk) {
        self.crash(node);
        self.machine(node).disk = disk.fork();
        self.restart(node);
    }

    /// Changes a node's servers from its next restart on.
    pub fn wrap_servers(
        &mut self,
        node: NodeId,
        wrap: impl Fn(&mut Step, Servers) -> Servers + Send + Sync + 'static,
    ) {
        self.machine(node).wrap = Some(Arc::new(wrap));
    }

    /// Sets how many Byzantine members a node allows for in the vote, from its next restart on.
    pub fn set_tolerance(&mut self, node: NodeId, liars: usize) {
        self.machine(node).tolerance = Some(liars);
    }

    /// Gives a node a renewed certificate, without a restart.
    pub fn renew(&mut self, node: NodeId, credential: Arc<Credential>) {
        let machine = self.machine(node);
        if let Some(running) = &mut machine.running {
            *running.process.caller.lock() = Arc::new((&*credential).into());
            running.link.renew(Arc::clone(&credential));
            running.core.step().credential = Arc::clone(&credential);
        }
        machine.credential = credential;
    }

    /// Stops messages in one direction.
    pub fn cut_one_way(&mut self, from: impl Into<Host>, to: impl Into<Host>) {
        self.traffic.cuts.insert((from.into(), to.into()));
    }

    /// Stops messages in both directions.
    pub fn cut(&mut self, one: impl Into<Host>, other: impl Into<Host>) {
        let (one, other) = (one.into(), other.into());
        self.traffic.cuts.extend([(one, other), (other, one)]);
    }

    /// Separates two groups of hosts. Those in neither still reach both.
    pub fn partition<H: Into<Host> + Copy>(&mut self, one: &[H], other: &[H]) {
        for &one in one {
            other.iter().for_each(|&other| self.cut(one, other));
        }
    }

    /// Separates a host from all others, clients included.
    pub fn isolate(&mut self, host: impl Into<Host>) {
        self.traffic.isolated.insert(host.into());
    }

    /// Undoes every cut, partition and isolation.
    pub fn heal(&mut self) {
        self.traffic.cuts.clear();
        self.traffic.isolated.clear();
    }

    /// Steps a host's wall clock, which then runs on from there.
    pub fn set_clock(&mut self, host: impl Into<Host>, reading: Time) {
        self.set_wall_clock(host.into(), reading, false);
    }

    /// Stops a host's wall clock until it is next set.
    pub fn freeze_clock(&mut self, host: impl Into<Host>) {
        let host = host.into();
        self.set_wall_clock(host, self.timeline.wall_clock(host), true);
    }

    fn set_wall_clock(&mut self, host: Host, reading: Time, frozen: bool) {
        let read_at = self.elapsed();
        let clock = WallClock {
            reading,
            read_at,
            frozen,
        };
        self.timeline.set_wall_clock(host, clock);
    }

    fn machine(&mut self, node: NodeId) -> &mut Machine {
        self.machines
            .get_mut(&node)
            .expect("the node has a machine")
    }
}
