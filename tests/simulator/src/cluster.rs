//! The processes of a run, and the event loop that drives them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_protocol::catalog::{Catalog, FeatureLevel};
use quorate_protocol::identity::{Authority, Credential, Terms};
use quorate_protocol::ids::{KeyspaceId, NodeId, Time};
use quorate_protocol::node::{Core, NodeStatus};
use quorate_protocol::runtime::{Caller, Link, Random, Refusal, Step};
use rand::RngExt;

use crate::Host;
use crate::builder::certificates_end;
use crate::machine::{Disk, Machine, Running};
use crate::nemesis::Nemesis;
use crate::tasks::{Task, Tasks, Woken};
use crate::timeline::{Event, Port, Process, ProcessId, START, Timeline};
use crate::traffic::Traffic;

/// A future that has not finished after this much simulated time is taken to hang.
const MAX_RUN: Duration = Duration::from_secs(3600);

/// Nodes, clients and the network between them. Time passes only within the `run` calls and
/// [`join`](Self::join).
pub struct Cluster {
    pub(crate) random: Random,
    pub(crate) timeline: Timeline,
    pub(crate) tasks: Tasks,
    pub(crate) traffic: Traffic,
    pub(crate) machines: BTreeMap<NodeId, Machine>,
    pub(crate) live: BTreeSet<ProcessId>,
    pub(crate) nemesis: Option<Nemesis>,
    authority: Authority,
    admin: Arc<Credential>,
    first_catalog: Arc<Catalog>,
    processes: u64,
}

/// A client's process.
#[derive(Clone)]
pub struct Client {
    /// What the protocols' clients send through.
    pub link: Link,
    /// Where it runs, for cutting it off or setting its clock.
    pub host: Host,
    pub(crate) process: ProcessId,
}

impl From<&Client> for Host {
    fn from(client: &Client) -> Self {
        client.host
    }
}

impl Cluster {
    pub(crate) fn new(
        random: Random,
        authority: Authority,
        admin: Arc<Credential>,
        first_catalog: Arc<Catalog>,
    ) -> Self {
        Self {
            random,
            timeline: Timeline::default(),
            tasks: Tasks::default(),
            traffic: Traffic::default(),
            machines: BTreeMap::new(),
            live: BTreeSet::new(),
            nemesis: None,
            authority,
            admin,
            first_catalog,
            processes: 0,
        }
    }

    /// The run's generator, for the test's own choices.
    pub fn random(&mut self) -> &mut Random {
        &mut self.random
    }

    /// The simulated time since the run began.
    pub fn elapsed(&self) -> Duration {
        self.timeline.elapsed()
    }

    /// The true time, from which a host's own wall clock may differ.
    pub fn now(&self) -> Time {
        START + self.elapsed()
    }

    /// The cluster's root, which can issue any certificate.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// A credential with every right.
    pub fn admin(&self) -> Arc<Credential> {
        Arc::clone(&self.admin)
    }

    /// The catalog that the cluster started with.
    pub fn first_catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.first_catalog)
    }

    /// The newest catalog that any running node has.
    pub fn catalog(&self) -> Arc<Catalog> {
        let running = self.machines.values().flat_map(|machine| &machine.running);
        let catalogs = running.map(|running| running.link.catalog());
        let newest = catalogs.max_by_key(|catalog| catalog.epoch);
        newest.unwrap_or_else(|| self.first_catalog())
    }

    /// The id of a keyspace in the newest catalog. Panics if it has none of that name.
    pub fn keyspace(&self, name: &str) -> KeyspaceId {
        let catalog = self.catalog();
        catalog
            .keyspace_named(name)
            .expect("the keyspace exists")
            .id
    }

    /// Every node that has a machine, whether or not it runs or is still a member.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.machines.keys().copied().collect()
    }

    /// Whether the node's process runs, reachable or not.
    pub fn is_up(&self, node: NodeId) -> bool {
        let machine = self.machines.get(&node);
        machine.is_some_and(|machine| machine.running.is_some())
    }

    /// The node's current credential, with which a test can sign as that node.
    pub fn credential(&self, node: NodeId) -> Arc<Credential> {
        Arc::clone(&self.machines[&node].credential)
    }

    /// A new key, certified by the root.
    pub fn issue(&mut self, terms: &Terms) -> Arc<Credential> {
        let now = self.now();
        let issued = self.authority.issue(terms, &mut self.random, now);
        Arc::new(issued.expect("the root can grant these terms"))
    }

    /// A client's credential with rights such as `read:default`.
    pub fn issue_client(&mut self, name: &str, grants: &[&str]) -> Arc<Credential> {
        let parse = |grant: &&str| grant.parse().expect("a grant such as read:default");
        let rights = grants.iter().map(parse).collect();
        self.issue(&Terms::client(name, rights, certificates_end()))
    }

    /// A credential for a node that is not yet a member.
    pub fn issue_node(&mut self, name: &str) -> Arc<Credential> {
        self.issue(&Terms::node(name, certificates_end()))
    }

    /// Starts, on an empty disk, a node that `catalog` has as a member.
    pub fn add_node(&mut self, credential: Arc<Credential>, catalog: Arc<Catalog>) -> NodeId {
        let key = credential.key.public();
        let id = catalog.member_with_key(&key).expect("a member's key");
        let machine = Machine {
            credential,
            first_catalog: catalog,
            tolerance: None,
            wrap: None,
            disk: Disk::default(),
            running: None,
        };
        self.install(id, machine);
        id
    }

    pub(crate) fn install(&mut self, id: NodeId, machine: Machine) {
        self.machines.insert(id, machine);
        self.restart(id);
    }

    /// An administrator on a host of its own.
    pub fn client(&mut self) -> Client {
        self.client_as(self.admin())
    }

    /// A client on a host of its own, which knows only the first catalog.
    pub fn client_as(&mut self, credential: Arc<Credential>) -> Client {
        let host = Host::Client(self.processes as u32);
        self.start_client(host, credential, self.first_catalog())
    }

    /// A client on a node's host. No partition separates the two, and it survives the node's
    /// crashes.
    pub fn client_at(&mut self, node: NodeId, credential: Arc<Credential>) -> Client {
        let catalog = Arc::clone(&self.machines[&node].first_catalog);
        self.start_client(node.into(), credential, catalog)
    }

    /// An administrator whose release supports no level above `level`, as its connections say.
    pub fn client_of_level(&mut self, level: FeatureLevel) -> Client {
        let host = Host::Client(self.processes as u32);
        let (process, link) = self.start_process(host, self.admin(), self.catalog());
        Arc::make_mut(&mut process.caller.lock()).level = level;
        Client {
            link,
            host,
            process: process.id,
        }
    }

    fn start_client(
        &mut self,
        host: Host,
        credential: Arc<Credential>,
        catalog: Arc<Catalog>,
    ) -> Client {
        let (process, link) = self.start_process(host, credential, catalog);
        let process = process.id;
        Client {
            link,
            host,
            process,
        }
    }

    pub(crate) fn start_process(
        &mut self,
        host: Host,
        credential: Arc<Credential>,
        catalog: Arc<Catalog>,
    ) -> (Arc<Process>, Link) {
        self.processes += 1;
        let process = Arc::new(Process {
            id: ProcessId(self.processes),
            host,
            caller: Mutex::new(Arc::new(Caller::from(&*credential))),
            started_at: self.elapsed(),
            timeline: self.timeline.clone(),
        });
        self.live.insert(process.id);
        let local_node = match host {
            Host::Node(node) => Some(node),
            Host::Client(_) => None,
        };
        let network = Arc::new(Port(Arc::clone(&process)));
        let link = Link::new(
            network,
            credential,
            catalog,
            local_node,
            self.random.random(),
        );
        (process, link)
    }

    /// Starts a task that dies with `client`.
    pub fn spawn<T: 'static>(
        &mut self,
        client: &Client,
        task: impl Future<Output = T> + 'static,
    ) -> Task<T> {
        let result = Rc::new(RefCell::new(None));
        let written = Rc::clone(&result);
        let task = async move {
            let output = task.await;
            written.replace(Some(output));
        };
        self.tasks.start(client.process, Box::pin(task));
        Task(result)
    }

    /// Runs the cluster until `future` is ready.
    pub fn run<T>(&mut self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        let woken = Woken::new();
        let waker = Waker::from(Arc::clone(&woken));
        let limit = self.elapsed() + MAX_RUN;
        loop {
            if woken.take()
                && let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker))
            {
                return output;
            }
            assert!(self.step(limit), "the future hangs");
        }
    }

    /// Lets `duration` of simulated time pass.
    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    /// Runs until `done`, which is asked after every event. Returns false if time ran out first.
    pub fn run_until(&mut self, within: Duration, mut done: impl FnMut(&mut Self) -> bool) -> bool {
        let limit = self.elapsed() + within;
        while !done(self) {
            if !self.step(limit) {
                return false;
            }
        }
        true
    }

    /// Runs until all of `tasks` have ended. Returns the results of those that were not killed.
    pub fn join<T>(&mut self, tasks: impl IntoIterator<Item = Task<T>>) -> Vec<T> {
        let tasks: Vec<_> = tasks.into_iter().collect();
        let ended = self.run_until(MAX_RUN, |_| tasks.iter().all(Task::has_ended));
        assert!(ended, "a task hangs");
        tasks.iter().filter_map(Task::take).collect()
    }

    /// Looks at, or tampers with, a running node's state. Writes and messages take effect.
    pub fn inspect<T>(&mut self, node: NodeId, look: impl FnOnce(&mut Step) -> T) -> T {
        self.with_core(node, |core| look(core.step()))
    }

    /// What a running node reports of itself, without going through the network.
    pub fn status(&mut self, node: NodeId) -> NodeStatus {
        self.with_core(node, Core::status)
    }

    /// The link over which a running node runs its background tasks.
    pub fn node_link(&mut self, node: NodeId) -> Link {
        self.running(node).expect("the node is up").link.clone()
    }

    fn with_core<T>(&mut self, node: NodeId, look: impl FnOnce(&mut Core) -> T) -> T {
        let running = self.running(node).expect("the node is up");
        running.core.step().clock = running.process.clock();
        let seen = look(&mut running.core);
        self.commit_soon(node);
        seen
    }

    pub(crate) fn running(&mut self, node: NodeId) -> Option<&mut Running> {
        self.machines.get_mut(&node)?.running.as_mut()
    }

    pub(crate) fn up_to(&mut self, longest: Duration) -> Duration {
        longest.mul_f64(self.random.random())
    }

    /// Polls one task or handles one event. Returns false if nothing is due by `limit`.
    fn step(&mut self, limit: Duration) -> bool {
        if self.tasks.poll_one() {
            return true;
        }
        let Some(event) = self.timeline.advance(limit) else {
            return false;
        };
        match event {
            Event::Send(sender, to, envelope, responder) => {
                self.send_request(&sender, to, envelope, responder);
            }
            Event::Arrive(packet) => self.arrive(packet),
            Event::Refuse(responder) => {
                responder.refuse(Refusal::Unreachable("connection refused".into()))
            }
            Event::Spawn(owner, task) if self.live.contains(&owner) => {
                self.tasks.start(owner, task)
            }
            Event::Tick(node, process) if self.live.contains(&process) => self.tick(node),
            Event::Commit(node, process) if self.live.contains(&process) => self.commit(node),
            Event::Spawn(..) | Event::Tick(..) | Event::Commit(..) => {}
            Event::Wake(waker) => waker.wake(),
            Event::Strike => self.strike(),
        }
        true
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.write_trace();
        self.tasks = Tasks::default();
        self.traffic = Traffic::default();
        self.machines.clear();
        self.timeline.clear();
    }
}
