//! Histories that the checker must reject, and ones that it must not.

use quorate::{Error, ErrorKind};
use quorate_simulator::check::{Promise, Session, Sessions};

fn put(session: &Session, key: &str, value: &str) {
    session.put(key, Some(value.as_bytes())).done();
}

fn saw(session: &Session, key: &str, value: &str) {
    session.saw(key, Some(value.as_bytes()));
}

/// The verdict on a story of three sessions: its complaint, or nothing.
fn verdict(promise: Promise, story: impl Fn(&Session, &Session, &Session)) -> String {
    let history = Sessions::new(promise);
    let [ann, bob, cyd] = ["ann", "bob", "cyd"].map(|name| history.session(name));
    story(&ann, &bob, &cyd);
    history.check().err().map(|it| it.0).unwrap_or_default()
}

#[track_caller]
fn rejects(words: &str, story: impl Fn(&Session, &Session, &Session)) {
    for promise in [Promise::Monotonic, Promise::Causal] {
        let verdict = verdict(promise, &story);
        assert!(verdict.contains(words), "{promise:?} gave {verdict:?}");
    }
}

#[test]
fn a_missed_own_write_is_rejected() {
    rejects("read-your-writes", |ann, _, _| {
        put(ann, "x", "1");
        ann.saw("x", None);
    });
    rejects("read-your-writes", |ann, _, _| {
        put(ann, "x", "1");
        ann.put("x", None).done();
        saw(ann, "x", "1");
    });
    rejects("read-your-writes", |ann, _, _| {
        ann.put("x", None).done();
        put(ann, "x", "1");
        ann.saw("x", None);
    });
}

#[test]
fn going_back_in_time_is_rejected() {
    rejects("monotonic reads", |ann, bob, _| {
        put(ann, "x", "1");
        put(ann, "x", "2");
        saw(bob, "x", "2");
        saw(bob, "x", "1");
    });
    rejects("monotonic reads", |ann, bob, _| {
        put(ann, "x", "1");
        ann.put("x", None).done();
        saw(bob, "x", "1");
        bob.saw("x", None);
        saw(bob, "x", "1");
    });
}

#[test]
fn a_resumed_session_is_held_to_the_saved_one() {
    rejects("read-your-writes", |ann, anns_phone, _| {
        put(ann, "x", "1");
        anns_phone.inherit(&ann.knowledge());
        anns_phone.saw("x", None);
    });
}

#[test]
fn readers_that_order_concurrent_writes_differently_are_rejected() {
    rejects("read them so", |ann, bob, _| {
        put(ann, "x", "1");
        put(bob, "x", "2");
        saw(ann, "x", "2");
        saw(bob, "x", "1");
    });
}

#[test]
fn values_from_nowhere_are_rejected() {
    rejects("nobody had written", |ann, _, _| saw(ann, "x", "1"));
    rejects("refused", |ann, bob, _| {
        let call = ann.put("x", Some(b"1"));
        call.failed(&Error::new(ErrorKind::Unavailable, ""));
        saw(bob, "x", "1");
    });
}

#[test]
fn an_effect_before_its_cause_breaks_only_the_causal_promise() {
    let story = |ann: &Session, bob: &Session, cyd: &Session| {
        put(ann, "x", "1");
        put(ann, "x", "2");
        saw(bob, "x", "2");
        put(bob, "y", "3");
        saw(cyd, "y", "3");
        saw(cyd, "x", "1");
    };
    assert!(verdict(Promise::Causal, story).starts_with("causal order"));
    assert_eq!(verdict(Promise::Monotonic, story), "");
}

#[test]
fn stale_reads_and_late_writes_are_accepted() {
    let story = |ann: &Session, bob: &Session, cyd: &Session| {
        put(ann, "x", "1");
        drop(ann.put("x", Some(b"in doubt")));
        put(ann, "x", "2");
        bob.saw("x", None);
        saw(bob, "x", "1");
        saw(cyd, "x", "2");
        saw(cyd, "x", "in doubt");
        bob.put("x", None).done();
        cyd.saw("x", None);
    };
    assert_eq!(verdict(Promise::Causal, story), "");
}
