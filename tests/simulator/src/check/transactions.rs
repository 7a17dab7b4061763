//! Serializability of transactions, strict or not, checked by the `adya` crate.
//!
//! Each key holds a list, and a transaction reads lists and appends unique numbers to them. One
//! read then reveals the order of all writes before it. End a run by reading every key.

use std::collections::BTreeSet;
use std::sync::Arc;

use adya::history::{Interner, Mop, Op, OpType, ReadValue, Scalar};
use adya::{Opts, Valid, Workload};
use parking_lot::Mutex;
use quorate_engine::Error;

use super::{Violation, show};

#[derive(Default)]
struct History {
    interner: Interner,
    last_element: u64,
    attempts: Vec<Attempt>,
    /// Calls and returns in the order they happened: an attempt's index, and whether it returned.
    events: Vec<(usize, bool)>,
    malformed: Option<String>,
}

struct Attempt {
    steps: Vec<Mop>,
    outcome: OpType,
}

/// A history of list-append transactions on keys that start absent.
#[derive(Clone, Default)]
pub struct Transactions(Arc<Mutex<History>>);

/// One attempt at a transaction; a retry is another. Dropping it leaves its outcome unknown.
#[must_use]
pub struct TransactionCall {
    history: Transactions,
    index: usize,
}

/// The elements of a stored list, or `None` if the bytes are not one. An absent key is empty.
pub fn decode_list(value: Option<&[u8]>) -> Option<Vec<u64>> {
    let text = std::str::from_utf8(value.unwrap_or_default()).ok()?;
    text.split_terminator(',')
        .map(|element| element.parse().ok())
        .collect()
}

impl Transactions {
    /// An empty history.
    pub fn new() -> Self {
        Self::default()
    }

    /// Call this before the transaction's first read.
    pub fn begin(&self) -> TransactionCall {
        let mut history = self.0.lock();
        let index = history.attempts.len();
        history.attempts.push(Attempt {
            steps: Vec::new(),
            outcome: OpType::Info,
        });
        history.events.push((index, false));
        TransactionCall {
            history: self.clone(),
            index,
        }
    }

    /// How many transactions are known to have committed.
    pub fn committed(&self) -> usize {
        let history = self.0.lock();
        history
            .attempts
            .iter()
            .filter(|attempt| attempt.outcome == OpType::Ok)
            .count()
    }

    /// Checks for one serial order that also respects real time.
    pub fn check_strict_serializable(&self) -> Result<(), Violation> {
        self.0.lock().check("strict-serializable")
    }

    /// Checks for one serial order, in which a transaction may come before ones that had finished.
    pub fn check_serializable(&self) -> Result<(), Violation> {
        self.0.lock().check("serializable")
    }
}

impl TransactionCall {
    /// Records that the transaction read `value` at `key`, singly or in a range.
    pub fn read(&self, key: impl AsRef<[u8]>, value: Option<&[u8]>) {
        let mut history = self.history.0.lock();
        let Some(list) = decode_list(value) else {
            let (key, value) = (show(key.as_ref()), show(value.unwrap_or_default()));
            history.malformed = Some(format!("key {key} held {value}, which nobody wrote"));
            return;
        };
        let key = history.key(key.as_ref());
        let list = list
            .into_iter()
            .map(|element| history.element(element))
            .collect();
        let value = ReadValue::List(list);
        history.attempts[self.index]
            .steps
            .push(Mop::Read { key, value });
    }

    /// Records a read of `current` and the append of a fresh element. Returns the value to write.
    pub fn append(&self, key: impl AsRef<[u8]>, current: Option<&[u8]>) -> Vec<u8> {
        self.read(&key, current);
        let mut history = self.history.0.lock();
        history.last_element += 1;
        let element = history.last_element;
        let (key, value) = (history.key(key.as_ref()), history.element(element));
        history.attempts[self.index]
            .steps
            .push(Mop::Append { key, value });
        [
            current.unwrap_or_default(),
            format!("{element},").as_bytes(),
        ]
        .concat()
    }

    /// The transaction took effect.
    pub fn committed(self) {
        self.end(OpType::Ok);
    }

    /// The transaction changed nothing and never will.
    pub fn aborted(self) {
        self.end(OpType::Fail);
    }

    /// The transaction failed, and is held to what the error says of its effect.
    pub fn failed(self, error: &Error) {
        if !error.may_have_happened() {
            self.aborted();
        }
    }

    fn end(self, outcome: OpType) {
        let mut history = self.history.0.lock();
        history.attempts[self.index].outcome = outcome;
        history.events.push((self.index, true));
    }
}

impl History {
    fn key(&mut self, key: &[u8]) -> u32 {
        self.interner
            .intern(Scalar::Str(key.escape_ascii().to_string()))
    }

    fn element(&mut self, element: u64) -> u32 {
        self.interner.intern(Scalar::Int(element as i64))
    }

    fn check(&self, model: &str) -> Result<(), Violation> {
        if let Some(malformed) = &self.malformed {
            return Err(Violation(malformed.clone()));
        }
        let seen = self.elements_seen()?;
        let unknown = (0..self.attempts.len())
            .filter(|&index| self.attempts[index].outcome == OpType::Info)
            .map(|index| (index, true));
        let operations = (self.events.iter().copied().chain(unknown).enumerate())
            .map(|(position, (index, returned))| {
                let attempt = &self.attempts[index];
                // Only a transaction that committed is promised a consistent view.
                let committed = attempt.outcome == OpType::Ok
                    || attempt.appends().any(|append| seen.contains(&append));
                let steps = attempt.steps.iter();
                Op {
                    index: position as u64,
                    kind: if returned {
                        attempt.outcome
                    } else {
                        OpType::Invoke
                    },
                    process: Some(index as i64),
                    value: (steps.filter(|step| committed || matches!(step, Mop::Append { .. })))
                        .cloned()
                        .collect(),
                    time: None,
                }
            })
            .collect();
        let history = adya::History::from_ops(operations, self.interner.clone());
        let options = Opts {
            models: vec![model.to_owned()],
            ..Opts::default()
        };
        let report = adya::check(&history, Workload::ListAppend, &options);
        // Transactions that never touch each other's keys are serializable in any order.
        if report.valid == Valid::True || report.anomaly_types == ["empty-transaction-graph"] {
            return Ok(());
        }
        let findings = report.anomalies.values().filter_map(|found| found.first());
        let findings: Vec<_> = findings
            .map(|found| format!("{}: {}", found.kind, found.explanation))
            .collect();
        Err(Violation(format!("not {model}\n{}", findings.join("\n"))))
    }

    /// The appends that committed transactions saw. `adya` does not ask whether anyone made them.
    fn elements_seen(&self) -> Result<BTreeSet<(u32, u32)>, Violation> {
        let made: BTreeSet<_> = self.attempts.iter().flat_map(Attempt::appends).collect();
        let mut seen = BTreeSet::new();
        let committed = self
            .attempts
            .iter()
            .filter(|attempt| attempt.outcome == OpType::Ok);
        for step in committed.flat_map(|attempt| &attempt.steps) {
            if let Mop::Read {
                key,
                value: ReadValue::List(list),
            } = step
            {
                seen.extend(list.iter().map(|&element| (*key, element)));
            }
        }
        match seen.difference(&made).next() {
            Some(&(key, element)) => {
                let (key, element) = (self.interner.get(key), self.interner.get(element));
                Err(Violation(format!(
                    "key {key} held {element}, which nobody appended to it"
                )))
            }
            None => Ok(seen),
        }
    }
}

impl Attempt {
    fn appends(&self) -> impl Iterator<Item = (u32, u32)> {
        self.steps.iter().filter_map(|step| match *step {
            Mop::Append { key, value } => Some((key, value)),
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn append(history: &Transactions, key: &str, current: Option<&[u8]>) -> Vec<u8> {
        let call = history.begin();
        let value = call.append(key, current);
        call.committed();
        value
    }

    fn read(history: &Transactions, reads: &[(&str, Option<&[u8]>)]) {
        let call = history.begin();
        reads.iter().for_each(|&(key, value)| call.read(key, value));
        call.committed();
    }

    #[track_caller]
    fn assert_rejected(history: &Transactions, reason: &str) {
        for verdict in [
            history.check_serializable(),
            history.check_strict_serializable(),
        ] {
            let text = verdict.unwrap_err().0;
            assert!(text.contains(reason), "{text}");
        }
    }

    #[test]
    fn accepts_a_serial_history() {
        let history = Transactions::new();
        history.check_strict_serializable().unwrap();
        let first = append(&history, "x", None);
        let second = append(&history, "x", Some(&first));
        read(&history, &[("x", Some(&second)), ("y", None)]);
        history.check_strict_serializable().unwrap();
        assert_eq!(history.committed(), 3);
    }

    #[test]
    fn a_stale_read_is_serializable_but_not_strictly() {
        let history = Transactions::new();
        append(&history, "x", None);
        read(&history, &[("x", None)]);
        history.check_serializable().unwrap();
        let text = history.check_strict_serializable().unwrap_err().0;
        assert!(text.contains("realtime"), "{text}");
    }

    #[test]
    fn rejects_write_skew() {
        let history = Transactions::new();
        let (first, second) = (history.begin(), history.begin());
        first.read("y", None);
        second.read("x", None);
        first.append("x", None);
        second.append("y", None);
        first.committed();
        second.committed();
        assert_rejected(&history, "G2-item");
    }

    #[test]
    fn rejects_a_lost_update() {
        let history = Transactions::new();
        append(&history, "x", None);
        append(&history, "x", None);
        assert_rejected(&history, "lost-update");
    }

    #[test]
    fn rejects_half_of_a_transaction_even_if_its_client_died() {
        for dies in [false, true] {
            let history = Transactions::new();
            let call = history.begin();
            let x = call.append("x", None);
            call.append("y", None);
            if !dies {
                call.committed();
            }
            read(&history, &[("x", Some(&x)), ("y", None)]);
            assert_rejected(&history, "G-single");
        }
    }

    #[test]
    fn rejects_a_read_of_an_aborted_write() {
        let history = Transactions::new();
        let call = history.begin();
        let x = call.append("x", None);
        call.failed(&Error::invalid("refused"));
        read(&history, &[("x", Some(&x))]);
        assert_rejected(&history, "G1a");
    }

    #[test]
    fn rejects_values_that_nobody_wrote() {
        for garbage in ["7,", "garbage"] {
            let history = Transactions::new();
            read(&history, &[("x", Some(garbage.as_bytes()))]);
            assert_rejected(&history, "nobody");
        }
    }

    #[test]
    fn an_unknown_transaction_may_commit_late_or_never() {
        for commits in [false, true] {
            let history = Transactions::new();
            let call = history.begin();
            let x = call.append("x", None);
            call.failed(&Error::invalid("timed out").in_doubt());
            read(&history, &[("x", None)]);
            let last = append(&history, "x", commits.then_some(&x));
            read(&history, &[("x", Some(&last))]);
            history.check_strict_serializable().unwrap();
        }
    }
}
