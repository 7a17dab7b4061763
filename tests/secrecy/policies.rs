//! The policy check against a model that knows no inequality, only sets of nodes and pieces.

use quorate::ErrorKind;
use quorate_protocol::coding::Code;
use quorate_protocol::policy::{Layout, Policy, Spread};

use crate::coding::layouts;
use crate::support::members;

/// Sets of nodes are bits.
struct Model {
    /// All sets, by their size.
    sets: Vec<Vec<usize>>,
    /// Whether each set's pieces rebuild a value.
    rebuilds: Vec<bool>,
}

impl Model {
    fn new(nodes: usize, layout: Layout) -> Self {
        let code = Code::new(layout, nodes);
        let of_size = |size| (0..1 << nodes).filter(move |&set| members(set).count() == size);
        Self {
            sets: (0..=nodes).map(|size| of_size(size).collect()).collect(),
            rebuilds: (0..1 << nodes)
                .map(|set| code.can_join(members(set)))
                .collect(),
        }
    }

    /// Whether the honest nodes that any two such quorums share pass `test`.
    fn all_meet(
        &self,
        (one, other): (usize, usize),
        faulty: usize,
        test: impl Fn(usize) -> bool,
    ) -> bool {
        self.sets[faulty].iter().all(|liars| {
            let meets = |one| {
                self.sets[other]
                    .iter()
                    .all(|other| test(one & other & !liars))
            };
            self.sets[one].iter().all(meets)
        })
    }

    fn is_safe(&self, spread: Spread, (read, write): (usize, usize), faulty: usize) -> bool {
        let everyone = self.sets.len() - 1;
        let (someone, rebuilds) = (|set| set != 0, |set: usize| self.rebuilds[set]);
        // Once a write has spread, only pieces are left, and a quorum's must be enough.
        self.all_meet((read, everyone), faulty, rebuilds)
            && self.all_meet((write, everyone), faulty, rebuilds)
            && self.all_meet((write, write), faulty, someone)
            && match spread {
                Spread::Direct => self.all_meet((read, write), faulty, rebuilds),
                _ => self.all_meet((read, write), faulty, someone),
            }
    }
}

fn quorums(nodes: usize) -> impl Iterator<Item = (usize, usize)> {
    (1..=nodes).flat_map(move |read| (1..=nodes).map(move |write| (read, write)))
}

/// Follows the advice at the end of a refusal.
fn amended(mut policy: Policy, refusal: &str) -> Policy {
    let (_, advice) = refusal
        .split_once("the nearest safe choice is ")
        .expect(refusal);
    let words: Vec<_> = advice.split(',').next().unwrap().split(' ').collect();
    for pair in words.chunks(2) {
        let number = pair[1].parse().unwrap();
        policy = match pair[0] {
            "--read" => policy.read(number),
            "--write" => policy.write(number),
            "--faulty" => policy.faulty(number),
            "--secret" => policy.secret(number),
            flag => panic!("{flag} in {refusal}"),
        };
    }
    policy
}

#[test]
fn a_policy_is_accepted_exactly_if_every_pair_of_its_quorums_reads_the_last_write() {
    let (mut accepted, mut refused) = (0, 0);
    for nodes in 1..=7 {
        for layout in layouts(nodes) {
            let model = Model::new(nodes, layout);
            for spread in [Spread::Direct, Spread::Relayed] {
                for faulty in 0..=nodes {
                    let open = Policy::quorum()
                        .layout(layout)
                        .spread(spread)
                        .faulty(faulty)
                        .secret(0);
                    let mut safe = Vec::new();
                    for (read, write) in quorums(nodes) {
                        let policy = open.clone().read(read).write(write);
                        let is_safe = model.is_safe(spread, (read, write), faulty);
                        assert_eq!(
                            policy.check(nodes).is_ok(),
                            is_safe,
                            "{policy:?} on {nodes}"
                        );
                        safe.extend(is_safe.then_some((read + write, read.abs_diff(write))));
                        *(if is_safe { &mut accepted } else { &mut refused }) += 1;
                    }
                    let chosen = open.check(nodes).ok().map(|it| (it.read(), it.write()));
                    let chosen = chosen.map(|(read, write)| (read + write, read.abs_diff(write)));
                    assert_eq!(chosen, safe.into_iter().min(), "{open:?} on {nodes}");
                }
            }
        }
    }
    println!("{accepted} policies accepted and {refused} refused");
    assert!(accepted > 1000 && refused > 1000);
}

#[test]
fn a_counter_needs_only_that_reads_meet_additions() {
    for nodes in 1..=7 {
        let model = Model::new(nodes, Layout::Copies);
        for faulty in 0..=nodes {
            for (read, write) in quorums(nodes) {
                let policy = Policy::quorum()
                    .counter(true)
                    .faulty(faulty)
                    .read(read)
                    .write(write);
                let is_safe = model.all_meet((read, write), faulty, |set| set != 0);
                assert_eq!(
                    policy.check(nodes).is_ok(),
                    is_safe,
                    "{policy:?} on {nodes}"
                );
            }
        }
    }
}

#[test]
fn a_threshold_is_beyond_the_faulty_nodes_and_within_the_others() {
    for nodes in 1..=7_usize {
        for faulty in 0..=(nodes - 1) / 2 {
            for threshold in 1..=nodes + 1 {
                let is_safe = (faulty + 1..=nodes - faulty).contains(&threshold);
                let policy = Policy::quorum().faulty(faulty);
                assert_eq!(
                    policy.clone().secret(threshold).check(nodes).is_ok(),
                    is_safe
                );
                assert_eq!(policy.write_secret(threshold).check(nodes).is_ok(), is_safe);
            }
        }
    }
}

#[test]
fn following_the_advice_of_refusals_ends_at_a_safe_policy() {
    for nodes in 1..=5 {
        for layout in layouts(nodes) {
            for ((read, write), faulty) in quorums(nodes + 1).zip((0..3).cycle()) {
                let mut policy = Policy::quorum().layout(layout).spread(Spread::Direct);
                policy = policy.read(read).write(write).faulty(faulty);
                // At worst the faulty nodes, the quorums and the threshold each need a change.
                for _ in 0..4 {
                    if let Err(refusal) = policy.check(nodes) {
                        assert_eq!(refusal.kind(), ErrorKind::Invalid);
                        policy = amended(policy, &refusal.to_string());
                    }
                }
                policy.check(nodes).unwrap();
            }
        }
    }
}

/// Both papers show that quorums which share fewer nodes than a value needs are not enough.
#[test]
fn the_papers_counter_examples_are_refused_unless_relayed() {
    for layout in [Layout::Fragments(3), Layout::Dispersed(3)] {
        for (read, write) in [(3, 3), (3, 4), (4, 3)] {
            let policy = Policy::quorum().layout(layout).read(read).write(write);
            assert!(policy.check(5).is_ok());
            let refusal = policy
                .spread(Spread::Direct)
                .check(5)
                .unwrap_err()
                .to_string();
            let rule = format!("r + w ≥ n + k + b fails ({} < 8)", read + write);
            assert!(
                refusal.contains(&rule) && refusal.contains("--spread relayed"),
                "{refusal}"
            );
        }
    }
}

#[test]
fn absurd_numbers_and_combinations_are_refused_without_a_panic() {
    let quorum = Policy::quorum;
    let policies = [
        quorum().read(0),
        quorum().write(0),
        quorum().counter(true).write(0),
        quorum().counter(true).read(0).write(6),
        quorum().read(usize::MAX),
        quorum().faulty(usize::MAX),
        quorum().secret(usize::MAX),
        quorum().write_secret(0),
        quorum().write_secret(1).secret(0),
        quorum().layout(Layout::Fragments(0)),
        quorum().layout(Layout::Dispersed(usize::MAX)),
        quorum().layout(Layout::Dispersed(2)).counter(true),
        quorum().untrusted_writers(true),
        quorum().on(["n1", "n1"]),
        Policy::voting().layout(Layout::Dispersed(2)),
        Policy::voting().faulty(1),
        Policy::causal().read(2),
        Policy::causal().faulty(2),
        Policy::monotonic().counter(true),
    ];
    for policy in policies {
        assert_eq!(
            policy.check(5).unwrap_err().kind(),
            ErrorKind::Invalid,
            "{policy:?}"
        );
    }
    assert!(quorum().check(0).is_err() && quorum().check(65).is_err());
}

#[test]
fn a_description_says_what_can_be_lost_and_what_it_costs() {
    let policy = Policy::quorum()
        .layout(Layout::Dispersed(3))
        .check(5)
        .unwrap();
    let description = policy.describe();
    for fact in [
        "Reads need 3 of 5 nodes, so they can lose 2",
        "1.67× the data",
        "those of 3 reveal all",
    ] {
        assert!(description.contains(fact), "{description}");
    }
}
