//! Random sessions among Byzantine nodes, lying writers, crashes and partitions.
//!
//! Each seed checks safety while the faults last. Then the network heals, the liars go on lying,
//! and every session must be able to resume, read and write, and must see the same values.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate::{Error, ErrorKind, Policy, Rebuild, Result};
use quorate_protocol::catalog::Change;
use quorate_protocol::causal::{Context, Draft, Frontier, Handle, Position, Stamp, Witness};
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{Epoch, KeyspaceId, NodeId, Time};
use quorate_protocol::runtime::propose;
use quorate_protocol::runtime::{Link, Random, Span};
use quorate_protocol::secrecy::{Keyring, rekey};
use quorate_simulator::check::{Knowledge, Promise, Session, Sessions, Violation};
use quorate_simulator::{Cluster, Nemesis, first_failing_seed, seeds};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::liar::{LIES, Lie, corrupt};
use crate::support::*;

const KEYS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
/// Two of the devices share a credential.
const DEVICES: [usize; 4] = [0, 0, 1, 2];
const REWIRINGS: usize = 14;

#[derive(Clone, Debug)]
struct Plan {
    nodes: usize,
    faulty: usize,
    promise: Promise,
    /// The promise that the keyspace is created with.
    policy: Promise,
    untrusted: bool,
    lies: Vec<Lie>,
    /// Whether a liar is also put back to old copies of its disk.
    rolls_back: bool,
    upheaval: Option<Upheaval>,
}

/// What an administrator does while the faults last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Upheaval {
    Move,
    Rekey,
}

/// What the sessions of one credential owe to those before them.
struct Account {
    credential: Arc<Credential>,
    saved: Rc<RefCell<Knowledge>>,
    ended: Vec<Session>,
}

#[derive(Debug, Default)]
struct Totals {
    seeds: u64,
    answered: usize,
    failed: usize,
    saves: usize,
    rebuilds: usize,
    lying_writes: usize,
}

type Shared<T> = Rc<RefCell<T>>;

impl Plan {
    fn of(seed: u64) -> Self {
        let random = &mut Random::seed_from_u64(!seed);
        let sizes = [(4, 1), (4, 1), (4, 1), (4, 1), (5, 1), (7, 2), (3, 0)];
        let (nodes, faulty) = *sizes.choose(random).unwrap();
        let promises = [Promise::Monotonic, Promise::Causal, Promise::Causal];
        let promise = *promises.choose(random).unwrap();
        Self {
            nodes,
            faulty,
            promise,
            policy: promise,
            untrusted: random.random(),
            lies: (0..faulty).map(|_| *LIES.choose(random).unwrap()).collect(),
            rolls_back: random.random_bool(0.2),
            upheaval: None,
        }
    }
}

struct Run {
    world: World,
    history: Sessions,
    accounts: Vec<Account>,
    totals: Shared<Totals>,
    devices_started: usize,
}

fn run(seed: u64, plan: &Plan, totals: &Shared<Totals>) -> Result<(), Violation> {
    let policy = match plan.policy {
        Promise::Monotonic => Policy::monotonic(),
        Promise::Causal => Policy::causal(),
    };
    let policy = policy.faulty(plan.faulty).untrusted_writers(plan.untrusted);
    let mut world = match plan.upheaval {
        None => World::new(seed, plan.nodes, policy),
        Some(Upheaval::Move) => {
            let names = (1..=plan.nodes).map(|number| format!("n{number}"));
            World::whole(seed, plan.nodes + 2, policy.on(names))
        }
        Some(Upheaval::Rekey) => World::secret(seed, plan.nodes, policy),
    };
    // Clients ask the first nodes first, so that is where a liar does the most harm.
    let mut nodes = world.cluster.nodes();
    let span = world.cluster.random().random_range(1..=plan.nodes);
    nodes[..span].shuffle(world.cluster.random());
    let liars: BTreeMap<NodeId, Lie> = nodes.into_iter().zip(plan.lies.clone()).collect();
    corrupt(&mut world, liars.clone());
    let account = |name| Account {
        credential: world.credential(name),
        saved: Rc::default(),
        ended: Vec::new(),
    };
    let mut run = Run {
        accounts: ["ann", "bob", "cyd"].map(account).into(),
        world,
        history: Sessions::new(plan.promise),
        totals: Rc::clone(totals),
        devices_started: 0,
    };
    if plan.untrusted && plan.upheaval != Some(Upheaval::Rekey) {
        run.start_lying_writer(plan);
    }
    if let Some(upheaval) = plan.upheaval {
        run.upheave(upheaval, plan, &liars)?;
    }
    run.storm(liars.keys().next().copied().filter(|_| plan.rolls_back));
    run.history.check()?;
    run.world.cluster.calm();
    run.world.cluster.run_for(3 * SECOND);
    let outcome = run.recover();
    run.history.check()?;
    let mut totals = totals.borrow_mut();
    (totals.seeds, totals.answered) = (totals.seeds + 1, totals.answered + run.history.answered());
    outcome.map_err(|error| Violation(format!("a session is blocked: {error}")))
}

impl Run {
    fn storm(&mut self, rolled_back: Option<NodeId>) {
        let random = self.world.cluster.random();
        let cut_share = *[0.0, 0.5, 0.7, 0.9].choose(random).unwrap();
        self.world.cluster.unleash(Nemesis {
            max_down: 1,
            partitions: cut_share == 0.0,
            clocks: false,
            ..Nemesis::default()
        });
        let mut devices: Vec<_> = DEVICES.iter().map(|&it| self.start_device(it)).collect();
        let mut copy = None;
        for _ in 0..REWIRINGS {
            self.rewire(devices.iter().map(|(device, _)| device), cut_share);
            let cluster = &mut self.world.cluster;
            let pause = cluster.random().random_range(50..300);
            cluster.run_for(Duration::from_millis(pause));
            match (rolled_back, copy.take()) {
                (Some(node), Some(copy)) => cluster.restore(node, &copy),
                (Some(node), None) => copy = Some(cluster.disk(node).fork()),
                (None, _) => {}
            }
            let index = cluster.random().random_range(0..2 * devices.len());
            let Some((device, session)) = devices.get(index) else {
                continue;
            };
            cluster.kill(&device.client);
            self.accounts[DEVICES[index]].ended.push(session.clone());
            devices[index] = self.start_device(DEVICES[index]);
        }
        for (device, _) in &devices {
            self.world.cluster.kill(&device.client);
        }
    }

    /// Cuts links between nodes, so that they fall behind, and a few from devices to nodes.
    fn rewire<'a>(&mut self, devices: impl Iterator<Item = &'a Device>, cut_share: f64) {
        let cluster = &mut self.world.cluster;
        let nodes = cluster.nodes();
        if cut_share > 0.0 {
            cluster.heal();
        }
        for &from in &nodes {
            for &to in nodes.iter().filter(|&&to| to < from) {
                if cluster.random().random_bool(cut_share) {
                    cluster.cut(from, to);
                }
            }
        }
        for Device { client, .. } in devices {
            for &node in &nodes {
                if cluster.random().random_bool(0.05) {
                    cluster.cut(client, node);
                }
            }
        }
    }

    /// Changes the keyspace in a first storm, and lets the change end among running sessions.
    fn upheave(
        &mut self,
        upheaval: Upheaval,
        plan: &Plan,
        liars: &BTreeMap<NodeId, Lie>,
    ) -> Result<(), Violation> {
        let (cluster, keyspace) = (&mut self.world.cluster, self.world.keyspace);
        // A move waits for all of its new nodes, so none of them is a liar.
        let mut nodes = cluster.nodes();
        nodes.retain(|node| !liars.contains_key(node));
        nodes.shuffle(cluster.random());
        nodes.truncate(plan.nodes);
        let (admin, delay) = (cluster.client(), cluster.random().random_range(0.0..1.5));
        let (link, keyring) = (admin.link.with_timeout(SECOND), Keyring::new());
        let values = Handle::new(link.clone(), keyspace, keyring.clone());
        let task = cluster.spawn(&admin, async move {
            link.sleep(SECOND.mul_f64(delay)).await;
            let change = Change::MoveKeyspace { keyspace, nodes };
            while match upheaval {
                Upheaval::Move => propose(&link, change.clone()).await.is_err(),
                Upheaval::Rekey => {
                    (rekey(&link, &keyring, keyspace, &values, |_| {}).await).is_err()
                }
            } {
                link.sleep(SECOND / 10).await;
            }
        });
        self.storm(None);
        self.world.cluster.calm();
        let (device, _) = self.start_device(1);
        let cluster = &mut self.world.cluster;
        let is_over = |cluster: &mut Cluster| {
            task.has_ended() && cluster.catalog().keyspaces[&keyspace].moving_to.is_none()
        };
        cluster.run_until(2 * SECOND, is_over);
        cluster.kill(&device.client);
        let has_ended = cluster.run_until(60 * SECOND, is_over);
        let complaint = || Violation("the change did not end".into());
        has_ended.then_some(()).ok_or_else(complaint)
    }

    fn open_session(&mut self, account: usize) -> (Device, Session) {
        let account = &self.accounts[account];
        self.devices_started += 1;
        let name = &account.credential.principal.name;
        let session = (self.history).session(&format!("{name}#{}", self.devices_started));
        session.inherit(&account.saved.borrow());
        (self.world.device(&account.credential), session)
    }

    fn start_device(&mut self, account: usize) -> (Device, Session) {
        let (mut device, session) = self.open_session(account);
        let own_key = KEYS[account];
        let account = &self.accounts[account];
        let mut crashed = Knowledge::default();
        (account.ended.iter()).for_each(|session| crashed.merge(&session.knowledge()));
        let cluster = &mut self.world.cluster;
        let mut random = Random::from_rng(cluster.random());
        if random.random_bool(0.2) {
            let reading = cluster.now() - HOUR + (2 * HOUR).mul_f64(random.random());
            cluster.set_clock(&device.client, reading);
        }
        let timeout = Duration::from_millis(random.random_range(100..800));
        device.handle = device.handle.with_timeout(timeout);
        let mut work = Work {
            device: device.clone(),
            session: session.clone(),
            saved: Rc::clone(&account.saved),
            totals: Rc::clone(&self.totals),
            random,
            id: self.devices_started,
            own_key,
        };
        cluster.spawn(&device.client, async move {
            if work.random.random_bool(0.3) {
                work.rebuild(&crashed).await;
            }
            for step in 0.. {
                work.step(step).await;
            }
        });
        (device, session)
    }

    fn start_lying_writer(&mut self, plan: &Plan) {
        let Device { client, .. } = self.world.user("mallory");
        let liar = LyingWriter {
            link: client.link.clone(),
            keyspace: self.world.keyspace,
            history: self.history.clone(),
            random: Random::from_rng(self.world.cluster.random()),
            has_causes: plan.policy == Promise::Causal,
        };
        self.totals.borrow_mut().lying_writes += LyingWriter::WRITES;
        self.world.cluster.spawn(&client, liar.run());
    }

    /// Every account resumes, and reads what has come of all acknowledged writes.
    fn recover(&mut self) -> Result<()> {
        for (account, key) in (0..self.accounts.len()).zip(KEYS) {
            let (device, session) = self.open_session(account);
            session.inherit(&self.history.everything());
            let cluster = &mut self.world.cluster;
            cluster.run(scan(&device, &session, Span::ALL, usize::MAX))?;
            let value = format!("last of {account}");
            let call = session.put(key, Some(value.as_bytes()));
            self.world.try_put(&device, key, &value)?;
            call.done();
            if self.world.try_get(&device, key)? != Some(value) {
                return Err(Error::new(ErrorKind::Conflict, format!("{key} is frozen")));
            }
            self.world.cluster.run(device.handle.save_context())?;
            self.world.cluster.run_for(SECOND);
        }
        Ok(())
    }
}

struct Work {
    device: Device,
    session: Session,
    saved: Shared<Knowledge>,
    totals: Shared<Totals>,
    random: Random,
    id: usize,
    /// Only this account writes it, so the checker knows the order of most of its values.
    own_key: &'static str,
}

impl Work {
    async fn rebuild(&mut self, crashed: &Knowledge) {
        let ways = [Rebuild::FromAllNodes, Rebuild::FromAvailableNodes];
        let from = *ways.choose(&mut self.random).unwrap();
        if self.device.handle.rebuild_context(from).await.is_ok() && from == ways[0] {
            self.session.inherit(crashed);
            self.totals.borrow_mut().rebuilds += 1;
        }
    }

    async fn step(&mut self, step: usize) {
        let (handle, random) = (&self.device.handle, &mut self.random);
        let key = *KEYS.choose(random).unwrap();
        let outcome = match random.random_range(0..20) {
            kind @ 0..7 => {
                let key = if KEYS[..3].contains(&key) {
                    self.own_key
                } else {
                    key
                };
                let value = (kind > 0).then(|| Bytes::from(format!("{}.{step}", self.id)));
                let call = self.session.put(key, value.as_deref());
                match handle.put(bytes(key), value).await {
                    Ok(()) => {
                        call.done();
                        Ok(())
                    }
                    Err(error) => {
                        call.failed(&error);
                        Err(error)
                    }
                }
            }
            7..14 => {
                let value = handle.get(bytes(key)).await;
                value.map(|value| self.session.saw(key, value.as_deref()))
            }
            14..16 => {
                let span = Span {
                    start: Bound::Included(bytes(key)),
                    end: Bound::Included(bytes("z")),
                    reverse: random.random(),
                };
                scan(&self.device, &self.session, span, random.random_range(1..6)).await
            }
            // Many keys that nobody reads, which make the session fold its context.
            16..18 => {
                let filler = (0..16).map(|number| (format!("{number}").into(), None));
                handle.load(filler.collect()).await
            }
            _ => {
                let knowledge = self.session.knowledge();
                handle.save_context().await.map(|()| {
                    self.saved.borrow_mut().merge(&knowledge);
                    self.totals.borrow_mut().saves += 1;
                })
            }
        };
        self.totals.borrow_mut().failed += usize::from(outcome.is_err());
        // A device that roams meets nodes that have seen less than it has.
        let link = &self.device.client.link;
        if random.random_bool(0.3) {
            let nodes = link.catalog().members.keys().copied().collect::<Vec<_>>();
            (nodes.into_iter()).for_each(|node| link.set_suspect(node, random.random()));
        }
        let pause = Duration::from_millis(random.random_range(0..30));
        link.sleep(pause).await;
    }
}

/// Records each key that a page covers as one read, whether or not it has a value.
async fn scan(device: &Device, session: &Session, span: Span, limit: usize) -> Result<()> {
    let mut rest = Some(span);
    while let Some(span) = rest {
        let page = device.handle.scan(span.clone(), limit).await?;
        let is_left = |key: &str| (page.rest.iter()).any(|rest| rest.contains(key.as_bytes()));
        let mut keys = KEYS.to_vec();
        keys.retain(|key| span.contains(key.as_bytes()) && !is_left(key));
        if span.reverse {
            keys.reverse();
        }
        let mut rows = page.rows.iter().peekable();
        for key in keys {
            let row = rows.next_if(|(found, _)| found == key);
            session.saw(key, row.map(|(_, value)| &value[..]));
        }
        assert_eq!(rows.next(), None, "a row is out of place");
        rest = page.rest;
    }
    Ok(())
}

struct LyingWriter {
    link: Link,
    keyspace: KeyspaceId,
    history: Sessions,
    random: Random,
    has_causes: bool,
}

impl LyingWriter {
    const WRITES: usize = 12;

    async fn run(mut self) {
        let nodes: Vec<NodeId> = self.link.catalog().members.keys().copied().collect();
        let mut draft = Draft::default();
        for number in 0..Self::WRITES {
            // Otherwise it is a twin of the last: the same key and timestamp, and another value.
            if number == 0 || self.random.random_bool(0.7) {
                draft = self.invent(&nodes);
            }
            let (write, value) = (&mut draft.writes[0], format!("lie {number}"));
            drop((self.history.session("mallory")).put(&write.key, Some(value.as_bytes())));
            write.value = Some(value.into());
            let batch = draft.clone().sign(&self.link.credential());
            for &node in nodes.iter().filter(|_| self.random.random_bool(0.6)) {
                let (link, keyspace, request) = (self.link.clone(), self.keyspace, store(&batch));
                self.link.spawn(async move {
                    ask(&link, keyspace, node, request).await.ok();
                });
            }
            let pause = Duration::from_millis(self.random.random_range(0..250));
            self.link.sleep(pause).await;
        }
    }

    fn invent(&mut self, nodes: &[NodeId]) -> Draft {
        let (now, random) = (self.link.clock().now, &mut self.random);
        let times = [now, now, now, now + SECOND, now + HOUR, Time(u64::MAX)];
        let time = *times.choose(random).unwrap();
        let mut causes = Context::default();
        let witness = Witness {
            position: Position(u64::MAX),
            signature: None,
        };
        match random.random_range(0..4) {
            0 if self.has_causes => {
                let stamp = Stamp {
                    time: Time(time.0 - 1),
                    ..Stamp::default()
                };
                causes.observe(&bytes(["a", "never"].choose(random).unwrap()), stamp);
            }
            1 if self.has_causes => causes.frontiers.push(Frontier {
                epoch: Epoch(random.random_range(0..4)),
                witnesses: nodes.iter().map(|&node| (node, witness)).collect(),
            }),
            _ => {}
        }
        Draft {
            keyspace: self.keyspace,
            nonce: random.random(),
            time,
            causes,
            writes: vec![write(KEYS.choose(random).unwrap(), "")],
            ..Draft::default()
        }
    }
}

#[test]
fn sessions_keep_their_promises_among_liars() {
    let totals = Shared::<Totals>::default();
    seeds("sessions_keep_their_promises", 20, |seed| {
        let plan = Plan::of(seed);
        if let Err(violation) = run(seed, &plan, &totals) {
            panic!("{plan:?}\n{violation}");
        }
    });
    let totals = totals.borrow();
    println!("{totals:?}");
    assert!(totals.seeds < 20 || totals.answered > 50 * totals.seeds as usize);
    assert!(totals.seeds < 20 || totals.saves > 0 && totals.rebuilds > 0);
}

#[test]
fn sessions_outlast_moves_and_new_keys() {
    let totals = Shared::<Totals>::default();
    seeds("sessions_outlast_moves", 2, |seed| {
        let mut plan = Plan::of(seed);
        plan.upheaval = Some([Upheaval::Move, Upheaval::Rekey][seed as usize % 2]);
        plan.rolls_back = false;
        if let Err(violation) = run(seed, &plan, &totals) {
            panic!("{plan:?}\n{violation}");
        }
    });
    println!("{:?}", totals.borrow());
}

fn first_violation(plan: &Plan, guarantees: &[&str]) -> Option<(u64, Violation)> {
    first_failing_seed(200, |seed| match run(seed, plan, &Shared::default()) {
        Err(violation) if guarantees.iter().any(|it| violation.0.starts_with(it)) => Err(violation),
        _ => Ok(()),
    })
}

#[test]
fn one_liar_too_many_is_caught_breaking_a_session() {
    let plan = Plan {
        nodes: 4,
        faulty: 1,
        promise: Promise::Monotonic,
        policy: Promise::Monotonic,
        untrusted: false,
        lies: vec![Lie::Stale; 2],
        rolls_back: false,
        upheaval: None,
    };
    assert!(first_violation(&plan, &["read-your-writes", "monotonic reads"]).is_some());
}

#[test]
fn a_monotonic_keyspace_is_caught_breaking_causal_order() {
    let plan = Plan {
        nodes: 4,
        faulty: 1,
        promise: Promise::Causal,
        policy: Promise::Monotonic,
        untrusted: false,
        lies: vec![Lie::Stale],
        rolls_back: false,
        upheaval: None,
    };
    assert!(first_violation(&plan, &["causal order"]).is_some());
}
