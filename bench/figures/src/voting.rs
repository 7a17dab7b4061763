//! Quorate's own voting servers in the simulator, moved one pull at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{KeyEpoch, KeyspaceId, NodeId};
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{Call, Refusal, Server, Step};
use quorate_protocol::voting::batch::BatchId;
use quorate_protocol::voting::rule::{Vote, winner};
use quorate_protocol::voting::submission::{
    Contents, Read, Submission, Update, Write, stored_value,
};
use quorate_protocol::voting::{self, CommittedRound, Settings, SubmissionId, Verdict};
use quorate_simulator::{Cluster, Conditions};

use crate::workload::{Decided, ITEMS, Protocol};

const KEYSPACE: &str = "items";
/// Ample for a pull and its answer on a network without delay.
const STEP: Duration = Duration::from_millis(1);

/// A node's server, which the experiment reaches as well as the node does.
#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Option<voting::Server>>>);

pub struct Voting {
    cluster: Cluster,
    keyspace: KeyspaceId,
    author: Arc<Credential>,
    servers: Vec<Shared>,
    observed: Arc<Mutex<Vec<(SubmissionId, Decided)>>>,
    numbers: BTreeMap<SubmissionId, usize>,
    /// What each transaction updates.
    items: Vec<Vec<usize>>,
    /// At each node, the last transaction that updated each item.
    committed: Vec<[Option<usize>; ITEMS]>,
}

impl Voting {
    /// One node for each tolerance, all of the same weight.
    pub fn new(tolerances: &[usize]) -> Self {
        let instant = Conditions {
            latency: Duration::ZERO,
            sync: Duration::ZERO,
            ..Conditions::PERFECT
        };
        let builder = Cluster::builder(0).nodes(tolerances.len()).epidemic();
        let mut builder = builder
            .conditions(instant)
            .keyspace(KEYSPACE, Policy::voting());
        let (observed, mut servers) = (Arc::new(Mutex::new(Vec::new())), Vec::new());
        for (node, &tolerance) in tolerances.iter().enumerate() {
            let observed = Arc::clone(&observed);
            let observer =
                move |it: &CommittedRound| observed.lock().extend(observe(it, node, tolerance));
            let settings = Settings {
                push: false,
                pull_period: None,
                observer: Some(Arc::new(observer)),
                ..Settings::default()
            };
            let shared = Shared::default();
            servers.push(shared.clone());
            builder =
                (builder.tolerance(id(node), tolerance)).wrap_servers(id(node), move |step, _| {
                    *shared.0.lock() = voting::Server::open(step, settings.clone()).ok();
                    vec![(voting::SERVICES, Box::new(shared.clone()))]
                });
        }
        let cluster = builder.build();
        Self {
            keyspace: cluster.keyspace(KEYSPACE),
            author: cluster.admin(),
            cluster,
            servers,
            observed,
            numbers: BTreeMap::new(),
            items: Vec::new(),
            committed: vec![[None; ITEMS]; tolerances.len()],
        }
    }

    fn step(
        &mut self,
        node: usize,
        act: impl FnOnce(&mut voting::Server, &mut Step),
    ) -> Vec<Decided> {
        let server = &self.servers[node];
        (self.cluster).inspect(id(node), |step| server.with(|server| act(server, step)));
        self.cluster.run_for(STEP);
        let mut all = Vec::new();
        for (submission, mut decided) in self.observed.lock().drain(..) {
            decided.transaction = self.numbers[&submission];
            for &item in (self.items[decided.transaction].iter()).filter(|_| decided.committed) {
                self.committed[decided.node][item] = Some(decided.transaction);
            }
            all.push(decided);
        }
        all
    }
}

impl Protocol for Voting {
    fn submit(&mut self, node: usize, items: &[usize]) -> Vec<Decided> {
        let (keyspace, number) = (self.keyspace, self.items.len());
        let value = |transaction: usize| stored_value(KeyEpoch(0), &transaction.to_be_bytes());
        let mut update = Update::default();
        for &item in items {
            let (key, seen) = (item.to_string(), self.committed[node][item].map(value));
            (update.reads).push(Read::key(keyspace, key.clone().into(), seen.as_ref()));
            update.writes.push(Write {
                keyspace,
                key: key.into(),
                stored: Some(value(number)),
            });
        }
        let contents = Contents {
            expires: u64::from(u32::MAX),
            nonce: (number as u128).to_be_bytes(),
            names: [(keyspace, KEYSPACE.to_owned())].into(),
            updates: vec![update],
        };
        let (id, submission) = Submission::sign(&contents, &self.author);
        self.numbers.insert(id, number);
        self.items.push(items.to_vec());
        self.step(node, |server, step| {
            (server.submit(step, submission)).expect("the node takes the transaction");
        })
    }

    fn pull(&mut self, node: usize, from: usize) -> Vec<Decided> {
        self.step(node, |server, step| server.pull_from(step, id(from)))
    }
}

fn id(node: usize) -> NodeId {
    NodeId(node as u32 + 1)
}

fn observe(round: &CommittedRound, node: usize, tolerance: usize) -> Vec<(SubmissionId, Decided)> {
    let counts = |vote: &Vote<BatchId>| vote.validated && vote.candidate == Some(round.winner);
    let available = round.votes.iter().filter(|vote| counts(vote)).count();
    // Takes validations away for as long as the rule still gives the same winner.
    let (mut votes, mut required) = (round.votes.to_vec(), available);
    while let Some(vote) = votes.iter_mut().find(|vote| counts(vote)) {
        vote.validated = false;
        if winner(&votes, tolerance) != Some(round.winner) {
            break;
        }
        required -= 1;
    }
    let decided = |(id, verdicts): &(SubmissionId, Vec<Verdict>)| {
        let decided = Decided {
            node,
            committed: verdicts[..] == [Verdict::Committed],
            validations_required: required as f64 / votes.len() as f64,
            validations_available: available as f64 / votes.len() as f64,
            ..Decided::default()
        };
        (*id, decided)
    };
    round.outcomes.iter().map(decided).collect()
}

impl Shared {
    fn with<T>(&self, act: impl FnOnce(&mut voting::Server) -> T) -> T {
        act(self.0.lock().as_mut().expect("the server has opened"))
    }
}

impl Server for Shared {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        self.with(|server| server.handle(step, call, request))
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        self.with(|server| server.tick(step))
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        self.with(|server| server.flush(step))
    }
}
