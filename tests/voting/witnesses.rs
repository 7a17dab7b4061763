//! A member that was away must find enough others to vouch for what they discarded meanwhile.

use quorate_protocol::catalog::Change;
use quorate_protocol::codec::decode;
use quorate_protocol::gossip::{Head, Message, Supply};
use quorate_protocol::ids::{Digest, NodeId};
use quorate_protocol::runtime::Service;
use quorate_protocol::voting::Settings;
use quorate_protocol::voting::message::{Greeting, PeerMessage};
use quorate_simulator::{Cluster, Content, Host, Verdict};

use crate::support::*;

const CAP_BYTES: usize = 32 << 10;

/// Each node keeps its `tolerance`, however few members are left.
fn cluster(weights: &[u64], tolerance: usize) -> Cluster {
    let settings = Settings {
        log_bytes: CAP_BYTES,
        ..Settings::default()
    };
    let mut builder = builder(1, weights.len()).weights(weights);
    for node in (1..=weights.len() as u32).map(NodeId) {
        builder = builder.tolerance(node, tolerance);
        builder = builder.wrap_servers(node, with_settings(settings.clone()));
    }
    builder.build()
}

/// Writes so many times the cap, and returns how much the log then holds.
fn overfill(cluster: &mut Cluster, times: usize) -> usize {
    let ledger = at(cluster, N1);
    (0..4 * times).for_each(|_| put(cluster, &ledger, "k", [0; CAP_BYTES / 4]));
    cluster.run_for(SECOND);
    gauge(cluster, N1, "gossip_log_bytes") as usize
}

#[test]
fn leaving_members_stay_until_they_have_vouched_for_what_was_discarded() {
    let mut cluster = cluster(&[100, 10, 10, 30, 30], 1);
    overfill(&mut cluster, 1);
    [N2, N3].into_iter().for_each(|node| cluster.crash(node));
    assert!(overfill(&mut cluster, 3) < 2 * CAP_BYTES);
    for node in [N4, N5] {
        change(&mut cluster, Change::RemoveMember { node });
    }

    // The two learn of the removals, and take over the data, before anyone can vouch.
    cluster.intercept(|message| match &message.content {
        Content::Request(request)
            if request.service == Service::Gossip
                && matches!(decode(&request.body), Ok(PeerMessage::Vouch(..))) =>
        {
            Verdict::Drop
        }
        _ => Verdict::Deliver,
    });
    [N2, N3].into_iter().for_each(|node| cluster.restart(node));
    cluster.run_for(20 * SECOND);
    assert_eq!(cluster.catalog().members.len(), 5);

    cluster.stop_intercepting();
    let have_left = |cluster: &mut Cluster| cluster.catalog().members.len() == 3;
    assert!(within(&mut cluster, 60 * SECOND, have_left));
    overfill(&mut cluster, 1);
    assert_converge(&mut cluster, &[N1, N2, N3]);
}

#[test]
fn events_that_too_few_could_vouch_for_are_kept_up_to_the_hard_cap() {
    let mut cluster = cluster(&[100; 5], 2);
    overfill(&mut cluster, 1);
    cluster.crash(N5);
    assert!(overfill(&mut cluster, 3) > 3 * CAP_BYTES);
    cluster.run_for(31 * SECOND);
    assert!(overfill(&mut cluster, 10) < 5 * CAP_BYTES);
    cluster.restart(N5);
    assert_converge(&mut cluster, &[N1, N2, N3, N4, N5]);
}

/// Has `liar` send `message` to every other node.
fn broadcast(cluster: &mut Cluster, liar: NodeId, message: &PeerMessage) {
    let others = cluster.nodes().into_iter().filter(|&node| node != liar);
    let operation = cluster.node_link(liar).cluster_operation();
    operation.notify_all(others, OneWay(message.clone()));
    cluster.run_for(SECOND / 100);
}

#[test]
fn a_liar_that_is_being_removed_cannot_make_others_skip() {
    let mut cluster = builder(1, 4).build();
    // Without reports the move of the default keyspace does not end, and n4 stays.
    cluster.intercept(|message| match message.service() {
        Service::Quorum => Verdict::Drop,
        _ => Verdict::Deliver,
    });
    change(&mut cluster, Change::RemoveMember { node: N4 });
    assert_converge(&mut cluster, &[N1, N2, N3]);
    assert!(cluster.catalog().members.contains_key(&N4));
    let (sequence, digest) = (1 << 30, Digest::of(b"junk"));
    let supply = Supply {
        floors: [N1, N2, N3].map(|author| (author, sequence)).into(),
        ..Supply::default()
    };
    let places = [N1, N2, N3].map(|author| (author, Some(Head { sequence, digest })));
    let position = position(&mut cluster, N1).unwrap();
    broadcast(
        &mut cluster,
        N4,
        &PeerMessage::Gossip(Message::Supply(supply), None),
    );
    broadcast(
        &mut cluster,
        N4,
        &PeerMessage::Vouched(position, places.into()),
    );
    overfill(&mut cluster, 1);
    assert_converge(&mut cluster, &[N1, N2, N3]);
}

#[test]
fn members_that_stay_in_touch_and_take_nothing_cannot_fill_the_log() {
    for (nodes, idlers) in [(4, &[N4][..]), (7, &[N4, N5])] {
        let mut cluster = cluster(&vec![100; nodes], idlers.len());
        cluster.set_tolerance(N4, 64);
        cluster.restart(N4);
        overfill(&mut cluster, 1);
        let idlers = idlers.to_vec();
        cluster.intercept(move |message| match (message.to, message.service()) {
            (Host::Node(to), Service::Gossip) if idlers.contains(&to) && message.is_request() => {
                Verdict::Drop
            }
            _ => Verdict::Deliver,
        });
        assert!(overfill(&mut cluster, 10) > 10 * CAP_BYTES);
        cluster.run_for(31 * SECOND);
        assert!(gauge(&mut cluster, N1, "gossip_log_bytes") < 5 * CAP_BYTES as u64);
    }
}

/// A member that was shown another branch of a chain says that more of it is settled than it holds.
#[test]
fn events_outlast_the_history_until_every_member_has_committed_them() {
    let mut cluster = builder(1, 2).weights(&[100, 10]).build();
    let ledger = at(&mut cluster, N1);
    put(&mut cluster, &ledger, "k", "v");
    assert_converge(&mut cluster, &[N1, N2]);
    let greeting = Greeting {
        status: None,
        echo: Some((position(&mut cluster, N1).unwrap(), [(N1, 1 << 30)].into())),
        epoch: cluster.catalog().epoch,
        attested_by: Default::default(),
        is_stranded: false,
        frozen_for: None,
    };
    let message = PeerMessage::Gossip(Message::Push(Vec::new()), Some(Box::new(greeting)));
    broadcast(&mut cluster, N2, &message);
    cluster.crash(N2);

    let mut log_bytes_after = |rounds| {
        (0..rounds).for_each(|_| put(&mut cluster, &ledger, "k", "v"));
        cluster.run_for(SECOND);
        gauge(&mut cluster, N1, "gossip_log_bytes")
    };
    assert!(log_bytes_after(4000) < log_bytes_after(200));
}

#[test]
fn the_log_stays_bounded_when_the_only_witness_is_away_for_longer_than_the_history() {
    let mut cluster = cluster(&[100, 10], 0);
    cluster.set_tolerance(N1, 1);
    cluster.restart(N1);
    let ledger = at(&mut cluster, N1);
    put(&mut cluster, &ledger, "k", "v");
    assert_converge(&mut cluster, &[N1, N2]);
    cluster.crash(N2);
    (0..4200).for_each(|_| put(&mut cluster, &ledger, "k", "v"));
    assert!(overfill(&mut cluster, 10) < 5 * CAP_BYTES);
    cluster.restart(N2);
    assert_converge(&mut cluster, &[N1, N2]);
}
