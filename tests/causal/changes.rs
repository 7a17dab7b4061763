//! Sessions while the catalog changes: new keys, moves, replaced members and revoked writers.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;

use bytes::Bytes;
use quorate::{ErrorKind, Policy, Rekeyed, Result};
use quorate_protocol::catalog::{Change, KeyChange};
use quorate_protocol::causal::Oldest;
use quorate_protocol::causal::{CausalRequest, Context, Draft, Handle, StoreBatch, Write, salvage};
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::ids::{KeyEpoch, NodeId};
use quorate_protocol::runtime::propose;
use quorate_protocol::runtime::{CatalogRequest, Propose};
use quorate_protocol::runtime::{Operation, Span, Storage};
use quorate_protocol::secrecy::{Keyring, OldestInPage, Pass, Reencrypt, Walk, WalkBudget, rekey};
use quorate_simulator::{Content, Host, Task, Verdict};

use crate::liar::{Lie, corrupt};
use crate::support::*;

fn change(world: &mut World, change: Change) {
    let link = world.cluster.client().link;
    world.cluster.run(propose(&link, change)).unwrap();
}

fn start_rekey(world: &mut World) -> (Host, Task<Rekeyed>) {
    let (admin, keyspace) = (world.cluster.client(), world.keyspace);
    let (link, keyring) = (admin.link.clone(), Keyring::new());
    let task = world.cluster.spawn(&admin, async move {
        let values = Handle::new(link.clone(), keyspace, keyring.clone());
        let rekeyed = rekey(&link, &keyring, keyspace, &values, |_| {});
        rekeyed.await.unwrap()
    });
    (admin.host, task)
}

fn finish_move(world: &mut World) {
    let id = world.keyspace;
    let moved = (world.cluster).run_until(30 * SECOND, |cluster| {
        cluster.catalog().keyspaces[&id].moving_to.is_none()
    });
    assert!(moved, "the move did not end");
    world.cluster.run_for(SECOND);
}

fn move_to(world: &mut World, nodes: &[u32]) {
    let (keyspace, nodes) = (world.keyspace, nodes.iter().copied().map(NodeId).collect());
    change(world, Change::MoveKeyspace { keyspace, nodes });
}

#[test]
fn a_secret_value_reaches_no_disk_and_survives_a_new_key() {
    let mut world = World::secret(1, 4, untrusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "key", "in confidence");
    let (_, rekeying) = start_rekey(&mut world);
    assert!(world.cluster.join([rekeying])[0].is_complete());
    for node in world.cluster.nodes() {
        let disk = world.cluster.disk(node).database.contents();
        assert!(!disk.windows(10).any(|bytes| bytes == b"confidence"));
        let versions = world.listing(node).rows.remove(&b"key"[..]).unwrap();
        assert!(versions.iter().all(|it| it.key_epoch == KeyEpoch(2)));
    }
    world.expect(&ann, "key", Some("in confidence"));
    assert_eq!(ann.handle.equivocations(), []);
}

#[test]
fn re_encrypting_never_supersedes_a_newer_write() {
    let mut world = World::secret(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "key", "old");
    let (admin, rekeying) = start_rekey(&mut world);
    let held = Rc::new(Cell::new(false));
    let flag = held.clone();
    world.cluster.intercept(move |message| {
        if message.from == admin
            && matches!(request_of(message), Some(CausalRequest::StoreBatch(_)))
        {
            flag.set(true);
            return Verdict::Hold;
        }
        Verdict::Deliver
    });
    assert!(world.cluster.run_until(5 * SECOND, |_| held.get()));
    // By its own time this write is older than the batch that re-encrypts the old value.
    let stamp = world.listing(N1).rows[&b"key"[..]][0].stamp;
    let mut tombstone = write("key", "");
    tombstone.value = None;
    let time = stamp.time + SECOND / 1_000_000;
    let newer = world.sign(&ann, time, Context::default(), vec![tombstone]);
    ann.client.link.adopt(world.cluster.catalog());
    world.submit(&ann, N3, &newer).unwrap();
    world.cluster.stop_intercepting();
    world.cluster.release_held();
    assert!(world.cluster.join([rekeying])[0].is_complete());
    world.expect(&ann, "key", None);
}

#[test]
fn a_write_that_meets_a_new_key_keeps_its_place_in_the_order() {
    let mut world = World::secret(1, 4, trusted_writers());
    let [ann, bob] = ["ann", "bob"].map(|name| world.user(name));
    world.put(&ann, "key", "0");
    world.cut_off(&ann, &[N2, N3, N4]);
    let handle = ann.handle.with_timeout(HOUR);
    let put = async move { handle.put(bytes("key"), Some(bytes("1"))).await };
    let put = world.cluster.spawn(&ann.client, put);
    world.cluster.run_for(SECOND);
    world.expect(&bob, "key", Some("1"));
    world.put(&bob, "key", "2");
    let (_, rekeying) = start_rekey(&mut world);
    world.cluster.join([rekeying]);
    world.cluster.heal();
    world.cluster.join([put]).remove(0).unwrap();
    world.expect(&bob, "key", Some("2"));
}

#[test]
fn a_write_under_the_old_key_cannot_slip_in_before_that_key_is_forgotten() {
    let mut world = World::secret(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "key", "kept");
    let draft = Draft {
        keyspace: world.keyspace,
        time: world.cluster.now(),
        key_epoch: KeyEpoch(1),
        writes: vec![write("key", "hidden until now")],
        ..Draft::default()
    };
    let batch = Box::new(draft.sign(&ann.client.link.credential()).batch().clone());
    let (admin, rekeying) = start_rekey(&mut world);
    let is_forgetting = Rc::new(Cell::new(false));
    let flag = Rc::clone(&is_forgetting);
    world.cluster.intercept(move |message| {
        if let (Content::Request(request), true) = (&message.content, message.from == admin)
            && let Ok(CatalogRequest::Propose(Propose(proposal))) = decode(&request.body)
            && let Change::Keys { change, .. } = proposal.change
            && let KeyChange::Forget { .. } = change
        {
            flag.set(true);
            return Verdict::Hold;
        }
        Verdict::Deliver
    });
    assert!(world.cluster.run_until(5 * SECOND, |_| is_forgetting.get()));
    ann.client.link.adopt(world.cluster.catalog());
    let relayed = true;
    let late = StoreBatch { batch, relayed };
    let late = ask(&ann.client.link, world.keyspace, N1, late);
    let refusal = world.cluster.run(late).unwrap_err();
    assert!(refusal.to_string().contains("not in use"), "{refusal}");
    world.cluster.stop_intercepting();
    world.cluster.release_held();
    assert!(world.cluster.join([rekeying])[0].is_complete());
    world.expect(&ann, "key", Some("kept"));
}

/// Holds up a re-key to key 2 as it begins to confirm, while `meanwhile` runs and another re-key
/// deals key 3 and dies. Then lets it end. `gossip` is what becomes of anti-entropy after
/// `meanwhile`.
fn overtake_a_rekey(
    world: &mut World,
    gossip: Verdict,
    meanwhile: impl FnOnce(&mut World),
) -> Rekeyed {
    let (slow, slow_run) = start_rekey(world);
    let (is_held, rival) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(None)));
    let has_dealt = Rc::new(Cell::new(false));
    let (held, dealer, dealt) = (is_held.clone(), rival.clone(), has_dealt.clone());
    world.cluster.intercept(move |message| {
        match request_of(message) {
            Some(CausalRequest::OldestKeyEpoch(_)) if message.from == slow && !dealt.get() => {
                held.set(true);
            }
            Some(CausalRequest::Peer(_)) if dealer.get().is_some() => return gossip,
            Some(_) if Some(message.from) == dealer.get() => dealt.set(true),
            _ => return Verdict::Deliver,
        }
        Verdict::Drop
    });
    assert!(world.cluster.run_until(5 * SECOND, |_| is_held.get()));
    meanwhile(world);
    let (admin, keyspace) = (world.cluster.client(), world.keyspace);
    rival.set(Some(admin.host));
    let (link, keyring) = (admin.link.clone(), Keyring::new());
    let _rival_run = world.cluster.spawn(&admin, async move {
        let values = Handle::new(link.clone(), keyspace, keyring.clone());
        rekey(&link, &keyring, keyspace, &values, |_| {}).await
    });
    world.cluster.heal();
    assert!(world.cluster.run_until(5 * SECOND, |_| has_dealt.get()));
    world.cluster.kill(&admin);
    let keys = &world.cluster.catalog().keyspaces[&keyspace].keys;
    assert_eq!(keys.epoch(), KeyEpoch(3));
    world.cluster.join([slow_run]).remove(0)
}

#[test]
fn a_slow_rekey_does_not_close_a_key_that_is_still_in_use() {
    let mut world = World::secret(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "key", "under key 1");
    let rekeyed = overtake_a_rekey(&mut world, Verdict::Drop, |world| {
        let (_, resumed) = start_rekey(world);
        assert!(world.cluster.join([resumed])[0].is_complete());
        ann.client.link.adopt(world.cluster.catalog());
        world.part_the_nodes();
        world.put(&ann, "late", "under key 2");
    });
    assert!(rekeyed.is_complete());
    let mut holders = vec![N1, N2, N3, N4];
    holders.retain(|&node| world.shows(node, "late").is_some());
    assert_eq!(holders.len(), 2);
    world.cluster.crash(holders[0]);
    world.cluster.stop_intercepting();
    world.cluster.run_for(15 * SECOND);
    world.expect(&ann, "late", Some("under key 2"));
}

#[test]
fn an_overtaken_rekey_whose_old_key_remains_goes_on_to_the_newer_key() {
    let mut world = World::secret(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "key", "kept");
    let rekeyed = overtake_a_rekey(&mut world, Verdict::Deliver, |world| {
        // A new key is then due, so the rival deals one and does not resume.
        let (name, rights) = ("mallory".into(), None);
        change(world, Change::Revoke { name, rights });
        world.cluster.run_for(SECOND);
    });
    assert!(rekeyed.is_complete());
    let keys = &world.cluster.catalog().keyspaces[&world.keyspace].keys;
    assert!(keys.retired().is_empty());
    world.expect(&ann, "key", Some("kept"));
}

#[test]
fn a_node_that_makes_up_pages_gets_one_short_walk() {
    let mut world = World::secret(1, 4, trusted_writers());
    let ann = world.user("ann");
    world.put(&ann, "key", "value");
    let (_, rekeying) = start_rekey(&mut world);
    let (walks, mut pages) = (Rc::new(Cell::new(0)), 0u64);
    let begun = Rc::clone(&walks);
    world.cluster.intercept(move |message| {
        if let Some(CausalRequest::OldestKeyEpoch(request)) = request_of(message)
            && message.from == Host::Node(N4)
            && let Content::Reply { answer, .. } = &mut message.content
        {
            begun.set(begun.get() + u32::from(request.span.start == Bound::Unbounded));
            pages += 1;
            // One page, and then as many as fit in a timeout of 10 seconds.
            assert!(pages <= 27, "the walk goes on for too long");
            *answer = Ok(encode(&Oldest {
                key_epoch: None,
                through: Some(Bytes::copy_from_slice(&pages.to_be_bytes())),
            }));
            return Verdict::Delay(SECOND * 2 / 5);
        }
        Verdict::Deliver
    });
    assert_eq!(world.cluster.join([rekeying])[0].waiting_for(), ["n4"]);
    assert_eq!(walks.get(), 1);
}

/// Stands for a keyspace of 70 full pages, each of which takes most of a timeout.
struct SlowAndLarge(Handle);

impl Reencrypt for SlowAndLarge {
    type Cursor = u32;

    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        let (seen, pass) = (70 * 8192, self.0.reencrypt(span).await?);
        Ok(Pass { seen, ..pass })
    }

    fn walk_budget(&self, keys_seen: u64) -> WalkBudget {
        self.0.walk_budget(keys_seen)
    }

    async fn oldest_in_page(
        &self,
        operation: &Operation,
        walk: Walk,
        after: Option<&u32>,
    ) -> Result<OldestInPage<u32>> {
        let link = operation.link();
        link.sleep(link.timeout() * 9 / 10).await;
        let key_epoch = self
            .0
            .oldest_in_page(operation, walk, None)
            .await?
            .key_epoch;
        let last = Some(after.map_or(1, |page| page + 1)).filter(|&page| page <= 70);
        Ok(OldestInPage { key_epoch, last })
    }
}

#[test]
fn a_walk_may_take_as_long_as_its_keys_need() {
    let mut world = World::secret(1, 4, trusted_writers());
    let (link, keyring) = (
        world.cluster.client().link.with_timeout(SECOND),
        Keyring::new(),
    );
    let values = SlowAndLarge(Handle::new(link.clone(), world.keyspace, keyring.clone()));
    let rekeying = rekey(&link, &keyring, world.keyspace, &values, |_| {});
    assert!(world.cluster.run(rekeying).unwrap().is_complete());
}

#[test]
fn a_write_only_client_adds_what_it_cannot_read() {
    let mut world = World::secret(1, 4, trusted_writers().write_secret(2));
    let credential = world.cluster.issue_client("sensor", &["write:notes"]);
    let (sensor, ann) = (world.device(&credential), world.user("ann"));
    (0..20).for_each(|key| world.put(&sensor, &key.to_string(), "reading"));
    world.save(&sensor);
    let error = world.try_get(&sensor, "0").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotPermitted);
    world.expect(&ann, "19", Some("reading"));
}

#[test]
fn values_and_contexts_follow_a_keyspace_to_other_nodes_and_back() {
    let mut world = World::secret(1, 8, untrusted_writers().on(["n1", "n2", "n3", "n4"]));
    let credential = world.credential("ann");
    let mut ann = world.device(&credential);
    for (trip, nodes) in [[5, 6, 7, 8], [1, 2, 3, 4]].iter().enumerate() {
        (0..20).for_each(|key| world.put(&ann, &format!("{trip}.{key}"), "before"));
        world.save(&ann);
        let saved = ann.handle.context();
        let bob = world.user(&format!("bob{trip}"));
        move_to(&mut world, nodes);
        world.put(&bob, "key", &format!("during {trip}"));
        world.expect(&bob, "0.0", Some("before"));
        finish_move(&mut world);
        for node in world.cluster.nodes() {
            assert_eq!(world.footprint(node).0 > 0, nodes.contains(&node.0));
        }
        ann = world.device(&credential);
        world.expect(&ann, "absent", None);
        assert!(ann.handle.context().time >= saved.time);
        world.expect(&ann, "key", Some(&format!("during {trip}")));
        assert_eq!(world.scan(&ann, Span::ALL, 100).len(), 21 + 20 * trip);
    }
}

#[test]
fn a_move_that_is_called_off_strands_no_session() {
    let mut world = World::whole(1, 5, trusted_writers().on(["n1", "n2", "n3", "n4"]));
    let ann = world.user("ann");
    world.cluster.crash(NodeId(5));
    move_to(&mut world, &[5, 2, 3, 4]);
    (0..20).for_each(|key| world.put(&ann, &key.to_string(), "during"));
    move_to(&mut world, &[1, 2, 3, 4]);
    world.cluster.crash(N2);
    world.cluster.run_for(SECOND);
    assert_eq!(world.scan(&ann, Span::ALL, 100).len(), 20);
}

#[test]
fn a_dead_member_is_replaced() {
    for policy in [Policy::causal(), untrusted_writers()] {
        let mut world = World::whole(1, 4, policy);
        let ann = world.user("ann");
        (0..20).for_each(|key| world.put(&ann, &key.to_string(), "value"));
        world.cluster.run_for(SECOND);
        world.cluster.crash(N1);
        let credential = world.cluster.issue_node("n1");
        let replace = Change::ReplaceMember {
            node: N1,
            address: "new.invalid:7400".into(),
            key: credential.key.public(),
            stolen: false,
        };
        change(&mut world, replace);
        let catalog = world.cluster.catalog();
        let new = world.cluster.add_node(credential, catalog);
        finish_move(&mut world);
        assert_eq!(world.listing(new).rows.len(), 20);
        world.cluster.crash(N2);
        assert_eq!(world.scan(&ann, Span::ALL, 100).len(), 20);
    }
}

#[test]
fn a_dropped_keyspace_leaves_nothing() {
    let mut world = World::whole(1, 4, trusted_writers());
    let (ann, keyspace) = (world.user("ann"), world.keyspace);
    world.put(&ann, "key", &"long".repeat(1000));
    world.save(&ann);
    world.cluster.crash(N2);
    change(&mut world, Change::DropKeyspace { keyspace });
    world.cluster.restart(N2);
    world.cluster.run_for(3 * SECOND);
    assert_eq!([N1, N2].map(|node| world.footprint(node)), [(0, 0); 2]);
    let error = world.try_get(&ann, "key").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
}

#[test]
fn a_revoked_writers_old_writes_spread_and_new_ones_do_not() {
    let mut world = World::whole(1, 4, trusted_writers());
    corrupt(&mut world, BTreeMap::from([(N1, Lie::Early)]));
    let [ann, mallory] = ["ann", "mallory"].map(|name| world.user(name));
    world.cluster.crash(N4);
    world.put(&mallory, "key", "allowed");
    world.cluster.run_for(SECOND);
    let (name, rights) = ("mallory".into(), None);
    change(&mut world, Change::Revoke { name, rights });
    world.cluster.run_for(SECOND);
    let error = world.try_put(&mallory, "key", "revoked").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotPermitted);
    world.cluster.run_for(SECOND);
    world.expect(&ann, "key", Some("allowed"));
    assert!(world.gauge(N2, "batches_held_back") > Some(0));
    world.cluster.cut(N1, N4);
    world.cluster.restart(N4);
    world.cluster.run_for(3 * SECOND);
    assert_eq!(world.shows(N4, "key").as_deref(), Some("allowed"));
}

#[test]
fn one_write_of_a_batch_does_not_let_in_the_others() {
    let mut world = World::whole(1, 4, trusted_writers());
    corrupt(&mut world, BTreeMap::from([(N1, Lie::Early)]));
    let mallory = world.user("mallory");
    let writes = vec![write("shown", "1"), write("withheld", "2")];
    let whole = world.sign(&mallory, world.cluster.now(), Context::default(), writes);
    let mut part = whole.clone();
    part.omit([1]);
    world.submit(&mallory, N2, &part).unwrap();
    let (name, rights) = ("mallory".into(), None);
    change(&mut world, Change::Revoke { name, rights });
    world.cluster.run_for(SECOND);
    world.submit(&mallory, N1, &whole).unwrap();
    let ann = world.user("ann");
    world.put(&ann, "another", "");
    let relay = StoreBatch {
        batch: Box::new(whole.batch().clone()),
        relayed: true,
    };
    let relay = ask(&ann.client.link, world.keyspace, N3, relay);
    assert!(world.cluster.run(relay).is_err());
    world.cluster.run_for(3 * SECOND);
    assert_eq!(world.shows(N3, "shown").as_deref(), Some("1"));
    assert_eq!(world.shows(N3, "withheld"), None);
}

#[test]
fn a_revoked_write_on_one_node_is_named_and_lets_nothing_grow() {
    let mut world = World::whole(1, 4, untrusted_writers());
    let [ann, mallory] = ["ann", "mallory"].map(|name| world.user(name));
    world.cluster.partition(&[N1], &[N2, N3, N4]);
    let writes = vec![write("stray", "")];
    let stray = world.sign(&mallory, world.cluster.now(), Context::default(), writes);
    world.submit(&mallory, N1, &stray).unwrap();
    let (name, rights) = ("mallory".into(), None);
    change(&mut world, Change::Revoke { name, rights });
    world.cluster.run_for(SECOND);
    world.cluster.heal();
    (0..5).for_each(|step| world.put(&ann, "key", &step.to_string()));
    world.cluster.run_for(32 * SECOND);
    assert_eq!(world.gauge(N1, "stored_versions"), Some(2));
    assert!(world.has_finding(N2, "n1 has a write of \"stray\""));
    world.put(&ann, "stray", "again");
    world.cluster.run_for(SECOND);
    assert_eq!(world.gauge(N2, "batches_held_back"), Some(0));
}

#[test]
fn twins_and_undecryptable_values_block_neither_scans_nor_a_new_key() {
    let mut world = World::secret(1, 4, untrusted_writers());
    let [ann, mallory] = ["ann", "mallory"].map(|name| world.user(name));
    world.put(&ann, "z", "readable");
    mallory.client.link.adopt(world.cluster.catalog());
    let time = world.cluster.now();
    // Of so many pairs, the tombstone wins some and the value others.
    for deletes in [false, true] {
        let pair = |key: u8| Write {
            value: (!deletes).then(|| bytes("not sealed")),
            ..write(&key.to_string(), "")
        };
        let draft = Draft {
            keyspace: world.keyspace,
            time,
            key_epoch: KeyEpoch(1),
            writes: (0..16).map(pair).collect(),
            ..Draft::default()
        };
        let batch = draft.sign(&mallory.client.link.credential());
        world.submit(&mallory, N1, &batch).unwrap();
    }
    world.cluster.run_for(SECOND);
    let rows = [(bytes("z"), bytes("readable"))];
    assert_eq!(world.scan(&ann, Span::ALL, 100), rows);
    let (_, rekeying) = start_rekey(&mut world);
    assert!(world.cluster.join([rekeying])[0].is_complete());
    assert_eq!(world.scan(&ann, Span::ALL, 100), rows);
}

#[test]
fn the_newest_values_are_salvaged_from_several_disks() {
    let mut world = World::whole(1, 2, Policy::monotonic());
    let ann = world.user("ann");
    (["a", "b", "c"].iter()).for_each(|key| world.put(&ann, key, "old"));
    world.cluster.run_for(SECOND);
    world.part_the_nodes();
    world.put(&ann, "a", "new");
    world.cut_off(&ann, &[N1]);
    world.put(&ann, "b", "new");
    world.cluster.run(ann.handle.put(bytes("c"), None)).unwrap();
    let disks = [N1, N2].map(|node| Storage::new((*world.cluster.database(node)).clone()));
    let entry = &world.cluster.catalog().keyspaces[&world.keyspace];
    let mut rows = Vec::<(Bytes, Bytes)>::new();
    let mut visit = |key, _, value| {
        rows.push((key, value));
        Ok(())
    };
    let lost = salvage(entry, &[(N1, &disks[0]), (N2, &disks[1])], &mut visit);
    assert_eq!(lost.unwrap(), 0);
    assert_eq!(rows, ["a", "b"].map(|key| (bytes(key), bytes("new"))));
}
