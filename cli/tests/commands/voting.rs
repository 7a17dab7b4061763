//! Voting keyspaces on real processes, through the library's public calls.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use quorate::{Client, Event, TransactionStatus};

use crate::support::{Cluster, MAX_WAIT, eventually};

const NODES: usize = 4;

/// Kills each node in turn. Returns how long it then took for every writer to commit again.
fn pauses_after_each_kill() -> Vec<Duration> {
    let mut cluster = Cluster::start(NODES);
    cluster.ok("keyspace create ledger --consistency voting");
    let (counts, stop) = ([const { AtomicU32::new(0) }; NODES], AtomicBool::new(false));
    // The first commit may have been decided before the kill.
    let all_commit_twice = || {
        let (start, before) = (
            Instant::now(),
            counts.each_ref().map(|count| count.load(SeqCst)),
        );
        let have_all =
            || (counts.iter().zip(before)).all(|(count, old)| count.load(SeqCst) >= old + 2);
        while !have_all() && start.elapsed() < MAX_WAIT {
            thread::sleep(Duration::from_millis(5));
        }
        start.elapsed()
    };
    let credential = cluster.credential();
    let pauses: Vec<Duration> = thread::scope(|scope| {
        for (writer, count) in counts.iter().enumerate() {
            let ledger = Client::connect(&credential)
                .unwrap()
                .with_timeout(MAX_WAIT)
                .keyspace("ledger")
                .unwrap();
            let stop = &stop;
            scope.spawn(move || {
                while !stop.load(SeqCst) {
                    let next = count.load(SeqCst) + 1;
                    ledger.insert(writer.to_string(), next.to_string()).unwrap();
                    count.store(next, SeqCst);
                    thread::sleep(Duration::from_millis(20));
                }
            });
        }
        // The first sequencer keeps its role until it is killed, so it is among these.
        let kill = |node| {
            all_commit_twice();
            cluster.kill(node);
            let pause = all_commit_twice();
            cluster.start_node(node);
            pause
        };
        let pauses = (1..=NODES).map(kill).collect();
        stop.store(true, SeqCst);
        pauses
    });
    // Not sooner: a panic in the scope would wait for writers that nobody stops.
    assert!(pauses.iter().all(|&pause| pause < MAX_WAIT), "{pauses:?}");
    for (writer, count) in counts.iter().enumerate() {
        let stored = cluster.ok(&format!("get {writer} --keyspace ledger"));
        assert_eq!(stored, count.load(SeqCst).to_string());
    }
    pauses
}

#[test]
fn commits_resume_whichever_node_is_killed() {
    pauses_after_each_kill();
}

#[test]
#[ignore = "timed, so it needs an idle machine"]
fn commits_resume_within_two_seconds_whichever_node_is_killed() {
    let pauses = pauses_after_each_kill();
    println!("pauses: {pauses:?}");
    assert!(pauses.iter().all(|pause| pause.as_secs() < 2), "{pauses:?}");
}

#[test]
fn transactions_handles_and_watches_work_across_keyspaces() -> quorate::Result<()> {
    let cluster = Cluster::start(3);
    cluster.ok("keyspace create stock --consistency voting");
    cluster.ok("keyspace create orders --consistency voting --secret 2");
    let client = Client::connect(cluster.credential())?;
    let (stock, orders) = (client.keyspace("stock")?, client.keyspace("orders")?);
    let mut watcher = orders.watch_prefix("order/")?;
    stock.insert("bolts", "1")?;

    let taken = client.transaction(|transaction| -> quorate::Result<_> {
        let taken = transaction.scan_prefix(&stock, "bo")?.len();
        transaction.remove(&stock, "bolts")?;
        transaction.insert(&orders, "order/1", "bolts")?;
        quorate::Result::Ok(taken)
    })?;
    assert_eq!((taken, stock.get("bolts")?), (1, None));
    let id = (client.submit(|transaction| transaction.remove(&orders, "order/1"))?).id();
    let later = Client::connect(cluster.credential())?.submitted(id.to_string().parse()?);
    assert_eq!(later.wait()?, TransactionStatus::Committed);

    let mut next = || eventually("a change", || watcher.next_timeout(Duration::from_secs(1)));
    assert!(matches!(next()?, Event::Insert { value, .. } if value == "bolts"));
    assert!(matches!(next()?, Event::Remove { key } if key == "order/1"));
    let default = client.keyspace("default")?;
    let error = client.transaction(|transaction| transaction.insert(&default, "k", "v"));
    assert_eq!(error.unwrap_err().kind(), quorate::ErrorKind::Unsupported);
    Ok(())
}
