//! The data commands and the client library against three real nodes, some of them killed.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use quorate::{Client, SharedKeyspace, Swap};

use crate::support::{Cluster, eventually};

const UNICODE_DATA: &str = "/usr/share/unicode/UnicodeData.txt";

/// Debian's file where it is installed, else one of its shape and size.
fn unicode_data() -> String {
    fs::read_to_string(UNICODE_DATA).unwrap_or_else(|_| {
        eprintln!("{UNICODE_DATA} is missing (package unicode-data), so a made-up file is used");
        (0..35_000)
            .map(|code| format!("{code:04X};LETTER NUMBER {code};Lu;0;L;;;;;N;;;;;\n"))
            .collect()
    })
}

#[test]
fn an_import_survives_any_one_node_and_two_are_named() {
    let mut cluster = Cluster::start(3);
    let rows = unicode_data();
    cluster.sandbox.write("UnicodeData.txt", &rows);
    let import = "import UnicodeData.txt --delimiter ';' --no-header";
    cluster.sandbox.ok(&format!("{import} --db local"));
    let expected = cluster.sandbox.ok("export --db local");
    assert_eq!(expected.lines().count(), rows.lines().count());

    cluster.ok(&format!("{import} --timeout 60"));
    for node in 1..=3 {
        cluster.kill(node);
        assert!(
            cluster.ok("export --timeout 60") == expected,
            "without n{node}"
        );
        cluster.start_node(node);
    }

    cluster.kill(1);
    cluster.kill(3);
    let start = Instant::now();
    cluster
        .run("get 0041 --timeout 0.5")
        .exits(3)
        .says("n1")
        .says("n3");
    cluster
        .run("put k v --timeout 0.5")
        .exits(3)
        .says("n1")
        .says("n3")
        .says("happen");
    assert!(
        start.elapsed() < Duration::from_secs(10),
        "the usual timeout was used"
    );
}

#[test]
fn the_data_commands_work_as_on_a_local_database() {
    let mut cluster = Cluster::start(3);
    cluster.ok("put a 1");
    cluster.ok("cas b --absent 2");
    cluster.run("cas b --expect 1 3").exits(1).says("\"2\"");
    cluster.ok("put c 3");
    cluster.ok("del a");
    cluster.run("get a").exits(1);
    cluster.run("get a --keyspace none").exits(2).says("none");
    cluster.run("add a 1").exits(2).says("counter");
    (1..=3).for_each(|node| cluster.stop(node));
    (1..=3).for_each(|node| cluster.start_node(node));
    assert_eq!(cluster.ok("scan --reverse"), "c\t3\nb\t2\n");
    assert_eq!(cluster.ok("scan --from a --limit 1"), "b\t2\n");
    cluster.sandbox.run("serve cluster/n1").exits(3);
    cluster.sandbox.run("serve cluster").exits(2);
}

/// The counter is the list of its increments, so that one lost or applied twice can be named.
#[derive(Default)]
struct Increments {
    acknowledged: BTreeSet<String>,
    in_doubt: BTreeSet<String>,
}

fn increment_until(
    done: &AtomicBool,
    keyspace: &SharedKeyspace,
    client: usize,
    total: &AtomicU64,
) -> Increments {
    let mut increments = Increments::default();
    for attempt in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
        let Ok(old) = keyspace.get("counter") else {
            continue;
        };
        let name = format!("{client}.{attempt}");
        let new = [old.as_deref().unwrap_or_default(), name.as_bytes(), b" "].concat();
        match keyspace.compare_and_swap("counter", old.as_deref(), Some(&new[..])) {
            Ok(Swap::Done) => {
                increments.acknowledged.insert(name);
                total.fetch_add(1, Ordering::Relaxed);
            }
            Err(error) if error.may_have_happened() => drop(increments.in_doubt.insert(name)),
            _ => {}
        }
    }
    increments
}

/// Ends the clients even if the test fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn sixteen_clients_lose_no_increment_while_nodes_are_killed() {
    let mut cluster = Cluster::start(3);
    let credential = cluster.credential();
    let connect = || {
        Client::connect(&credential)
            .unwrap()
            .keyspace("default")
            .unwrap()
    };
    let (done, total) = (&AtomicBool::new(false), &AtomicU64::new(0));
    let await_progress = || {
        let goal = total.load(Ordering::Relaxed) + 25;
        eventually("more increments", || {
            (total.load(Ordering::Relaxed) >= goal).then_some(())
        });
    };
    let mut all = Increments::default();
    thread::scope(|scope| {
        let finish = SetOnDrop(done);
        let start = |client| scope.spawn(move || increment_until(done, &connect(), client, total));
        let clients: Vec<_> = (0..16).map(start).collect();
        for node in [1, 2, 3, 1, 2, 3] {
            await_progress();
            cluster.kill(node);
            await_progress();
            cluster.start_node(node);
        }
        drop(finish);
        for increments in clients.into_iter().map(|client| client.join().unwrap()) {
            all.acknowledged.extend(increments.acknowledged);
            all.in_doubt.extend(increments.in_doubt);
        }
    });

    let counter = cluster.ok("get counter");
    let mut applied = BTreeSet::new();
    for name in counter.split_whitespace() {
        assert!(applied.insert(name.to_owned()), "{name} was applied twice");
        assert!(
            all.acknowledged.contains(name) || all.in_doubt.contains(name),
            "{name} was applied, though it was said to have failed"
        );
    }
    let lost: Vec<_> = all.acknowledged.difference(&applied).collect();
    assert!(lost.is_empty(), "lost: {lost:?}");
    println!(
        "{} acknowledged, {} in doubt, {} applied",
        all.acknowledged.len(),
        all.in_doubt.len(),
        applied.len()
    );
}
