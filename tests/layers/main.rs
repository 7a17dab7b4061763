//! Imports point one way. Cargo keeps that between crates, and these tests keep it within them.

mod imports;

use std::collections::BTreeSet;
use std::path::Path;

use imports::{Crate, Name};

type Uses = BTreeSet<(Name, Name)>;

const CRATES: [&str; 5] = ["wal", "engine", "protocol", "replication", "cli"];
const PROTOCOLS: [&str; 4] = ["causal", "counter", "quorum", "voting"];

fn uses_in(member: &str) -> Uses {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(member)
        .join("src");
    let uses = Crate::read(&sources).uses();
    assert!(uses.len() > 10, "too few imports were found in {member}");
    uses
}

/// The uses that lie on a cycle, as `user -> used`.
fn cycles(uses: &Uses) -> Vec<String> {
    let reaches = |from: &Name, goal: &Name| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
        while let Some(module) = next.pop() {
            let onward = uses.iter().filter(|(user, _)| user == module);
            next.extend(
                onward
                    .map(|(_, used)| used)
                    .filter(|&used| seen.insert(used)),
            );
        }
        seen.contains(goal)
    };
    let cyclic = uses.iter().filter(|(user, used)| reaches(used, user));
    cyclic
        .map(|(user, used)| format!("{} -> {}", user.join("::"), used.join("::")))
        .collect()
}

#[test]
fn no_modules_form_a_cycle() {
    let cycles = CRATES.map(|member| (member, cycles(&uses_in(member))));
    assert!(
        cycles.iter().all(|(_, uses)| uses.is_empty()),
        "{cycles:#?}"
    );
}

#[test]
fn no_protocol_uses_another() {
    let is_protocol = |name: &Name| PROTOCOLS.contains(&name.join("::").as_str());
    for (user, used) in uses_in("protocol") {
        assert!(
            !(is_protocol(&user) && is_protocol(&used)),
            "{user:?} uses {used:?}"
        );
    }
}

#[test]
fn a_protocol_s_client_and_server_share_only_what_lies_beside_them() {
    for (user, used) in uses_in("protocol") {
        let halves = [&user, &used].map(|name| name.last().unwrap().as_str());
        let is_allowed = !matches!(
            halves,
            ["client", "server"] | ["server", "client"] | ["client" | "server", "background"]
        );
        assert!(is_allowed || user.len() != 2, "{user:?} uses {used:?}");
    }
}

#[test]
fn a_planted_cycle_is_found_through_braces_and_re_exports() {
    let mut planted = Crate::default();
    for (module, source) in [
        ("", "mod a; mod b; mod c; mod d; pub use a::First;"),
        ("a", "use crate::{b::{self, Second}, d::Fourth};"),
        ("b", "mod inner;"),
        ("b inner", "fn call() { super::super::c::third() }"),
        ("c", "use crate::First;"),
        ("d", "// use crate::a::First;"),
    ] {
        planted.add(module.split_whitespace().map(Into::into).collect(), source);
    }
    assert_eq!(cycles(&planted.uses()), ["a -> b", "b -> c", "c -> a"]);
}
