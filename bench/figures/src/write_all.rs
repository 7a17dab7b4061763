//! The baseline: an epidemic read-one, write-all protocol.
//!
//! A node votes on each transaction as it learns of it: against, if the transaction read what has
//! since been updated, or conflicts with an undecided one that the node voted for. One vote against
//! aborts, and a commit takes every vote. In the secure form, every vote must also be validated.

use std::collections::{BTreeMap, BTreeSet};

use crate::workload::{Decided, ITEMS, Protocol};

pub struct WriteAll {
    secure: bool,
    nodes: Vec<Node>,
    transactions: Vec<Transaction>,
}

struct Transaction {
    /// Its items, each with the number of updates that it had seen.
    reads: Vec<(usize, usize)>,
    /// By voter: which of the voter's votes it was, counted from 1, and whether it was in favour.
    votes: BTreeMap<usize, (usize, bool)>,
}

struct Node {
    /// The transactions that it has voted on, in order.
    log: Vec<usize>,
    /// `table[k][j]`: how many of node `j`'s votes it knows node `k` to have receipted.
    table: Vec<Vec<usize>>,
    undecided: BTreeSet<usize>,
    versions: [usize; ITEMS],
}

impl WriteAll {
    pub fn new(nodes: usize, secure: bool) -> Self {
        let node = |_| Node {
            log: Vec::new(),
            table: vec![vec![0; nodes]; nodes],
            undecided: BTreeSet::new(),
            versions: [0; ITEMS],
        };
        Self {
            secure,
            nodes: (0..nodes).map(node).collect(),
            transactions: Vec::new(),
        }
    }

    fn vote(&mut self, voter: usize, id: usize) {
        let (node, all) = (&mut self.nodes[voter], &mut self.transactions);
        let reads = &all[id].reads;
        let is_stale = reads.iter().any(|&(item, seen)| node.versions[item] > seen);
        let mut backed = node.undecided.iter().filter(|&&it| all[it].votes[&voter].1);
        let conflicts = backed.any(|&other| {
            let mut others = all[other].reads.iter();
            others.any(|(theirs, _)| reads.iter().any(|(item, _)| item == theirs))
        });
        node.log.push(id);
        node.table[voter][voter] = node.log.len();
        node.undecided.insert(id);
        (all[id].votes).insert(voter, (node.log.len(), !is_stale && !conflicts));
    }

    fn decide(&mut self, at: usize) -> Vec<Decided> {
        let (count, node) = (self.nodes.len(), &mut self.nodes[at]);
        let mut decided = Vec::new();
        node.undecided.retain(|&id| {
            let Transaction { reads, votes } = &self.transactions[id];
            let heard = || (votes.iter()).filter(|&(&by, it)| node.table[at][by] >= it.0);
            let is_validated = |&(&by, &(number, _)): &(&usize, &(usize, bool))| {
                by == at || node.table.iter().all(|row| row[by] >= number)
            };
            let validated = heard().filter(is_validated).count();
            let counted = if self.secure {
                validated
            } else {
                heard().count()
            };
            let committed = heard().all(|(_, &(_, in_favour))| in_favour);
            if committed && counted < count {
                return true;
            }
            for &(item, seen) in reads.iter().filter(|_| committed) {
                assert_eq!(node.versions[item], seen, "an update was lost");
                node.versions[item] += 1;
            }
            decided.push(Decided {
                node: at,
                transaction: id,
                committed,
                validations_required: if self.secure { 1.0 } else { 0.0 },
                validations_available: validated as f64 / count as f64,
            });
            false
        });
        decided
    }
}

impl Protocol for WriteAll {
    fn submit(&mut self, node: usize, items: &[usize]) -> Vec<Decided> {
        let versions = &self.nodes[node].versions;
        self.transactions.push(Transaction {
            reads: items.iter().map(|&item| (item, versions[item])).collect(),
            votes: BTreeMap::new(),
        });
        self.vote(node, self.transactions.len() - 1);
        self.decide(node)
    }

    fn pull(&mut self, node: usize, from: usize) -> Vec<Decided> {
        let theirs = self.nodes[from].table.clone();
        let known = self.nodes[node].table[node][from];
        let table = &mut self.nodes[node].table;
        for (row, theirs) in table.iter_mut().zip(&theirs) {
            raise(row, theirs);
        }
        raise(&mut table[node], &theirs[from]);
        let mut decided = self.decide(node);
        let mut news = self.nodes[from].log[known..].to_vec();
        news.retain(|&id| !self.transactions[id].votes.contains_key(&node));
        for id in news {
            self.vote(node, id);
            decided.extend(self.decide(node));
        }
        decided
    }
}

fn raise(row: &mut [usize], other: &[usize]) {
    for (own, other) in row.iter_mut().zip(other) {
        *own = (*own).max(*other);
    }
}
