//! Many callers on one client, whose batches wait for each other.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};
use quorate_protocol::policy::Policy;
use quorate_protocol::quorum::Handle;
use quorate_protocol::quorum::message::QuorumRequest;
use quorate_simulator::{Client, Nemesis, Task, Verdict, seeds};

use crate::world::{SECOND, World, bytes, noise, request_of};

const MS: Duration = Duration::from_millis(1);
/// How long after its deadline a caller may still wait for its batch's own error.
const GRACE: Duration = Duration::from_millis(25);

/// The keys of each intent that has been sent.
type Sent = Rc<RefCell<BTreeSet<Vec<Bytes>>>>;

/// Gives `verdict` on every prepare from now on, and notes its keys in `sent`.
fn intercept_prepares(world: &mut World, sent: &Sent, verdict: fn() -> Verdict) {
    let sent = Rc::clone(sent);
    world.intercept(move |message| match request_of(message) {
        Some(QuorumRequest::Prepare(prepare)) if message.is_request() => {
            let keys = prepare.intent.changes.iter().map(|it| it.key.clone());
            sent.borrow_mut().insert(keys.collect());
            verdict()
        }
        _ => Verdict::Deliver,
    });
}

/// Starts a put, and runs until it is queued or sent. The task also tells how long the put took.
fn start_put(
    world: &mut World,
    caller: &(Client, Handle),
    key: &'static str,
) -> Task<(Result<()>, Duration)> {
    let task = spawn_put(world, caller, key);
    world.run_for(20 * MS);
    task
}

fn spawn_put(
    world: &mut World,
    (client, handle): &(Client, Handle),
    key: &'static str,
) -> Task<(Result<()>, Duration)> {
    let (link, handle) = (client.link.clone(), handle.clone());
    world.spawn(client, async move {
        let started = link.clock().uptime;
        let outcome = handle.put(bytes(key), Some(bytes("value"))).await;
        (outcome, link.clock().uptime - started)
    })
}

/// Each timeout has a queue of its own, so the deadlines in a batch differ by when its calls began.
#[test]
fn puts_that_share_a_batch_keep_their_own_deadlines() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let caller = (client, handle.with_timeout(SECOND));
    intercept_prepares(&mut world, &sent, || Verdict::Delay(400 * MS));
    let in_flight = ["first", "second"].map(|key| start_put(&mut world, &caller, key));
    let early = start_put(&mut world, &caller, "early");
    world.run_for(300 * MS);
    let late = start_put(&mut world, &caller, "late");
    intercept_prepares(&mut world, &sent, || Verdict::Hold);
    world.run_for(800 * MS);
    assert!(sent.borrow().contains(&vec![bytes("early"), bytes("late")]));

    let (outcome, took) = early.take().expect("the early put has given up");
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.may_have_happened());
    assert!((SECOND..SECOND + GRACE).contains(&took), "{took:?}");
    assert!(!late.has_ended(), "the batch ended with its first deadline");

    world.stop_intercepting();
    world.release_held();
    for (outcome, _) in world.join(in_flight.into_iter().chain([late])) {
        outcome.unwrap();
    }
    assert_eq!(world.get("late"), Some(bytes("value")));
}

#[test]
fn a_put_that_times_out_in_the_queue_has_not_happened_and_never_does() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let timeout = 400 * MS;
    let caller = (client, handle.with_timeout(timeout));
    // It learns the nodes' clocks so late that two puts with later deadlines get ahead of it.
    world.intercept(|message| match request_of(message) {
        Some(QuorumRequest::GetClock(_)) if message.is_request() => Verdict::Delay(300 * MS),
        _ => Verdict::Deliver,
    });
    let queued = start_put(&mut world, &caller, "queued");
    world.run_for(200 * MS);
    intercept_prepares(&mut world, &sent, || Verdict::Hold);
    let in_flight = ["first", "second"].map(|key| start_put(&mut world, &caller, key));

    let (outcome, took) = world.join([queued]).remove(0);
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("took the write"), "{error}");
    assert!(!error.may_have_happened());
    assert!((timeout..timeout + GRACE).contains(&took), "{took:?}");

    // This put's batch would have the time to carry out whatever is still queued.
    let next = start_put(&mut world, &caller, "next");
    intercept_prepares(&mut world, &sent, || Verdict::Deliver);
    world.release_held();
    for (outcome, _) in world.join(in_flight.into_iter().chain([next])) {
        outcome.unwrap();
    }
    world.settle();
    assert_eq!(world.get("queued"), None);
    assert!(sent.borrow().iter().flatten().all(|key| key != "queued"));
}

#[test]
fn a_put_that_has_just_expired_is_not_sent() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let caller = (client, handle.with_timeout(400 * MS));
    world.intercept(|message| match request_of(message) {
        Some(QuorumRequest::GetClock(_)) if message.is_request() => Verdict::Delay(300 * MS),
        _ => Verdict::Deliver,
    });
    let queued = spawn_put(&mut world, &caller, "queued");
    // The first batch times out, and frees its worker, 10 ms after the queued put's deadline.
    world.run_for(10 * MS);
    intercept_prepares(&mut world, &sent, || Verdict::Hold);
    let in_flight = ["first", "second"].map(|key| start_put(&mut world, &caller, key));

    let error = world.join([queued]).remove(0).0.unwrap_err();
    assert!(!error.may_have_happened(), "{error}");
    assert!(error.to_string().contains("within 0.4 s"), "{error}");
    world.join(in_flight);
    assert!(sent.borrow().iter().flatten().all(|key| key != "queued"));
}

#[test]
fn a_batch_that_starts_late_reports_its_callers_timeout() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let caller = (client, handle.with_timeout(400 * MS));
    intercept_prepares(&mut world, &sent, || Verdict::Hold);
    let puts = ["first", "second", "late"].map(|key| start_put(&mut world, &caller, key));
    for (outcome, _) in world.join(puts) {
        let error = outcome.unwrap_err().to_string();
        assert!(error.contains("within 0.4 s; could not use"), "{error}");
    }
}

/// Starts a put of 60 KB every 3 ms. That is twice what gets through if a prepare takes 200 ms.
fn flood(
    world: &mut World,
    (client, handle): &(Client, Handle),
    keys: std::ops::Range<u32>,
) -> Vec<Task<Result<()>>> {
    let value = noise(1, 60_000);
    let start = |key: u32| {
        let (handle, value) = (handle.clone(), Some(value.clone()));
        let put = async move { handle.put(bytes(key.to_be_bytes()), value).await };
        let task = world.spawn(client, put);
        world.run_for(3 * MS);
        task
    };
    keys.map(start).collect()
}

/// How many succeeded, and how many are in doubt.
fn count(outcomes: &[Result<()>]) -> (usize, usize) {
    let errors = || outcomes.iter().filter_map(|it| it.as_ref().err());
    let in_doubt = errors().filter(|error| error.may_have_happened());
    (outcomes.len() - errors().count(), in_doubt.count())
}

#[test]
fn an_overloaded_client_keeps_its_throughput() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let caller = (client, handle.with_timeout(SECOND));
    intercept_prepares(&mut world, &sent, || Verdict::Delay(200 * MS));
    let puts = flood(&mut world, &caller, 0..1500);
    let outcomes = world.join(puts);
    let (succeeded, in_doubt) = count(&outcomes);
    assert!(
        succeeded >= 750,
        "{succeeded} succeeded, {in_doubt} in doubt"
    );
    // The last puts stand in nobody's way, so they are tried however little time they have.
    assert_eq!(count(&outcomes[..1440]).1, 0);
    let sent: BTreeSet<_> = sent.borrow().iter().flatten().cloned().collect();
    assert_eq!(sent.len(), succeeded + in_doubt, "a shed put was sent");
}

/// Every batch is finished by a retry, after its worker has moved on.
#[test]
fn an_overloaded_client_keeps_its_throughput_when_prepares_outlast_the_first_fanout() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let caller = (client, handle.with_timeout(4 * SECOND));
    intercept_prepares(&mut world, &sent, || Verdict::Delay(1200 * MS));
    let puts = flood(&mut world, &caller, 0..5000);
    let outcomes = world.join(puts);
    let (succeeded, in_doubt) = count(&outcomes[2500..]);
    assert!(
        succeeded >= 100,
        "{succeeded} succeeded, {in_doubt} in doubt"
    );
}

/// No batch succeeds in the time that the earlier ones took, so only timeouts can tell the client.
#[test]
fn an_overloaded_client_recovers_when_the_nodes_slow_down() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let caller = (client, handle.with_timeout(SECOND));
    intercept_prepares(&mut world, &sent, || Verdict::Delay(200 * MS));
    let mut puts = flood(&mut world, &caller, 0..600);
    intercept_prepares(&mut world, &sent, || Verdict::Delay(400 * MS));
    puts.extend(flood(&mut world, &caller, 600..2000));
    let (succeeded, in_doubt) = count(&world.join(puts)[1500..]);
    assert!(
        succeeded >= 100,
        "{succeeded} succeeded, {in_doubt} in doubt"
    );
}

#[test]
fn a_backlog_behind_a_stall_is_carried_out_in_full() {
    let (mut world, sent) = (World::on(3, Policy::quorum()), Sent::default());
    let (client, handle) = world.new_client();
    let caller = (client, handle.with_timeout(800 * MS));
    intercept_prepares(&mut world, &sent, || Verdict::Hold);
    let puts = flood(&mut world, &caller, 0..150);
    world.stop_intercepting();
    world.release_held();
    assert_eq!(count(&world.join(puts)), (150, 0));
}

/// Caller `n` leaves after `n` puts, so that every batch waits for someone who does not return.
#[test]
fn callers_that_thin_out_under_faults_are_answered_and_lose_nothing() {
    seeds("callers_that_thin_out", 6, |seed| {
        let mut world = World::new(seed, Policy::quorum().check(3).unwrap());
        let (client, handle) = world.new_client();
        world.unleash(Nemesis {
            max_down: 1,
            pause: SECOND / 10,
            clocks: false,
            ..Nemesis::default()
        });
        let call = |caller: u8| {
            let handle = handle.clone();
            world.spawn(&client, async move {
                let (mut acknowledged, mut in_doubt) = (None, Vec::new());
                for value in (0..caller).map(|number| Some(bytes([number]))) {
                    match handle.put(bytes([caller]), value.clone()).await {
                        Ok(_) => acknowledged = value,
                        Err(_) => in_doubt.push(value),
                    }
                }
                (caller, acknowledged, in_doubt)
            })
        };
        let callers: Vec<_> = (1..=24).map(call).collect();
        let outcomes = world.join(callers);
        world.calm();

        let stored = world.scan();
        assert!(outcomes.iter().any(|(_, value, _)| value.is_some()));
        for (caller, acknowledged, in_doubt) in outcomes {
            let value = stored.get(&bytes([caller])).cloned();
            assert!(
                value == acknowledged || in_doubt.contains(&value),
                "caller {caller} left {acknowledged:?}, and {value:?} is stored"
            );
        }
    });
}
