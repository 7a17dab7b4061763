//! The examples of Herlihy and Tygar's "How to make replicated data secure", sections 3.2 and 4.

use quorate::ErrorKind;
use quorate_protocol::policy::Policy;
use quorate_simulator::Cluster;

use crate::counters::{HITS, total};
use crate::support::{bytes, client_that_may, cluster, combined, counters, counters_of, n, shares};
use crate::values::{Values, assert_filled, fill};

fn leave_only(cluster: &mut Cluster, up: &[u32]) {
    for node in cluster.nodes() {
        if !up.contains(&node.0) {
            cluster.crash(node);
        } else if !cluster.is_up(node) {
            cluster.restart(node);
        }
    }
}

#[test]
fn with_majorities_throughout_secrecy_costs_no_availability() {
    let mut cluster = cluster(1, 5, Policy::quorum().read(3).write(3).secret(3));
    leave_only(&mut cluster, &[1, 2, 3]);
    fill(&mut cluster, 2);
    leave_only(&mut cluster, &[3, 4, 5]);
    assert_filled(&mut cluster, 2);
    let shares = shares(&cluster);
    assert_ne!(combined(shares.values().take(2)), combined(shares.values()));
    assert_eq!(combined(shares.values().take(3)), combined(shares.values()));
}

#[test]
fn a_reader_of_one_node_needs_the_threshold_once() {
    let mut cluster = cluster(2, 5, Policy::quorum().read(1).write(5).secret(2));
    fill(&mut cluster, 1);
    leave_only(&mut cluster, &[4]);
    let reader = Values::fresh(&mut cluster);
    let error = cluster.run(reader.get("k0")).unwrap_err();
    assert!(
        error.to_string().contains("needs the shares of 2 nodes"),
        "{error}"
    );
    for up in [&[4, 5][..], &[4], &[1]] {
        leave_only(&mut cluster, up);
        assert_eq!(
            cluster.run(reader.get("k0")).unwrap(),
            Some(bytes("marked secret 0"))
        );
    }
    let error = cluster.run(reader.put("k0", "new")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
}

#[test]
fn a_reference_count_on_one_node_needs_the_threshold_once() {
    let policy = Policy::quorum().counter(true).write(1).read(5);
    let mut cluster = cluster(3, 5, policy.secret(3));
    let references = counters(&mut cluster);
    leave_only(&mut cluster, &[1]);
    let error = cluster.run(references.add(HITS, 1)).unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_happened()),
        (ErrorKind::Unavailable, false)
    );
    for (up, amount) in [(&[1, 2, 3][..], 1), (&[4], 1), (&[5], 1), (&[2], -1)] {
        leave_only(&mut cluster, up);
        cluster.run(references.add(HITS, amount)).unwrap();
    }
    leave_only(&mut cluster, &[1, 2, 3, 4]);
    assert_eq!(
        cluster.run(references.get(HITS)).unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    cluster.calm();
    assert_eq!(total(&mut cluster), 2);
}

#[test]
fn with_a_key_pair_one_node_is_enough_to_add_and_all_are_needed_to_read() {
    let policy = Policy::quorum().counter(true).write(1).read(5);
    let mut cluster = cluster(4, 5, policy.secret(5).write_secret(1));
    for node in 1..=5 {
        leave_only(&mut cluster, &[node]);
        let writer = client_that_may(&mut cluster, "write");
        let writer = counters_of(&cluster, &writer);
        cluster.run(writer.add(HITS, node.into())).unwrap();
        assert_eq!(
            cluster.run(writer.get(HITS)).unwrap_err().kind(),
            ErrorKind::NotPermitted
        );
        // A client that may read also adds with the writing half, so one node is enough for it too.
        let administrator = counters(&mut cluster);
        cluster.run(administrator.add(HITS, 100)).unwrap();
    }
    cluster.calm();
    assert_eq!(total(&mut cluster), 515);
    let mut shares = shares(&cluster);
    let key = combined(shares.values());
    shares.remove(&n(3));
    assert_ne!(combined(shares.values()), key);
}
