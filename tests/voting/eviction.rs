//! Evictions and convictions, and the members that come after them.

use std::time::Duration;

use quorate::ErrorKind;
use quorate_protocol::catalog::Standing;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::gossip::EventId;
use quorate_protocol::identity::Authority;
use quorate_protocol::ids::NodeId;
use quorate_protocol::voting::batch::{BatchId, Winner};
use quorate_protocol::voting::{self, eviction, message::NoticeReply};
use quorate_simulator::{Cluster, Content, Host, Verdict, seeds};
use rand::RngExt;

use crate::liar::{Liars, Tricks};
use crate::support::*;

fn evict(cluster: &mut Cluster, members: &[NodeId]) -> quorate::Result<()> {
    let (link, root) = (cluster.client().link, cluster.authority().clone());
    cluster.run(voting::evict(&link, &root, members))
}

#[test]
fn an_eviction_that_races_with_delayed_votes_leaves_all_agreeing() {
    seeds("an_eviction_that_races", 12, |seed| {
        let builder = builder(seed, 5).weights(&[100, 100, 100, 100, 150]);
        let mut cluster = if seed % 3 == 0 {
            builder
        } else {
            builder.epidemic()
        }
        .build();
        let survivors = [N1, N2, N3, N4];
        cluster.run_for(SECOND);
        // Each survivor gets n5's messages late, by an amount of its own, and is slow to relay
        // them.
        let delays =
            survivors.map(|_| Duration::from_millis(cluster.random().random_range(0..400)));
        cluster.intercept(move |message| match (message.from, message.to) {
            (Host::Node(N5), Host::Node(to)) if to != N5 => {
                Verdict::Delay(delays[to.0 as usize - 1])
            }
            (Host::Node(from), Host::Node(to)) if from != to => {
                Verdict::Delay(delays[from.0 as usize % 4] / 4)
            }
            (Host::Client(_), Host::Node(to)) => {
                Verdict::Delay(delays[(to.0 as usize + 1) % 4] / 2)
            }
            _ => Verdict::Deliver,
        });
        for node in cluster.nodes() {
            let ledger = at(&mut cluster, node);
            submit(&mut cluster, &ledger, &format!("from/{node}"), "");
        }
        let pause = Duration::from_millis(cluster.random().random_range(0..300));
        cluster.run_for(pause);
        evict(&mut cluster, &[N5]).unwrap();

        cluster.stop_intercepting();
        let mut orders = Orders::default();
        orders.observe(&mut cluster, &survivors).unwrap();
        assert_converge(&mut cluster, &survivors);
        orders.observe(&mut cluster, &survivors).unwrap();
        let ledger = at(&mut cluster, N1);
        for node in survivors {
            assert!(get(&mut cluster, &ledger, &format!("from/{node}")).is_some());
        }
    });
}

#[test]
fn an_eviction_keeps_what_only_one_survivor_had_committed() {
    let mut cluster = builder(1, 3).epidemic().build();
    cluster.run_for(SECOND);
    cluster.isolate(N1);
    let (first, second) = (at(&mut cluster, N1), at(&mut cluster, N2));
    submit(&mut cluster, &first, "k", "n1");
    put(&mut cluster, &second, "k", "n2");
    cluster.crash(N3);
    cluster.heal();
    cluster.cut(N1, N2);

    let (client, root) = (cluster.client(), cluster.authority().clone());
    let link = client.link.clone();
    let eviction = cluster.spawn(
        &client,
        async move { voting::evict(&link, &root, &[N3]).await },
    );
    cluster.run_for(SECOND);
    cluster.restart(N1);
    cluster.heal();
    cluster.join([eviction]).remove(0).unwrap();
    assert_converge(&mut cluster, &[N1, N2]);
    Orders::default().observe(&mut cluster, &[N1, N2]).unwrap();
    // Without n3's vote the two would tie, and n1's write would come first and be overwritten.
    assert_eq!(get(&mut cluster, &second, "k").as_deref(), Some("n1"));
}

#[test]
fn an_eviction_needs_every_survivor_and_thaws_them_if_it_fails() {
    let mut cluster = builder(2, 7).build();
    let ledger = remote(&mut cluster);
    [N4, N5].into_iter().for_each(|node| cluster.crash(node));
    let error = evict(&mut cluster, &[N5]).unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_happened()),
        (ErrorKind::Unavailable, false)
    );
    assert!(error.to_string().contains("n4"), "{error}");
    put(&mut cluster, &ledger, "k", "thawed");

    [N2, N3].into_iter().for_each(|node| cluster.crash(node));
    evict(&mut cluster, &[N2, N3, N4, N5]).unwrap();
    put(&mut cluster, &ledger, "k", "three of seven");
}

#[test]
fn an_interrupted_eviction_shows_in_status_and_is_finished_by_the_next() {
    let mut cluster = builder(3, 4).build();
    cluster.crash(N4);
    cluster.intercept(|message| match (message.from, message.to) {
        (Host::Node(N3), Host::Client(_)) => Verdict::Drop,
        _ => Verdict::Deliver,
    });
    let (client, root) = (cluster.client(), cluster.authority().clone());
    let link = client.link.clone();
    cluster.spawn(
        &client,
        async move { voting::evict(&link, &root, &[N4]).await },
    );
    cluster.run_for(2 * SECOND);
    cluster.kill(&client);
    cluster.stop_intercepting();
    cluster.restart(N1);
    cluster.run_for(3 * SECOND);
    assert_eq!(
        findings(&mut cluster, N1),
        "is frozen for the eviction of n4\n"
    );

    // The second run's clock is behind the first's.
    let (client, root) = (cluster.client(), cluster.authority().clone());
    cluster.set_clock(&client, cluster.now() - 3600 * SECOND);
    cluster
        .run(voting::evict(&client.link, &root, &[N4]))
        .unwrap();
    let ledger = remote(&mut cluster);
    put(&mut cluster, &ledger, "k", "v");
}

#[test]
fn only_the_root_can_freeze_a_node() {
    let mut cluster = builder(4, 3).build();
    let (client, delegate) = (
        cluster.client(),
        Authority::from_credential(&cluster.admin()),
    );
    let error = cluster
        .run(voting::evict(&client.link, &delegate, &[N3]))
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotPermitted);

    let attempt = eviction::Attempt {
        number: 1,
        nonce: 1,
    };
    let notice =
        eviction::Notice::sign(&delegate, attempt, [N3].into(), eviction::Directive::Freeze);
    let operation = client.link.cluster_operation();
    let mut fanout = operation.fanout();
    fanout.send_all(cluster.nodes(), notice);
    assert!(cluster.run(fanout.next()).is_none());
    let ledger = remote(&mut cluster);
    put(&mut cluster, &ledger, "k", "v");
}

#[test]
fn a_member_that_joins_after_a_conviction_agrees() {
    seeds("a_member_that_joins_after_a_conviction", 2, |seed| {
        let liars = Liars::new(Tricks {
            other_side: [N1, N2].into(),
            ..Tricks::default()
        });
        let builder = builder(seed, 5).wrap_servers(N5, liars.recruit());
        let mut cluster = if seed % 2 == 0 {
            builder
        } else {
            builder.epidemic()
        }
        .build();
        cluster.partition(&[N1, N2], &[N3, N4]);
        cluster.run_for(2 * SECOND);
        cluster.heal();
        for node in [N1, N3] {
            let ledger = at(&mut cluster, node);
            put(&mut cluster, &ledger, &format!("from/{node}"), "before");
        }
        assert!(within(&mut cluster, 10 * SECOND, |cluster| named_by(
            cluster,
            N1,
            "voting_convicted"
        ) == [N5]));

        let joiner = add_member(&mut cluster, "n6");
        let has_joined =
            |cluster: &mut Cluster| cluster.catalog().members[&joiner].standing == Standing::Active;
        assert!(within(&mut cluster, 10 * SECOND, has_joined));
        // From here on nothing commits without the joiner's vote.
        cluster.crash(N4);
        let ledger = at(&mut cluster, joiner);
        put(&mut cluster, &ledger, "from/joiner", "after");
        assert_eq!(
            get(&mut cluster, &ledger, "from/1").as_deref(),
            Some("before")
        );
        cluster.restart(N4);
        let honest = [N1, N2, N3, N4, joiner];
        assert_converge(&mut cluster, &honest);
        Orders::default().observe(&mut cluster, &honest).unwrap();
        assert!(!cluster.catalog().members.contains_key(&N5));
    });
}

#[test]
fn a_survivor_that_makes_up_its_progress_is_named_and_stops_nobody() {
    for is_out_of_reach in [false, true] {
        let mut cluster = builder(5, 7).build();
        cluster.crash(N5);
        cluster.intercept(move |message| {
            if let Content::Reply {
                answer: Ok(body), ..
            } = &mut message.content
                && let Ok(NoticeReply::Frozen(mut segment, voters)) = decode(body)
                && message.from == Host::Node(N4)
            {
                let event = EventId {
                    sequence: 9,
                    author: N4,
                    digest: segment.base.order,
                };
                segment.base.round += if is_out_of_reach { 1000 } else { 0 };
                segment.winners.push(Winner::Batch(BatchId {
                    round: Some(1),
                    event,
                }));
                *body = encode(&NoticeReply::Frozen(segment, voters));
            }
            Verdict::Deliver
        });
        let (link, root) = (
            cluster.client().link.with_timeout(SECOND),
            cluster.authority().clone(),
        );
        let error = cluster.run(voting::evict(&link, &root, &[N5])).unwrap_err();
        assert!(error.to_string().starts_with("n4 says"), "{error}");
        let ledger = remote(&mut cluster);
        put(&mut cluster, &ledger, "k", "v");
        evict(&mut cluster, &[N4, N5]).unwrap();
    }
}
