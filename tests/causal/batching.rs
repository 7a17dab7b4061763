//! Concurrent puts of one session, which share a queue whatever their timeouts.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quorate::{ErrorKind, Result};
use quorate_protocol::causal::CausalRequest;
use quorate_simulator::{Task, Verdict};

use crate::support::*;

const MS: Duration = Duration::from_millis(1);
/// How long after its deadline a caller may still wait for its batch's own error.
const GRACE: Duration = Duration::from_millis(25);

/// The keys of each batch that has been sent.
type Sent = Rc<RefCell<BTreeSet<Vec<Bytes>>>>;

/// Gives `verdict` on every request to store a batch from now on, and notes its keys in `sent`.
fn intercept_stores(world: &mut World, sent: &Sent, verdict: fn() -> Verdict) {
    let sent = Rc::clone(sent);
    let (root, catalog) = (world.cluster.admin().root.clone(), world.cluster.catalog());
    let entry = catalog.keyspaces[&world.keyspace].clone();
    world.cluster.intercept(move |message| {
        let request = request_of(message).filter(|_| message.is_request());
        let Some(CausalRequest::StoreBatch(store)) = request else {
            return Verdict::Deliver;
        };
        let batch = store.batch.verify(&root, &entry).unwrap();
        let keys = batch.versions().map(|(_, write, _)| write.key.clone());
        sent.borrow_mut().insert(keys.collect());
        verdict()
    });
}

/// Starts a put, and runs until it is queued or sent. The task also tells how long the put took.
fn start_put(
    world: &mut World,
    device: &Device,
    key: &'static str,
    timeout: Duration,
) -> Task<(Result<()>, Duration)> {
    let link = device.client.link.clone();
    let handle = device.handle.with_timeout(timeout);
    let task = world.cluster.spawn(&device.client, async move {
        let started = link.clock().uptime;
        let outcome = handle.put(bytes(key), Some(bytes("value"))).await;
        (outcome, link.clock().uptime - started)
    });
    world.cluster.run_for(50 * MS);
    task
}

#[test]
fn puts_that_share_a_batch_keep_their_own_deadlines() {
    let (mut world, sent) = (World::new(1, 4, trusted_writers()), Sent::default());
    let ann = world.user("ann");
    intercept_stores(&mut world, &sent, || Verdict::Hold);
    let first = start_put(&mut world, &ann, "first", 10 * SECOND);
    let short = start_put(&mut world, &ann, "short", SECOND);
    let patient = start_put(&mut world, &ann, "patient", 10 * SECOND);
    world.cluster.release_held();
    world.cluster.run_for(3 * SECOND);
    first.take().expect("the first put is done").0.unwrap();
    let shared = vec![bytes("patient"), bytes("short")];
    assert!(sent.borrow().contains(&shared));

    let (outcome, took) = short.take().expect("the short put has given up");
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.may_have_happened());
    assert!((SECOND..SECOND + GRACE).contains(&took), "{took:?}");
    assert!(
        !patient.has_ended(),
        "the batch ended with its first deadline"
    );

    world.cluster.stop_intercepting();
    world.cluster.release_held();
    world.cluster.join([patient]).remove(0).0.unwrap();
    world.expect(&ann, "patient", Some("value"));
}

#[test]
fn a_put_that_times_out_in_the_queue_has_not_happened_and_never_does() {
    let (mut world, sent) = (World::new(1, 4, trusted_writers()), Sent::default());
    let ann = world.user("ann");
    intercept_stores(&mut world, &sent, || Verdict::Hold);
    let first = start_put(&mut world, &ann, "first", 10 * SECOND);
    let short = start_put(&mut world, &ann, "short", SECOND);
    // This put's batch would have the time to carry out whatever is still queued.
    let patient = start_put(&mut world, &ann, "patient", 10 * SECOND);

    let (outcome, took) = world.cluster.join([short]).remove(0);
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(!error.may_have_happened());
    assert!((SECOND..SECOND + GRACE).contains(&took), "{took:?}");

    intercept_stores(&mut world, &sent, || Verdict::Deliver);
    world.cluster.release_held();
    for (outcome, _) in world.cluster.join([first, patient]) {
        outcome.unwrap();
    }
    world.cluster.run_for(10 * SECOND);
    world.expect(&ann, "short", None);
    let others = ["first", "patient"].map(|key| vec![bytes(key)]);
    assert_eq!(*sent.borrow(), others.into());
}

#[test]
fn a_put_that_has_just_expired_is_not_sent() {
    let (mut world, sent) = (World::new(1, 4, trusted_writers()), Sent::default());
    let ann = world.user("ann");
    intercept_stores(&mut world, &sent, || Verdict::Hold);
    // The first batch times out, and frees the worker, 10 ms after the queued put's deadline.
    let first = start_put(&mut world, &ann, "first", SECOND);
    let queued = start_put(&mut world, &ann, "queued", 940 * MS);
    let error = world.cluster.join([first, queued]).remove(1).0.unwrap_err();
    assert!(!error.may_have_happened(), "{error}");
    assert!(error.to_string().contains("within 0.94 s"), "{error}");
    assert_eq!(*sent.borrow(), [vec![bytes("first")]].into());
}

#[test]
fn a_batch_that_starts_late_reports_its_callers_timeout() {
    let (mut world, sent) = (World::new(1, 4, trusted_writers()), Sent::default());
    let ann = world.user("ann");
    intercept_stores(&mut world, &sent, || Verdict::Hold);
    let first = start_put(&mut world, &ann, "first", 300 * MS);
    let late = start_put(&mut world, &ann, "late", 400 * MS);
    let error = world.cluster.join([first, late]).remove(1).0.unwrap_err();
    let error = error.to_string();
    assert!(error.contains("within 0.4 s; could not use"), "{error}");
}

/// The outcomes of 2,500 puts of 60 KB, one every 2 ms, to nodes that take 300 ms to store a batch.
fn flood(key_of: impl Fn(u32) -> String) -> Vec<Result<()>> {
    let mut world = World::new(1, 4, trusted_writers());
    let ann = world.user("ann");
    world
        .cluster
        .intercept(|message| match request_of(message) {
            Some(CausalRequest::StoreBatch(_)) if message.is_request() => Verdict::Delay(300 * MS),
            _ => Verdict::Deliver,
        });
    let (handle, value) = (
        ann.handle.with_timeout(2 * SECOND),
        Bytes::from(vec![7; 60_000]),
    );
    let start = |number: u32| {
        let (handle, value) = (handle.clone(), Some(value.clone()));
        let key = bytes(&key_of(number));
        let put = async move { handle.put(key, value).await };
        let task = world.cluster.spawn(&ann.client, put);
        world.cluster.run_for(2 * MS);
        task
    };
    let puts: Vec<_> = (0..2500).map(start).collect();
    world.cluster.join(puts)
}

/// Four signed batches of 1 MiB get through every 300 ms, and the puts come over twice as fast.
#[test]
fn an_overloaded_session_keeps_its_throughput() {
    let outcomes = flood(|number| format!("{number:04}"));
    let succeeded = outcomes.iter().filter(|it| it.is_ok()).count();
    assert!(succeeded >= 1100, "{succeeded} succeeded");
    // The last puts stand in nobody's way, so they are tried however little time they have.
    let mut errors = outcomes[..2300].iter().filter_map(|it| it.as_ref().err());
    assert!(errors.all(|error| !error.may_have_happened()));
}

#[test]
fn a_flood_of_puts_to_one_key_travels_as_one_write() {
    let outcomes = flood(|_| "hot".to_owned());
    assert_eq!(outcomes.iter().filter(|it| it.is_ok()).count(), 2500);
}
