//! The commit rule by itself: the test vectors, and the paper's examples.

use std::fs;

use quorate_protocol::ids::Weight;
use quorate_protocol::voting::rule::{Vote, winner};
use serde::Deserialize;

#[derive(Deserialize)]
struct Case {
    tolerance: usize,
    votes: Vec<CaseVote>,
    winner: Option<u32>,
}

#[derive(Deserialize)]
struct CaseVote {
    weight: u64,
    candidate: Option<u32>,
    validated: bool,
    convicted: bool,
}

#[test]
fn commit_rule_vectors() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/commit-rule.jsonl");
    let text = fs::read_to_string(path).unwrap();
    let lines = text.lines().filter(|line| !line.trim().is_empty());
    assert!(lines.clone().count() > 0);
    for (index, line) in lines.enumerate() {
        let case: Case = serde_json::from_str(line).unwrap();
        let votes = case.votes.iter().map(|vote| Vote {
            weight: Weight(vote.weight),
            candidate: vote.candidate,
            validated: vote.validated,
            convicted: vote.convicted,
        });
        let found = winner(&votes.collect::<Vec<_>>(), case.tolerance);
        assert_eq!(found, case.winner, "line {}: {line}", index + 1);
    }
}

/// The votes as the first member sees them, which makes its own the only validated one.
fn seen_by_first(votes: &[(u64, u32)]) -> Vec<Vote<u32>> {
    let vote = |(index, &(weight, candidate)): (usize, &(u64, u32))| Vote {
        weight: Weight(weight),
        candidate: Some(candidate),
        validated: index == 0,
        convicted: false,
    };
    votes.iter().enumerate().map(vote).collect()
}

#[test]
fn example_1_commits_without_validating_a_vote() {
    let votes = seen_by_first(&[(2, 1), (2, 1), (2, 1), (2, 1), (2, 2)]);
    assert_eq!(winner(&votes, 1), Some(1));
}

#[test]
fn example_2_needs_the_heaviest_vote_validated_and_no_other() {
    let mut votes = seen_by_first(&[(2, 1), (4, 1), (2, 1), (5, 2)]);
    assert_eq!(winner(&votes, 1), None);
    votes[2].validated = true;
    assert_eq!(winner(&votes, 1), None);
    (votes[1].validated, votes[2].validated) = (true, false);
    assert_eq!(winner(&votes, 1), Some(1));
}
