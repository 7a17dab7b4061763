//! The inequalities that make a policy safe, and nothing else.
//!
//! `n` is the number of nodes, `r` and `w` the read and write quorums, `k` the pieces that
//! rebuild a value, `b` the nodes that may be Byzantine and `t` a secret's threshold.

use std::fmt;

use super::{CheckedPolicy, Consistency, Spread};

/// One inequality, `left ≥ right`, with its numbers filled in.
pub(super) struct Rule {
    formula: &'static str,
    left: usize,
    right: usize,
    /// Completes "so …" when the rule is broken.
    danger: &'static str,
}

fn rule(formula: &'static str, left: usize, right: usize, danger: &'static str) -> Rule {
    Rule {
        formula,
        left,
        right,
        danger,
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            formula,
            left,
            right,
            danger,
        } = self;
        write!(formatter, "{formula} fails ({left} < {right}), so {danger}")
    }
}

const STALE_READ: &str = "a read could miss the last write";

/// The first rule that the policy's quorums break.
#[rustfmt::skip]
pub(super) fn broken_quorum_rule(policy: &CheckedPolicy) -> Option<Rule> {
    let (n, r, w) = (policy.nodes, policy.read, policy.write);
    let (k, b) = (policy.pieces_needed(), policy.faulty);
    let reachable = [
        rule("n ≥ r", n, r, "no read could finish"),
        rule("n ≥ w", n, w, "no write could finish"),
    ];
    let rules = match policy.consistency {
        Consistency::Voting => vec![],
        Consistency::Monotonic | Consistency::Causal => vec![
            rule("n ≥ 3b + 1", n, 3 * b + 1, "silent faulty nodes could keep a client from its context"),
        ],
        // Additions commute, so write quorums need not intersect each other.
        Consistency::Quorum if policy.counter => vec![
            rule("r + w ≥ n + 1 + b", r + w, n + 1 + b, "a read could miss an addition"),
        ],
        Consistency::Quorum => vec![
            rule("r ≥ k + b", r, k + b, "a read could find too few good pieces"),
            rule("w ≥ k + b", w, k + b, "a write could leave too few good pieces"),
            rule("2w ≥ n + b + 1", 2 * w, n + b + 1, "two writes could miss each other"),
            match policy.spread {
                Spread::Relayed => rule("r + w ≥ n + 1 + b", r + w, n + 1 + b, STALE_READ),
                Spread::Direct => rule("r + w ≥ n + k + b", r + w, n + k + b, STALE_READ),
            },
        ],
    };
    rules.into_iter().chain(reachable).find(|rule| rule.left < rule.right)
}

/// The first rule that a secret's threshold breaks.
#[rustfmt::skip]
pub(super) fn broken_threshold_rule(n: usize, b: usize, t: usize) -> Option<Rule> {
    [
        rule("t ≥ b + 1", t, b + 1, "the key would have no protection from faulty nodes"),
        rule("n ≥ t + b", n, t + b, "too few good shares could be left to rebuild the key"),
    ]
    .into_iter()
    .find(|rule| rule.left < rule.right)
}
