//! How writes reach every node, and what that leaves on their disks.

use std::collections::BTreeMap;

use quorate::Policy;
use quorate_protocol::runtime::Span;

use crate::liar::{Lie, corrupt};
use crate::support::*;

#[test]
fn a_node_that_is_down_makes_nothing_grow_and_catches_up() {
    for policy in [
        Policy::monotonic().faulty(1),
        trusted_writers(),
        untrusted_writers(),
    ] {
        let mut world = World::new(1, 4, policy);
        let ann = world.user("ann");
        world.put(&ann, "gone", "soon");
        world.cluster.run_for(SECOND);
        world.cluster.crash(N4);
        world
            .cluster
            .run(ann.handle.put(bytes("gone"), None))
            .unwrap();
        let mut overwrite = |times: usize| {
            for step in 0..times {
                world.put(&ann, &(step % 5).to_string(), &format!("{step:04}"));
            }
            world.cluster.run_for(2 * SECOND);
            world.footprint(N1)
        };
        let (early, late) = (overwrite(10), overwrite(300));
        assert_eq!(early.0, late.0);
        assert!(late.1 < early.1 * 5 / 4, "{early:?} became {late:?}");
        world.cluster.restart(N4);
        world.cluster.run_for(2 * SECOND);
        assert_eq!(world.listing(N4).rows, world.listing(N1).rows);
        assert_eq!(world.shows(N4, "gone"), None);
        assert_eq!(world.shows(N4, "4").as_deref(), Some("0299"));
    }
}

#[test]
fn a_long_feed_is_copied_in_pages_across_restarts() {
    let mut world = World::new(1, 4, untrusted_writers());
    let ann = world.user("ann");
    world.cluster.crash(N4);
    for key in 0..600 {
        world.put(&ann, &key.to_string(), "");
    }
    for _ in 0..4 {
        world.cluster.restart(N4);
        world.cluster.run_for(SECOND / 16);
    }
    world.cluster.run_for(2 * SECOND);
    assert_eq!(world.gauge(N4, "stored_versions"), Some(600));
    world.cut_off(&ann, &[N1, N2]);
    assert_eq!(world.scan(&ann, Span::ALL, 256).len(), 600);
}

#[test]
fn a_node_put_back_from_a_copy_harms_no_session_and_recovers() {
    let mut world = World::new(1, 4, trusted_writers());
    let credential = world.credential("ann");
    let ann = world.device(&credential);
    world.put(&ann, "0", "old");
    world.save(&ann);
    let copy = world.cluster.disk(N1).fork();
    (0..20).for_each(|key| world.put(&ann, &key.to_string(), "new"));
    world.save(&ann);
    world.part_the_nodes();
    world.cluster.restore(N1, &copy);
    let next = world.device(&credential);
    world.put(&next, "later", "");
    world.expect(&next, "0", Some("new"));
    world.cluster.heal();
    world.cluster.run_for(2 * SECOND);
    assert_eq!(world.listing(N1).rows, world.listing(N4).rows);
}

#[test]
fn a_failed_disk_write_is_made_up_for() {
    let mut world = World::new(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.cluster.disk(N4).database.fail_writes(true);
    world.put(&ann, "key", "1");
    world.cluster.run_for(SECOND);
    world.cluster.disk(N4).database.fail_writes(false);
    world.cluster.run_for(2 * SECOND);
    assert_eq!(world.shows(N4, "key").as_deref(), Some("1"));
}

#[test]
fn a_node_that_passes_on_forgeries_is_named() {
    let mut world = World::new(1, 4, trusted_writers());
    corrupt(&mut world, BTreeMap::from([(N1, Lie::Forging)]));
    let ann = world.user("ann");
    world.cluster.partition(&[N2], &[N1, N3, N4]);
    world.put(&ann, "key", "1");
    world.cluster.run_for(SECOND);
    assert_eq!(world.shows(N3, "key"), None);
    assert!(world.has_finding(N3, "n1 passed on a forged"));
}
