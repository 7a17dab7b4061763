//! In a connected cluster no single crash stalls commits, whoever crashes and at whatever step.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{Service, Table};
use quorate_simulator::{Cluster, Host, Verdict, seeds};
use rand::RngExt;

use crate::support::*;

/// Starts a writer beside each node. Returns how many commits each has had acknowledged.
fn writers(cluster: &mut Cluster, stop: &Rc<Cell<bool>>) -> Vec<(NodeId, Rc<Cell<u32>>)> {
    let nodes = cluster.nodes();
    let start = |node: NodeId| {
        let client = cluster.client_at(node, cluster.admin());
        let (ledger, count) = (handle(cluster, &client), Rc::new(Cell::new(0)));
        let (counter, stop, link) = (Rc::clone(&count), Rc::clone(stop), client.link.clone());
        cluster.spawn(&client, async move {
            while !stop.get() {
                let value = Some(bytes(counter.get().to_string()));
                if ledger.put(bytes(node.to_string()), value).await.is_ok() {
                    counter.set(counter.get() + 1);
                }
                link.sleep(Duration::from_millis(5)).await;
            }
        });
        (node, count)
    };
    nodes.into_iter().map(start).collect()
}

/// Crashes `victim` as it sends its `step`th message, and returns how long the writers then
/// stalled.
///
/// Its earlier messages arrive and its later ones do not, so a crash can fall within a broadcast.
fn stall(seed: u64, nodes: usize, is_sequencer: bool, step: u32) -> Duration {
    let mut cluster = builder(seed, nodes).build();
    let stop = Rc::new(Cell::new(false));
    let counts = writers(&mut cluster, &stop);
    let all_commit = |cluster: &mut Cluster, counts: &[(NodeId, Rc<Cell<u32>>)], more| {
        let before: Vec<u32> = counts.iter().map(|(_, count)| count.get()).collect();
        cluster.run_until(10 * SECOND, |_| {
            (counts.iter().zip(&before)).all(|((_, count), before)| count.get() >= before + more)
        })
    };
    assert!(all_commit(&mut cluster, &counts, 1));

    let sequencer = named_by(&mut cluster, N1, "voting_sequencer")[0];
    let other = (sequencer.0 + cluster.random().random_range(0..nodes as u32 - 1)) % nodes as u32;
    let victim = if is_sequencer {
        sequencer
    } else {
        NodeId(other + 1)
    };
    let sent = Rc::new(Cell::new(0));
    let counter = Rc::clone(&sent);
    cluster.intercept(move |message| {
        let is_victims = message.from == Host::Node(victim) && message.to != message.from;
        counter.set(counter.get() + u32::from(is_victims));
        match is_victims && counter.get() > step {
            true => Verdict::Drop,
            false => Verdict::Deliver,
        }
    });
    assert!(cluster.run_until(10 * SECOND, |_| sent.get() > step));
    cluster.crash(victim);

    // The first commit may have been decided before the crash.
    let crashed_at = cluster.elapsed();
    let survivors: Vec<_> = counts
        .into_iter()
        .filter(|(node, _)| *node != victim)
        .collect();
    let did_resume = all_commit(&mut cluster, &survivors, 2);
    let stall = cluster.elapsed() - crashed_at;
    let live: Vec<_> = survivors.iter().map(|(node, _)| *node).collect();
    assert!(
        did_resume,
        "n{victim} crashed at step {step}:\n{}",
        describe(&mut cluster, &live)
    );

    stop.set(true);
    cluster.stop_intercepting();
    cluster.restart(victim);
    let nodes = cluster.nodes();
    assert_converge(&mut cluster, &nodes);
    stall
}

#[test]
fn no_single_crash_stalls_commits() {
    let mut longest = Duration::ZERO;
    seeds("no_single_crash_stalls_commits", 20, |seed| {
        let (nodes, is_sequencer) = (3 + seed as usize % 5, (seed / 5) % 2 == 0);
        // In one round a node sends at most five messages to each other node.
        let step = (seed / 10 * 11) as u32 % (6 * nodes as u32 + 1);
        let stall = stall(seed, nodes, is_sequencer, step);
        assert!(stall < 2 * SECOND, "commits stalled for {stall:?}");
        longest = longest.max(stall);
    });
    println!("the longest stall was {longest:?}");
}

#[test]
fn an_outbox_entry_under_another_key_is_damage() {
    const OUTBOX: Table = Table::new(Service::Voting, 4);
    let mut cluster = builder(1, 4).build();
    let handle = at(&mut cluster, N1);
    put(&mut cluster, &handle, "a", "1");
    cluster.partition(&[N1], &[N2, N3, N4]);
    submit(&mut cluster, &handle, "k", "v");
    cluster.inspect(N1, |step| {
        let (_, row) = step
            .storage
            .scan_prefix(OUTBOX, &[])
            .next()
            .unwrap()
            .unwrap();
        step.storage.put(OUTBOX, &[0xff; 8], row);
    });
    cluster.run_for(SECOND);
    let error = cluster.try_restart(N1).unwrap_err();
    assert_eq!(error.kind(), quorate::ErrorKind::Damaged);
}
