//! The experiment: who pulls from whom and when, which transactions start where, and what is measured.
//!
//! Time is counted in synchronisation periods, and a pull takes none. The schedule depends on the
//! seed alone, so every protocol meets the same pulls and the same transactions.

use std::ops::Range;

use quorate_protocol::runtime::Random;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};

pub const ITEMS: usize = 100;
const MAX_ITEMS_UPDATED: usize = 5;
/// Transactions that start this early meet an empty system, and are left out of the results.
const WARM_UP_PERIODS: f64 = 20.0;
const STALL_PERIODS: f64 = 1000.0;

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub nodes: usize,
    /// Of all nodes together, per period.
    pub rate: f64,
    /// How many transactions are measured.
    pub transactions: usize,
    pub seed: u64,
}

/// What one node made of one transaction. Both are numbered from 0.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decided {
    pub node: usize,
    pub transaction: usize,
    pub committed: bool,
    /// The shares of all votes that had to be validated for this decision, and that were.
    pub validations_required: f64,
    pub validations_available: f64,
}

pub trait Protocol {
    /// Starts the next transaction, which reads and updates `items` as committed at `node`.
    fn submit(&mut self, node: usize, items: &[usize]) -> Vec<Decided>;

    fn pull(&mut self, node: usize, from: usize) -> Vec<Decided>;
}

/// Each decision on a measured transaction, with how long it took.
pub struct Results(Vec<(Decided, f64)>);

impl Workload {
    pub fn run(&self, protocol: &mut impl Protocol) -> Results {
        let mut pulls = Random::seed_from_u64(2 * self.seed);
        let mut arrivals = Random::seed_from_u64(2 * self.seed + 1);
        let wait = |random: &mut Random, mean: f64| random.random_range(0.0..2.0 * mean);
        let mut next_pulls: Vec<f64> = (0..self.nodes).map(|_| wait(&mut pulls, 1.0)).collect();
        let mut next_arrival = wait(&mut arrivals, 1.0 / self.rate);
        let (mut started_at, mut verdicts) = (Vec::new(), Vec::new());
        let (mut measured, mut results) = (0..0, Vec::new());
        let (mut decisions, mut progress_at) = (0, 0.0);
        while results.len() < self.transactions * self.nodes {
            let earliest =
                |&one: &usize, &other: &usize| next_pulls[one].total_cmp(&next_pulls[other]);
            let puller = (0..self.nodes).min_by(earliest).unwrap_or(0);
            let now = next_pulls[puller].min(next_arrival);
            let is_idle = decisions == started_at.len() * self.nodes;
            let decided = if now == next_arrival {
                if now < WARM_UP_PERIODS {
                    measured.start += 1;
                }
                measured.end = measured.start + self.transactions;
                started_at.push(now);
                verdicts.push(None);
                next_arrival += wait(&mut arrivals, 1.0 / self.rate);
                let size = arrivals.random_range(1..=MAX_ITEMS_UPDATED);
                let items = sample(&mut arrivals, ITEMS, size).into_vec();
                protocol.submit(arrivals.random_range(0..self.nodes), &items)
            } else {
                next_pulls[puller] += wait(&mut pulls, 1.0);
                let from = (puller + pulls.random_range(1..self.nodes)) % self.nodes;
                match is_idle {
                    true => Vec::new(),
                    false => protocol.pull(puller, from),
                }
            };
            if is_idle || !decided.is_empty() {
                progress_at = now;
            }
            assert!(now - progress_at < STALL_PERIODS, "{self:?} has stalled");
            for decided in decided {
                let verdict = verdicts[decided.transaction].get_or_insert(decided.committed);
                assert_eq!(*verdict, decided.committed, "two nodes disagree");
                decisions += 1;
                if measured.contains(&decided.transaction) {
                    results.push((decided, now - started_at[decided.transaction]));
                }
            }
        }
        Results(results)
    }
}

impl Results {
    /// The mean time from a transaction's start to its commit at a node.
    pub fn delay(&self) -> f64 {
        self.delay_at(0..usize::MAX)
    }

    pub fn delay_at(&self, nodes: Range<usize>) -> f64 {
        let commits = self.commits().filter(|(it, _)| nodes.contains(&it.node));
        mean(commits.map(|&(_, delay)| delay))
    }

    pub fn percent_committed(&self) -> f64 {
        100.0 * self.commits().count() as f64 / self.0.len() as f64
    }

    pub fn percent_required(&self) -> f64 {
        100.0 * mean(self.commits().map(|(it, _)| it.validations_required))
    }

    pub fn percent_available(&self) -> f64 {
        100.0 * mean(self.commits().map(|(it, _)| it.validations_available))
    }

    fn commits(&self) -> impl Iterator<Item = &(Decided, f64)> {
        self.0.iter().filter(|(decided, _)| decided.committed)
    }
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), it| (sum + it, count + 1.0));
    sum / count
}
