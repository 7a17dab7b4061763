//! Fills in a policy's defaults, checks it against the rules, and explains a refusal.
//!
//! Defaults and suggestions are found by searching the quorums that the rules accept, so they
//! cannot drift from the rules.

use std::collections::BTreeSet;

use quorate_engine::{Error, ErrorKind, Result};

use super::rules::{broken_quorum_rule, broken_threshold_rule};
use super::{CheckedPolicy, Consistency, Layout, MAX_NODES, Policy, Spread};

impl Policy {
    /// Resolves the policy for a keyspace of `nodes` nodes.
    ///
    /// Quorums that were left out become the smallest safe ones, as even as the rules allow.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Invalid`] for an unsafe policy, with the inequality that fails and the
    /// nearest safe choice.
    pub fn check(&self, nodes: usize) -> Result<CheckedPolicy> {
        self.check_node_names(nodes)?;
        self.check_sizes(nodes)?;
        self.check_combination()?;
        let policy = self.unchecked(nodes);
        check_quorums(&policy)?;
        check_threshold(&policy, "secret", policy.secret)?;
        check_threshold(&policy, "write secret", policy.write_secret)?;
        debug_assert!(
            [policy.read, policy.write, policy.pieces_needed()]
                .iter()
                .all(|size| (1..=nodes).contains(size)),
            "the rules keep every quorum between one node and all"
        );
        debug_assert_eq!(
            policy.request().unchecked(nodes),
            policy,
            "a move to as many nodes leaves the policy as it is"
        );
        Ok(policy)
    }

    /// Resolves the policy without checking it, so that tests can show what the rules prevent.
    #[doc(hidden)]
    pub fn unchecked(&self, nodes: usize) -> CheckedPolicy {
        let secret = match (self.secret, self.layout) {
            (Some(0), _) => None,
            (Some(threshold), _) | (None, Layout::Dispersed(threshold)) => Some(threshold),
            (None, _) => self.write_secret.map(|_| nodes / 2 + 1),
        };
        let mut policy = CheckedPolicy {
            nodes,
            consistency: self.consistency,
            layout: self.layout,
            spread: self.spread,
            read: self.read.unwrap_or(nodes),
            write: self.write.unwrap_or(nodes),
            read_was_given: self.read.is_some(),
            write_was_given: self.write.is_some(),
            faulty: self.faulty,
            untrusted_writers: self.untrusted_writers,
            secret,
            write_secret: self.write_secret,
            counter: self.counter,
        };
        (policy.read, policy.write) = default_quorums(&policy);
        policy
    }

    fn check_node_names(&self, nodes: usize) -> Result<()> {
        let mut seen = BTreeSet::new();
        if let Some(name) = self
            .node_names
            .iter()
            .flatten()
            .find(|name| !seen.insert(*name))
        {
            return Err(Error::invalid(format!("the node {name} is named twice")));
        }
        if nodes == 0 {
            return Err(Error::invalid("a keyspace needs at least one node"));
        }
        if nodes > MAX_NODES {
            let message = format!("the keyspace has {nodes} nodes, and the limit is {MAX_NODES}");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        Ok(())
    }

    /// Bounds every number, so that the rules' arithmetic cannot overflow.
    fn check_sizes(&self, nodes: usize) -> Result<()> {
        if let Layout::Fragments(m) | Layout::Dispersed(m) = self.layout
            && !(1..=nodes).contains(&m)
        {
            return Err(Error::invalid(format!(
                "the layout {} needs 1 ≤ m ≤ n, and n = {nodes}; the nearest choice is m = {}",
                self.layout,
                m.clamp(1, nodes)
            )));
        }
        let numbers = [
            ("read quorum", self.read),
            ("write quorum", self.write),
            ("number of faulty nodes", Some(self.faulty)),
            ("secret threshold", self.secret),
            ("write secret threshold", self.write_secret),
        ];
        match numbers
            .into_iter()
            .find(|(_, number)| *number > Some(MAX_NODES))
        {
            Some((what, _)) => Err(Error::invalid(format!(
                "the {what} cannot be more than the keyspace's {nodes} nodes"
            ))),
            None => Ok(()),
        }
    }

    fn check_combination(&self) -> Result<()> {
        let quorum = self.consistency == Consistency::Quorum;
        let voting = self.consistency == Consistency::Voting;
        let coded = self.layout != Layout::Copies;
        let refusal = if !quorum && (coded || self.spread == Spread::Direct) {
            "only a quorum keyspace has a choice of layout and spread"
        } else if !quorum && (self.read.is_some() || self.write.is_some()) {
            "only a quorum keyspace has a choice of read and write quorums"
        } else if !quorum && self.counter {
            "only a quorum keyspace can hold counters"
        } else if self.counter && coded {
            "a counter's entries are too small to split: use the layout copies"
        } else if self.untrusted_writers && (quorum || voting) {
            "untrusted writers are for monotonic and causal keyspaces"
        } else if voting && self.node_names.is_some() {
            "a voting keyspace is always on every member, so its nodes cannot be chosen"
        } else if voting && self.faulty > 0 {
            "a voting keyspace has no number of faulty nodes: each node sets its own tolerance"
        } else if self.write_secret.is_some() && self.secret == Some(0) {
            "a write secret needs a secret keyspace, and a secret threshold of 0 turns secrecy off"
        } else {
            return Ok(());
        };
        Err(Error::invalid(refusal))
    }
}

#[doc(hidden)]
impl CheckedPolicy {
    /// The same policy on another number of nodes. Quorums that the user left out are chosen
    /// afresh. Thresholds stay, because the shares have been dealt.
    pub fn for_nodes(&self, nodes: usize) -> Result<Self> {
        self.request().check(nodes)
    }
}

/// Every pair of read and write quorums that would make the rest of `policy` safe.
fn safe_quorums(policy: CheckedPolicy) -> impl Iterator<Item = (usize, usize)> {
    let sizes = move || 1..=policy.nodes;
    sizes()
        .flat_map(move |read| sizes().map(move |write| (read, write)))
        .filter(move |&(read, write)| {
            broken_quorum_rule(&CheckedPolicy {
                read,
                write,
                ..policy
            })
            .is_none()
        })
}

/// Orders quorums smallest first, then most even, then with the cheaper read.
fn cost((read, write): (usize, usize)) -> (usize, usize, usize) {
    (read + write, read.abs_diff(write), read)
}

fn default_quorums(policy: &CheckedPolicy) -> (usize, usize) {
    let faulty = policy.faulty;
    match policy.consistency {
        Consistency::Quorum => safe_quorums(*policy)
            .filter(|&(read, _)| !policy.read_was_given || read == policy.read)
            .filter(|&(_, write)| !policy.write_was_given || write == policy.write)
            .min_by_key(|&quorums| cost(quorums))
            .unwrap_or((policy.read, policy.write)),
        Consistency::Voting => (1, policy.nodes / 2 + 1),
        Consistency::Monotonic | Consistency::Causal if policy.untrusted_writers => {
            (2 * faulty + 1, faulty + 1)
        }
        Consistency::Monotonic | Consistency::Causal => (faulty + 1, faulty + 1),
    }
}

fn check_quorums(policy: &CheckedPolicy) -> Result<()> {
    let Some(rule) = broken_quorum_rule(policy) else {
        return Ok(());
    };
    let (n, r, w) = (policy.nodes, policy.read, policy.write);
    let (k, b) = (policy.pieces_needed(), policy.faulty);
    let numbers = match policy.consistency {
        Consistency::Quorum => format!(
            "n = {n} nodes, read quorum r = {r}, write quorum w = {w}, k = {k} to rebuild a value \
             and b = {b} faulty"
        ),
        _ => format!("n = {n} nodes and b = {b} faulty"),
    };
    Err(Error::invalid(format!(
        "unsafe policy: with {numbers}, {rule}; the nearest safe choice is {}",
        nearest_safe_choice(policy)
    )))
}

fn nearest_safe_choice(policy: &CheckedPolicy) -> String {
    let distance = |(read, write): (usize, usize)| {
        usize::from(policy.read_was_given) * read.abs_diff(policy.read)
            + usize::from(policy.write_was_given) * write.abs_diff(policy.write)
    };
    let nearest = safe_quorums(*policy).min_by_key(|&quorums| (distance(quorums), cost(quorums)));
    let Some((read, write)) = nearest else {
        let faulty = (0..policy.faulty).rfind(|&faulty| {
            safe_quorums(CheckedPolicy { faulty, ..*policy })
                .next()
                .is_some()
        });
        return format!("--faulty {}, or more nodes", faulty.unwrap_or(0));
    };
    let relayed = CheckedPolicy {
        spread: Spread::Relayed,
        ..*policy
    };
    let alternative = match broken_quorum_rule(&relayed) {
        None => ", or the same quorums with --spread relayed",
        Some(_) => "",
    };
    format!("--read {read} --write {write}{alternative}")
}

fn check_threshold(policy: &CheckedPolicy, name: &str, threshold: Option<usize>) -> Result<()> {
    let (n, b) = (policy.nodes, policy.faulty);
    let Some(t) = threshold else { return Ok(()) };
    let Some(rule) = broken_threshold_rule(n, b, t) else {
        return Ok(());
    };
    let nearest = if n > 2 * b {
        format!("--{} {}", name.replace(' ', "-"), t.clamp(b + 1, n - b))
    } else {
        format!("--faulty {}, or more nodes", (n - 1) / 2)
    };
    Err(Error::invalid(format!(
        "unsafe policy: with n = {n} nodes, {name} threshold t = {t} and b = {b} faulty, {rule}; \
         the nearest safe choice is {nearest}"
    )))
}
