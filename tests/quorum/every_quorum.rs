//! Holds the inequalities against the running protocol, through every pair of quorums.

use std::collections::BTreeMap;

use quorate_protocol::ids::NodeId;
use quorate_protocol::policy::{CheckedPolicy, Layout, Spread};
use quorate_simulator::{Host, Verdict};

use crate::liar::pretend;
use crate::world::{SECOND, World, all_policies, bytes, confine, ids, policy};

fn subsets(nodes: usize, size: usize) -> Vec<Vec<NodeId>> {
    let members = |set: u32| ids((1..=nodes as u32).filter(|node| set >> (node - 1) & 1 == 1));
    (0..1 << nodes)
        .map(members)
        .filter(|set| set.len() == size)
        .collect()
}

/// Overwrites one key through each write quorum, of which `b` nodes only pretend to store it. Then
/// reads all the keys through each read quorum. Returns how many pairs there are, if all worked.
fn pairs_that_work(policy: CheckedPolicy) -> Option<usize> {
    let mut world = World::new(0, policy);
    let writers = subsets(policy.nodes(), policy.write());
    let keys: Vec<_> = (0..writers.len())
        .map(|number| format!("k{number}"))
        .collect();
    let old = keys
        .iter()
        .map(|key| (bytes(key), Some(bytes("the value before"))));
    world.cluster.run(world.handle.load(old.collect())).unwrap();
    world.settle();
    let mut expected = BTreeMap::new();
    for (key, quorum) in keys.iter().zip(writers) {
        let value = format!("the value written through {quorum:?}");
        world.intercept(move |message| {
            let pretenders = quorum[..policy.faulty()]
                .iter()
                .map(|&node| Host::Node(node));
            if pretenders
                .into_iter()
                .any(|node| node == message.to || node == message.from)
            {
                pretend(message);
            }
            confine(message, &quorum);
            Verdict::Deliver
        });
        world.put(key, &value);
        expected.insert(bytes(key), bytes(value));
    }
    world.handle = world.handle.with_timeout(SECOND / 2);
    let readers = subsets(policy.nodes(), policy.read());
    let reads_all = |quorum: &Vec<NodeId>| {
        world.reach_only(quorum);
        world.try_scan().is_ok_and(|rows| rows == expected)
    };
    readers
        .iter()
        .all(reads_all)
        .then_some(readers.len() * keys.len())
}

fn agrees_with_the_inequalities(max_nodes: usize) {
    let (mut accepted, mut pairs, mut refuted) = (0, 0, 0);
    for n in 1..=max_nodes {
        for request in all_policies(n) {
            let policy = request.unchecked(n);
            let (r, w, b) = (policy.read(), policy.write(), policy.faulty());
            let k = match policy.layout() {
                Layout::Fragments(m) => n - m + 1,
                Layout::Dispersed(m) => m,
                _ => 1,
            };
            let overlap = if policy.spread() == Spread::Direct {
                k
            } else {
                1
            };
            let are_large = r >= k + b && w >= k + b && 2 * w > n + b;
            let is_safe = are_large && r + w >= n + overlap + b;
            assert_eq!(request.check(n).is_ok(), is_safe, "{policy:?}");
            if is_safe {
                accepted += 1;
                pairs += pairs_that_work(policy).unwrap_or_else(|| panic!("{policy:?} fails"));
            } else if are_large && r + w + 1 == n + overlap + b {
                refuted += 1;
                assert_eq!(
                    pairs_that_work(policy),
                    None,
                    "{policy:?} is refused needlessly"
                );
            }
        }
    }
    println!(
        "{accepted} policies work through {pairs} pairs; {refuted} that are one node short fail"
    );
}

#[test]
fn every_policy_up_to_three_nodes() {
    agrees_with_the_inequalities(3);
}

#[test]
#[ignore = "takes minutes unless it is optimised"]
fn every_policy_up_to_seven_nodes() {
    agrees_with_the_inequalities(7);
}

/// Theorem 1 of the dispersal paper and Lemma 1 of the fragments paper: with r + w = n + k - 1, a
/// read can meet one piece too few.
#[test]
fn the_papers_counter_examples_need_relaying() {
    for layout in [Layout::Dispersed(3), Layout::Fragments(3)] {
        let with = |spread| policy(layout, spread).read(3).write(4);
        let refusal = with(Spread::Direct).check(5).unwrap_err().to_string();
        assert!(refusal.contains("r + w ≥ n + k + b"), "{refusal}");
        assert_eq!(pairs_that_work(with(Spread::Direct).unchecked(5)), None);
        assert_eq!(
            pairs_that_work(with(Spread::Relayed).check(5).unwrap()),
            Some(50)
        );
    }
}
