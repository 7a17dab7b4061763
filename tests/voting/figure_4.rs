//! The paper's Figure 4 and its examples, on running nodes: a liar tells two nodes different votes.

use quorate::{AbortReason, TransactionStatus};
use quorate_protocol::ids::NodeId;
use quorate_protocol::voting::{self, SubmissionId};
use quorate_simulator::{Cluster, Host, Verdict};

use crate::liar::{Liars, Tricks};
use crate::support::*;

/// n1 and n2 cannot talk. Each claims the room, and n3 tells each that it votes for that claim.
fn rival_claims(weights: [u64; 3], tolerances: [usize; 2]) -> (Cluster, [SubmissionId; 2]) {
    let liars = Liars::new(Tricks {
        other_side: [N2].into(),
        ..Tricks::default()
    });
    let mut cluster = (builder(1, 3).epidemic().weights(&weights))
        .tolerance(N1, tolerances[0])
        .tolerance(N2, tolerances[1])
        .wrap_servers(N3, liars.recruit())
        .build();
    cluster.cut(N1, N2);
    let claims = [N1, N2].map(|node| claim(&mut cluster, node));
    cluster.run_for(3 * SECOND);
    (cluster, claims)
}

fn claim(cluster: &mut Cluster, node: NodeId) -> SubmissionId {
    let mut transaction = at(cluster, node).begin();
    assert_eq!(cluster.run(transaction.get(bytes("room"))).unwrap(), None);
    transaction.put(bytes("room"), Some(bytes(format!("n{node}"))));
    cluster.run(transaction.submit()).unwrap()
}

fn holders(cluster: &mut Cluster, nodes: &[NodeId]) -> Vec<Option<String>> {
    let holder = |&node: &NodeId| {
        let ledger = at(cluster, node);
        get(cluster, &ledger, "room")
    };
    nodes.iter().map(holder).collect()
}

#[test]
fn the_liar_splits_two_nodes_at_tolerance_0() {
    let (mut cluster, _) = rival_claims([45, 45, 10], [0, 0]);
    assert_eq!(
        holders(&mut cluster, &[N1, N2]),
        [Some("n1".into()), Some("n2".into())]
    );
    assert!(Orders::default().observe(&mut cluster, &[N1, N2]).is_err());
}

#[test]
fn the_liar_cannot_split_them_at_tolerance_1_however_heavy_it_is() {
    for weights in [[45, 45, 10], [1, 1, 98]] {
        let (mut cluster, _) = rival_claims(weights, [1, 1]);
        assert_eq!(holders(&mut cluster, &[N1, N2]), [None, None]);

        cluster.heal();
        assert!(within(&mut cluster, 10 * SECOND, |cluster| !cluster
            .catalog()
            .members
            .contains_key(&N3)));
        assert_converge(&mut cluster, &[N1, N2]);
        assert!(holders(&mut cluster, &[N1, N2]).iter().all(Option::is_some));
        for node in [N1, N2] {
            assert!(
                findings(&mut cluster, node).contains("has proof that n3 signed two histories")
            );
            let link = cluster.client().link;
            assert_eq!(cluster.run(voting::undone(&link, node)).unwrap(), []);
        }
    }
}

#[test]
fn a_node_that_committed_wrongly_rolls_back_and_names_what_it_undid() {
    // n2 is the lighter of two careless nodes, or the careless one beside a careful one.
    for (weights, tolerances) in [
        ([46, 44, 10], [0, 0]),
        ([45, 45, 10], [0, 0]),
        ([60, 30, 40], [1, 0]),
    ] {
        let (mut cluster, [first, second]) = rival_claims(weights, tolerances);
        assert_eq!(holders(&mut cluster, &[N2]), [Some("n2".into())]);

        cluster.heal();
        cluster.run_for(3 * SECOND);
        assert_converge(&mut cluster, &[N1, N2]);
        assert_eq!(
            holders(&mut cluster, &[N1, N2]),
            [Some("n1".into()), Some("n1".into())]
        );
        cluster.restart(N2);
        let (link, ledger) = (cluster.client().link, at(&mut cluster, N2));
        assert_eq!(cluster.run(voting::undone(&link, N1)).unwrap(), []);
        assert_eq!(cluster.run(voting::undone(&link, N2)).unwrap(), [second]);
        assert!(findings(&mut cluster, N2).contains(&second.to_string()));
        let conflict = TransactionStatus::Aborted(AbortReason::Conflict);
        assert_eq!(cluster.run(ledger.wait(second)).unwrap(), conflict);
        assert_eq!(
            cluster.run(ledger.wait(first)).unwrap(),
            TransactionStatus::Committed
        );
        put(&mut cluster, &ledger, "after", "");
    }
}

/// The last node votes for its own claim and the others for n1's. Then n1 alone hears from all.
fn n1_hears_every_vote(weights: &[u64]) -> Cluster {
    let nodes: Vec<NodeId> = (1..=weights.len() as u32).map(NodeId).collect();
    let builder = builder(1, nodes.len()).epidemic().weights(weights);
    let mut cluster = nodes
        .iter()
        .fold(builder, |builder, &node| builder.tolerance(node, 1))
        .build();
    cluster.run_for(SECOND);
    let last = nodes[nodes.len() - 1];
    cluster.intercept(move |message| {
        let is_with_n1 = [message.from, message.to].contains(&Host::Node(N1));
        match message.from == message.to || (is_with_n1 && message.to != last.into()) {
            true => Verdict::Deliver,
            false => Verdict::Drop,
        }
    });
    cluster.isolate(last);
    claim(&mut cluster, N1);
    claim(&mut cluster, last);
    cluster.run_for(3 * SECOND);
    // The last node hears nothing, so it receipts no vote, and none is validated.
    cluster.heal();
    claim(&mut cluster, last);
    cluster.run_for(3 * SECOND);
    cluster
}

#[test]
fn example_1_commits_with_no_vote_validated() {
    let mut cluster = n1_hears_every_vote(&[2, 2, 2, 2, 2]);
    assert_eq!(holders(&mut cluster, &[N1]), [Some("n1".into())]);
}

#[test]
fn example_2_waits_for_receipts() {
    let mut cluster = n1_hears_every_vote(&[2, 4, 2, 5]);
    assert_eq!(holders(&mut cluster, &[N1]), [None]);
    cluster.stop_intercepting();
    assert_converge(&mut cluster, &[N1, N2, N3, N4]);
    assert_eq!(holders(&mut cluster, &[N1]), [Some("n1".into())]);
}

#[test]
fn careful_nodes_do_not_take_up_the_wrong_commits_of_careless_ones() {
    for seed in 0..3 {
        let liars = Liars::new(Tricks {
            other_side: [N2, N4].into(),
            ..Tricks::default()
        });
        let mut cluster = (builder(seed, 5)
            .epidemic()
            .tolerance(N1, 0)
            .tolerance(N2, 0))
        .wrap_servers(N5, liars.recruit())
        .build();
        cluster.partition(&[N1, N3], &[N2, N4]);
        claim(&mut cluster, N1);
        claim(&mut cluster, N2);
        cluster.run_for(SECOND);
        assert_eq!(
            holders(&mut cluster, &[N1, N2]),
            [Some("n1".into()), Some("n2".into())]
        );

        // The careless nodes stay apart from those that could set them right.
        cluster.heal();
        cluster.partition(&[N1, N3], &[N2]);
        let mut orders = Orders::default();
        for step in 0..60 {
            if step == 30 {
                cluster.heal();
            }
            cluster.run_for(SECOND / 10);
            orders.observe(&mut cluster, &[N3, N4]).unwrap();
        }
        assert_converge(&mut cluster, &[N1, N2, N3, N4]);
    }
}
