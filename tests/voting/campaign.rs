//! Everything at once: crashes, partitions, changes of weight and membership, and liars.
//!
//! While it lasts, honest nodes must never commit different orders and no client may be deceived.
//! Afterwards the liars are evicted, and the rest must agree and commit again.

use std::sync::Arc;
use std::time::Duration;

use quorate_protocol::catalog::{Change, Standing};
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{NodeId, Weight};
use quorate_protocol::runtime::Random;
use quorate_protocol::runtime::propose;
use quorate_protocol::voting::{self, Settings};
use quorate_simulator::check::Violation;
use quorate_simulator::{Cluster, Nemesis, first_failing_seed, seeds};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::bank::Bank;
use crate::liar::{Liars, Tricks};
use crate::support::*;

const STEP: Duration = Duration::from_millis(100);
const STEPS: usize = 16;

struct Run {
    cluster: Cluster,
    liars: Vec<NodeId>,
    /// The honest nodes that the liars show a second chain.
    other_side: Vec<NodeId>,
    tolerance: usize,
    settings: Settings,
    /// The credential of a member that may yet be added, and must then be started.
    newcomer: Option<Arc<Credential>>,
    orders: Orders,
    bank: Bank,
}

/// What the seeds exercised, so that a campaign that tests nothing does not pass.
#[derive(Debug, Default)]
struct Coverage {
    transfers: usize,
    with_liars: usize,
    with_convictions: usize,
    with_evictions: usize,
    with_weights_moved: usize,
    with_a_joiner: usize,
    with_a_leaver: usize,
}

impl Run {
    /// The nodes allow for `shortfall` fewer liars than there are.
    fn new(seed: u64, shortfall: usize) -> Self {
        let random = &mut Random::seed_from_u64(seed);
        let count = *[3, 4, 4, 4, 5, 5, 6, 7].choose(random).unwrap();
        let mut nodes: Vec<_> = (1..=count as u32).map(NodeId).collect();
        nodes.shuffle(random);
        let max_liars = (count - 1) / 2;
        let lying = *[0, 1, 1, 1, max_liars].choose(random).unwrap();
        let (liars, honest) = nodes.split_at((lying + shortfall).min(count - 2));
        let spare = usize::from(shortfall == 0 && random.random_bool(0.2));
        let tolerance = liars.len() - shortfall + spare;
        let other_side = honest[..random.random_range(1..honest.len())].to_vec();
        let plot = Liars::new(Tricks {
            other_side: other_side.iter().copied().collect(),
            equivocate_from: STEP
                * random.random_range(0..if shortfall == 0 { STEPS as u32 + 5 } else { 3 }),
            sequences: random.random_bool(0.4),
            forges: shortfall == 0 && random.random_bool(0.5),
            replays: random.random_bool(0.5),
            withheld_share: *[0.0, 0.0, 0.1, 0.9].choose(random).unwrap(),
        });
        // Small caps make nodes that fall behind copy the state.
        let mut settings = Settings::default();
        if random.random_bool(0.4) {
            (settings.log_bytes, settings.history_bytes) = (4000, 1000);
        }
        let mut builder = builder(seed, count);
        if random.random_bool(0.5) {
            builder = builder.epidemic();
        }
        if random.random_bool(0.4) {
            let weights = nodes.iter().map(|_| 50 * random.random_range(1..5));
            builder = builder.weights(&weights.collect::<Vec<_>>());
        }
        for &liar in liars {
            builder = builder.wrap_servers(liar, plot.recruit());
        }
        for &node in honest {
            builder = builder.tolerance(node, tolerance);
            builder = builder.wrap_servers(node, with_settings(settings.clone()));
        }
        Self {
            cluster: builder.build(),
            liars: liars.to_vec(),
            other_side,
            tolerance,
            settings,
            newcomer: None,
            orders: Orders::default(),
            bank: Bank::default(),
        }
    }

    fn honest(&self) -> Vec<NodeId> {
        let nodes = self.cluster.nodes().into_iter();
        nodes.filter(|node| !self.liars.contains(node)).collect()
    }

    fn honest_members(&self) -> Vec<NodeId> {
        let (mut nodes, catalog) = (self.honest(), self.cluster.catalog());
        nodes.retain(|node| catalog.members.contains_key(node));
        nodes
    }

    fn storm(&mut self) -> Result<(), Violation> {
        let honest = self.honest();
        let first_side: Vec<_> = honest
            .iter()
            .copied()
            .filter(|id| !self.other_side.contains(id))
            .collect();
        let clients = [
            self.cluster.client(),
            self.cluster.client_at(first_side[0], self.cluster.admin()),
            self.cluster
                .client_at(self.other_side[0], self.cluster.admin()),
        ];
        for client in &clients {
            self.bank
                .open_branch(&mut self.cluster, client, self.tolerance);
        }
        let pause = STEP * self.cluster.random().random_range(2..10);
        let spared = self.liars.clone();
        self.cluster.unleash(Nemesis {
            pause,
            spared,
            ..Nemesis::default()
        });
        let mut removed = None;
        for _ in 0..STEPS {
            match self.cluster.random().random_range(0..30) {
                // Liars get furthest while the two sides cannot compare notes.
                0..=3 => self.cluster.partition(&first_side, &self.other_side),
                4..=6 => self.move_weight(),
                7 if self.newcomer.is_none() => self.add_member(),
                8 if removed.is_none() && honest.len() > 2 => {
                    let node = *removed.insert(*honest.choose(self.cluster.random()).unwrap());
                    self.propose(Change::RemoveMember { node });
                }
                _ => {}
            }
            self.step()?;
        }
        self.bank.close();
        self.cluster.calm();
        Ok(())
    }

    fn step(&mut self) -> Result<(), Violation> {
        self.cluster.run_for(STEP);
        let catalog = self.cluster.catalog();
        if let Some(credential) = &self.newcomer
            && let Some(node) = catalog.member_with_key(&credential.key.public())
            && !self.cluster.nodes().contains(&node)
        {
            self.cluster.add_node(Arc::clone(credential), catalog);
            self.cluster.set_tolerance(node, self.tolerance);
            self.cluster
                .wrap_servers(node, with_settings(self.settings.clone()));
            self.cluster.restart(node);
        }
        let honest = self.honest();
        self.orders.observe(&mut self.cluster, &honest)
    }

    fn propose(&mut self, change: Change) {
        let client = self.cluster.client();
        client.link.adopt(self.cluster.catalog());
        let link = client.link.with_timeout(SECOND);
        self.cluster
            .spawn(&client, async move { propose(&link, change).await });
    }

    fn move_weight(&mut self) {
        let mut nodes = self.cluster.nodes();
        nodes.shuffle(self.cluster.random());
        // All weights are multiples of 50, and this is not, so some weight always stays.
        let weight = Weight(*[49, 99].choose(self.cluster.random()).unwrap());
        self.propose(Change::TransferWeight {
            from: nodes[0],
            to: nodes[1],
            weight,
        });
    }

    fn add_member(&mut self) {
        let key = self
            .newcomer
            .insert(self.cluster.issue_node("new"))
            .key
            .public();
        let (name, address) = ("new".into(), "new.invalid:7400".into());
        self.propose(Change::AddMember { name, address, key });
    }

    /// Returns whether any liar was still there to evict.
    fn evict_liars(&mut self) -> Result<bool, Violation> {
        let (mut eviction, mut attempts) = (None, 0);
        // It fails at once, and rightly, while a node merely trails a removal that is done.
        let deadline = self.cluster.elapsed() + 30 * SECOND;
        loop {
            // One node may have removed a liar in rounds that the liar blocks for the others.
            let nodes = self.honest_members().into_iter();
            let catalogs = nodes.map(|node| self.cluster.node_link(node).catalog());
            let catalog = catalogs.min_by_key(|catalog| catalog.epoch).unwrap();
            let mut liars = self.liars.clone();
            liars.retain(|liar| catalog.members.contains_key(liar));
            if liars.is_empty()
                && eviction
                    .as_ref()
                    .is_none_or(|task: &quorate_simulator::Task<_>| task.has_ended())
            {
                return Ok(attempts > 0);
            }
            if eviction.as_ref().is_none_or(|task| task.has_ended()) {
                attempts += 1;
                let failure = eviction.take().and_then(|task| task.take());
                let honest = self.honest_members();
                assert!(
                    self.cluster.elapsed() < deadline,
                    "{failure:?}\n{}",
                    describe(&mut self.cluster, &honest)
                );
                let (client, root) = (self.cluster.client(), self.cluster.authority().clone());
                client.link.adopt(catalog);
                let link = client.link.with_timeout(SECOND);
                let evict = async move { voting::evict(&link, &root, &liars).await };
                eviction = Some(self.cluster.spawn(&client, evict));
            }
            self.step()?;
        }
    }

    fn recover(&mut self) -> Result<(), Violation> {
        // Clients give up within their timeout, and then nothing new is proposed.
        for step in 0.. {
            self.step()?;
            let (members, catalog) = (self.honest_members(), self.cluster.catalog());
            let is_joining = |node| matches!(catalog.members[node].standing, Standing::Joining(_));
            if step >= 3
                && !members.iter().any(is_joining)
                && are_level(&mut self.cluster, &members)
            {
                break;
            }
            assert!(
                step < 300,
                "no recovery:\n{}",
                describe(&mut self.cluster, &members)
            );
        }
        let catalog = self.cluster.catalog();
        let (voter, _) = catalog.voters().next().unwrap();
        let ledger = at(&mut self.cluster, voter);
        if let Err(error) = self.cluster.run(ledger.put(bytes("last"), None)) {
            let members = self.honest_members();
            panic!("{error}\n{}", describe(&mut self.cluster, &members));
        }
        self.bank.check(&mut self.cluster, voter)?;
        for step in 0.. {
            self.step()?;
            let members = self.honest_members();
            if are_level(&mut self.cluster, &members) {
                assert_converge(&mut self.cluster, &members);
                break;
            }
            assert!(
                step < 300,
                "no agreement:\n{}",
                describe(&mut self.cluster, &members)
            );
        }
        Ok(())
    }
}

#[test]
fn honest_nodes_agree_and_the_bank_balances() {
    let mut coverage = Coverage::default();
    let mut runs = 0;
    seeds("honest_nodes_agree_and_the_bank_balances", 12, |seed| {
        let mut run = Run::new(seed, 0);
        run.storm().unwrap();
        let was_evicted = run.evict_liars().unwrap();
        run.recover().unwrap();

        let (first, last) = (run.cluster.first_catalog(), run.cluster.catalog());
        let members = run.honest_members();
        let convicted = named_by(&mut run.cluster, members[0], "voting_convicted");
        assert!(
            convicted.iter().all(|node| run.liars.contains(node)),
            "{convicted:?} were convicted"
        );
        let has_left = |node: &NodeId| last.voters().all(|(id, _)| id != *node);
        runs += 1;
        coverage.transfers += run.bank.committed();
        coverage.with_liars += usize::from(!run.liars.is_empty());
        coverage.with_convictions += usize::from(!convicted.is_empty());
        coverage.with_evictions += usize::from(was_evicted);
        coverage.with_weights_moved +=
            usize::from(last.voters().any(|(_, voter)| voter.weight.0 % 50 != 0));
        coverage.with_a_joiner += usize::from(run.cluster.nodes().len() > first.members.len());
        coverage.with_a_leaver += usize::from(run.honest().iter().any(has_left));
    });
    println!("{runs} seeds: {coverage:?}");
    let counts = [
        coverage.transfers / 10,
        coverage.with_convictions,
        coverage.with_evictions,
        coverage.with_weights_moved,
        coverage.with_a_joiner,
        coverage.with_a_leaver,
    ];
    assert!(runs < 100 || counts.iter().all(|&count| count >= runs / 20));
}

/// Heavy nodes run ahead under small caps, while members leave or a liar's chain forks.
#[test]
fn runs_that_strain_the_discarding_of_events_recover() {
    for seed in [878, 2513, 3186, 5487, 7107] {
        let mut run = Run::new(seed, 0);
        run.storm().unwrap();
        run.evict_liars().unwrap();
        run.recover().unwrap();
    }
}

#[test]
fn one_liar_too_many_is_caught() {
    for tolerance in [0, 1] {
        let found = first_failing_seed(400, |seed| {
            let mut run = Run::new(seed, 1);
            if run.tolerance == tolerance {
                run.storm()
            } else {
                Ok(())
            }
        });
        let (seed, violation) = found.expect("no seed made the nodes diverge");
        assert!(
            violation.0.contains("committed different orders"),
            "{violation}"
        );
        println!("tolerance {tolerance}, seed {seed}: {violation}");
    }
}
