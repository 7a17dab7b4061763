//! Linearizability of get, put, delete and compare-and-swap, key by key, checked by Porcupine.
//!
//! A write of unknown outcome may take effect at any time after its call, or never. A write that
//! was refused must never take effect. Values need not be unique, but unique ones catch more.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::sync::Arc;

use parking_lot::Mutex;
use porcupine_rs::{Model, Operation};
use quorate_engine::Error;

use super::{Violation, show};

/// A value's number in the history, or `None` for an absent key.
type Content = Option<usize>;

#[derive(Clone, Copy, Debug)]
enum Request {
    Get,
    Put(Content),
    Swap { expected: Content, new: Content },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Unknown,
    Refused,
    Done,
    /// What a get returned, or what a swap found in place of the value that it expected.
    Saw(Content),
    /// A swap found another value, and did not say which.
    Mismatched,
}

#[derive(Clone, Debug)]
struct Record {
    key: Vec<u8>,
    request: Request,
    outcome: Outcome,
    called: i64,
    returned: i64,
}

#[derive(Default)]
struct History {
    clock: i64,
    values: BTreeMap<Vec<u8>, usize>,
    records: Vec<Record>,
}

/// A history of single-key calls on keys that start absent.
#[derive(Clone, Default)]
pub struct Registers(Arc<Mutex<History>>);

/// A call in progress. Dropping it leaves its outcome unknown.
#[must_use]
pub struct RegisterCall {
    history: Registers,
    index: usize,
}

impl Registers {
    /// An empty history.
    pub fn new() -> Self {
        Self::default()
    }

    /// Begins a read. Finish it with [`RegisterCall::saw`].
    pub fn get(&self, key: impl AsRef<[u8]>) -> RegisterCall {
        self.begin(key.as_ref(), Request::Get)
    }

    /// Begins a put, or a delete if `value` is `None`.
    pub fn put(&self, key: impl AsRef<[u8]>, value: Option<&[u8]>) -> RegisterCall {
        self.begin(key.as_ref(), Request::Put(self.content(value)))
    }

    /// Begins a swap. Finish it with `done` if it swapped, and with `saw` or `mismatched` if not.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> RegisterCall {
        let (expected, new) = (self.content(expected), self.content(new));
        self.begin(key.as_ref(), Request::Swap { expected, new })
    }

    /// How many calls got an answer. A history without any passes, and shows nothing.
    pub fn completed(&self) -> usize {
        let history = self.0.lock();
        let answered =
            |record: &&Record| !matches!(record.outcome, Outcome::Unknown | Outcome::Refused);
        history.records.iter().filter(answered).count()
    }

    /// Checks that each key's calls are linearizable.
    pub fn check(&self) -> Result<(), Violation> {
        let history = self.0.lock();
        let mut by_key = BTreeMap::<&[u8], Vec<&Record>>::new();
        for record in &history.records {
            by_key.entry(&record.key).or_default().push(record);
        }
        for (key, records) in by_key {
            if !linearizable(&records) {
                return Err(history.explain(key, &records));
            }
        }
        Ok(())
    }

    fn content(&self, value: Option<&[u8]>) -> Content {
        let values = &mut self.0.lock().values;
        let next = values.len();
        value.map(|value| *values.entry(value.to_vec()).or_insert(next))
    }

    fn begin(&self, key: &[u8], request: Request) -> RegisterCall {
        let mut history = self.0.lock();
        history.clock += 1;
        let record = Record {
            key: key.to_vec(),
            request,
            outcome: Outcome::Unknown,
            called: history.clock,
            returned: i64::MAX,
        };
        history.records.push(record);
        RegisterCall {
            history: self.clone(),
            index: history.records.len() - 1,
        }
    }
}

impl RegisterCall {
    /// The write took effect.
    pub fn done(self) {
        self.end(Outcome::Done);
    }

    /// The get returned `value`, or the swap failed because the key held `value`.
    pub fn saw(self, value: Option<&[u8]>) {
        let content = self.history.content(value);
        self.end(Outcome::Saw(content));
    }

    /// The swap failed on a value that the caller was not told.
    pub fn mismatched(self) {
        self.end(Outcome::Mismatched);
    }

    /// The call changed nothing and never will.
    pub fn refused(self) {
        self.end(Outcome::Refused);
    }

    /// The call failed, and is held to what the error says of its effect.
    pub fn failed(self, error: &Error) {
        if !error.may_have_happened() {
            self.refused();
        }
    }

    fn end(self, outcome: Outcome) {
        let mut history = self.history.0.lock();
        history.clock += 1;
        let now = history.clock;
        let record = &mut history.records[self.index];
        (record.outcome, record.returned) = (outcome, now);
    }
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Content;
    type Op = (Request, Outcome);
    type Metadata = ();

    fn init() -> Content {
        None
    }

    fn step(&held: &Content, &(request, outcome): &Self::Op) -> (bool, Content) {
        match (request, outcome) {
            (Request::Get, Outcome::Saw(seen)) => (seen == held, held),
            (Request::Put(new), Outcome::Done | Outcome::Unknown) => (true, new),
            (Request::Swap { expected, new }, Outcome::Done) => (held == expected, new),
            (Request::Swap { expected, new }, Outcome::Unknown) => {
                (true, if held == expected { new } else { held })
            }
            (Request::Swap { expected, .. }, Outcome::Saw(seen)) => {
                (seen == held && held != expected, held)
            }
            (Request::Swap { expected, .. }, Outcome::Mismatched) => (held != expected, held),
            _ => (false, held),
        }
    }
}

fn linearizable(records: &[&Record]) -> bool {
    // Each unknown write doubles the search. One whose value nothing can have noticed might as
    // well never have happened, so it is left out.
    let mut noticed = BTreeSet::new();
    let mut any_may_be_noticed = false;
    for record in records
        .iter()
        .filter(|record| record.outcome != Outcome::Refused)
    {
        if let Request::Swap { expected, .. } = record.request {
            noticed.insert(expected);
        }
        if let Outcome::Saw(seen) = record.outcome {
            noticed.insert(seen);
        }
        any_may_be_noticed |= record.outcome == Outcome::Mismatched;
    }
    let matters = |record: &&&Record| match (record.request, record.outcome) {
        (_, Outcome::Refused) | (Request::Get, Outcome::Unknown) => false,
        (Request::Put(new) | Request::Swap { new, .. }, Outcome::Unknown) => {
            any_may_be_noticed || noticed.contains(&new)
        }
        _ => true,
    };
    let operations: Vec<_> = (records.iter().filter(matters))
        .map(|record| Operation::<Register> {
            client_id: None,
            call_time: record.called,
            return_time: record.returned,
            op: (record.request, record.outcome),
            metadata: None,
        })
        .collect();
    operations.is_empty() || porcupine_rs::check_operations(&operations)
}

impl History {
    /// Lists the key's calls up to the first answer that no order explains.
    fn explain(&self, key: &[u8], records: &[&Record]) -> Violation {
        let as_of = |time: i64| -> Vec<Record> {
            let begun = records.iter().filter(|record| record.called <= time);
            begun
                .map(
                    |&record| match record.returned > time && record.outcome != Outcome::Refused {
                        true => Record {
                            outcome: Outcome::Unknown,
                            returned: i64::MAX,
                            ..record.clone()
                        },
                        false => record.clone(),
                    },
                )
                .collect()
        };
        let times: Vec<i64> = (0..=self.clock).collect();
        let first_bad =
            times.partition_point(|&time| linearizable(&Vec::from_iter(&as_of(time)))) as i64;
        let name = |content: Content| {
            let value = self
                .values
                .iter()
                .find(|(_, number)| Some(**number) == content);
            value.map_or("nothing".to_owned(), |(value, _)| show(value))
        };
        let mut text = format!(
            "key {} is not linearizable from step {first_bad}:",
            show(key)
        );
        for record in as_of(first_bad) {
            let request = match record.request {
                Request::Get => "get".to_owned(),
                Request::Put(new) => format!("put {}", name(new)),
                Request::Swap { expected, new } => {
                    format!("swap {} for {}", name(expected), name(new))
                }
            };
            let outcome = match record.outcome {
                Outcome::Unknown => "unknown".to_owned(),
                Outcome::Saw(seen) => format!("saw {} at {}", name(seen), record.returned),
                other => format!("{other:?} at {}", record.returned).to_lowercase(),
            };
            let _ = write!(text, "\n  {:>5}  {request}: {outcome}", record.called);
        }
        Violation(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: Option<&[u8]> = Some(b"a");
    const B: Option<&[u8]> = Some(b"b");

    fn passes(story: impl FnOnce(&Registers)) -> bool {
        let history = Registers::new();
        story(&history);
        history.check().is_ok()
    }

    #[test]
    fn accepts_either_order_of_overlapping_calls() {
        for seen in [A, B] {
            assert!(passes(|history| {
                let (first, second) = (history.put("k", A), history.put("k", B));
                first.done();
                second.done();
                history.get("k").saw(seen);
                history.get("other").saw(None);
            }));
        }
    }

    #[test]
    fn rejects_a_stale_read_and_says_where() {
        let history = Registers::new();
        history.put("k", A).done();
        history.put("k", B).done();
        history.get("k").saw(A);
        history.put("k", Some(b"later")).done();
        let text = history.check().unwrap_err().0;
        assert!(text.ends_with("get: saw \"a\" at 6"), "{text}");
    }

    #[test]
    fn rejects_a_value_that_returns_after_its_delete() {
        assert!(!passes(|history| {
            history.put("k", A).done();
            history.put("k", None).done();
            history.get("k").saw(A);
        }));
    }

    #[test]
    fn rejects_a_value_that_nobody_wrote_or_that_was_refused() {
        assert!(!passes(|history| history.get("k").saw(A)));
        assert!(!passes(|history| {
            history.put("k", A).failed(&Error::invalid("refused"));
            history.get("k").saw(A);
        }));
    }

    #[test]
    fn an_unknown_write_happens_late_or_never_but_only_once() {
        let story = |reads: &[Option<&[u8]>]| {
            passes(|history| {
                history
                    .put("k", A)
                    .failed(&Error::invalid("timed out").in_doubt());
                history.put("k", B).done();
                reads.iter().for_each(|&seen| history.get("k").saw(seen));
            })
        };
        assert!(story(&[B, B]));
        assert!(story(&[B, A]));
        assert!(!story(&[B, A, B]));
        assert!(!passes(|history| {
            drop(history.put("k", A));
            history.get("k").saw(A);
            history.put("k", B).done();
            history.get("k").saw(A);
        }));
    }

    #[test]
    fn rejects_two_winners_of_one_swap() {
        assert!(!passes(|history| {
            let first = history.compare_and_swap("k", None, A);
            history.compare_and_swap("k", None, B).done();
            first.done();
        }));
    }

    #[test]
    fn a_failed_swap_needs_a_reason() {
        assert!(!passes(|history| history
            .compare_and_swap("k", None, A)
            .saw(None)));
        assert!(!passes(|history| history
            .compare_and_swap("k", None, A)
            .saw(A)));
        assert!(!passes(|history| history
            .compare_and_swap("k", None, A)
            .mismatched()));
        assert!(passes(|history| {
            drop(history.put("k", B));
            history.compare_and_swap("k", None, A).mismatched();
        }));
    }

    #[test]
    fn an_unknown_swap_applies_only_to_what_it_expected() {
        let story = |expected| {
            passes(|history| {
                drop(history.compare_and_swap("k", expected, B));
                history.get("k").saw(B);
            })
        };
        assert!(story(None));
        assert!(!story(A));
    }
}
