//! One round's work on one keyspace, and its history.

use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use quorate::{Client, Error, ErrorKind, Result, SharedKeyspace, Swap};
use quorate_simulator::check::{
    Promise, Registers, Session, Sessions, TransactionCall, Transactions,
};
use rand::RngExt;
use rand::rngs::StdRng;

use crate::support::MAX_WAIT;

pub const WORKERS: usize = 3;
const KEYS: usize = 4;
/// Short, so that faults leave calls in doubt.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Checker {
    Registers,
    StrictTransactions,
    Transactions,
    Counter,
    Monotonic,
    Causal,
}

pub struct Load {
    checker: Checker,
    round: usize,
    handles: Vec<SharedKeyspace>,
    history: History,
    values: AtomicU64,
    /// Errors that no fault excuses.
    violations: Mutex<Vec<String>>,
}

enum History {
    Registers(Registers),
    Transactions(Transactions),
    Counter(Bounds),
    Sessions(Sessions, Vec<Session>),
}

/// A total lies between the additions acknowledged before its read and those begun after.
#[derive(Default)]
struct Bounds {
    acknowledged: AtomicI64,
    possible: AtomicI64,
    answered: AtomicUsize,
}

impl Load {
    pub fn new(clients: &[Client], keyspace: &str, checker: Checker, round: usize) -> Self {
        let sessions = |promise| {
            let history = Sessions::new(promise);
            let sessions = (0..WORKERS)
                .map(|worker| history.session(&worker.to_string()))
                .collect();
            History::Sessions(history, sessions)
        };
        let history = match checker {
            Checker::Registers => History::Registers(Registers::new()),
            Checker::StrictTransactions | Checker::Transactions => {
                History::Transactions(Transactions::new())
            }
            Checker::Counter => History::Counter(Bounds::default()),
            Checker::Monotonic => sessions(Promise::Monotonic),
            Checker::Causal => sessions(Promise::Causal),
        };
        let handles = clients
            .iter()
            .map(|client| client.keyspace(keyspace).unwrap())
            .collect();
        let (values, violations) = Default::default();
        Self {
            checker,
            round,
            handles,
            history,
            values,
            violations,
        }
    }

    pub fn step(&self, worker: usize, random: &mut StdRng) {
        let key = random.random_range(0..KEYS);
        let action = match random.random_range(0..10) {
            0..4 => Action::Read,
            4..7 => Action::Write(self.fresh_value(random)),
            7..9 => Action::Swap(self.fresh_value(random)),
            _ => Action::Delete,
        };
        if let Err(error) = self.call(worker, TIMEOUT, key, action)
            && !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Conflict)
        {
            self.violations
                .lock()
                .unwrap()
                .push(format!("{:?}: {error}", error.kind()));
        }
    }

    /// With all faults healed, reads and writes must work again. Returns the calls answered.
    pub fn check(&self) -> Result<usize, String> {
        for key in 0..KEYS {
            let last = Action::Write(format!("last {key}").into_bytes());
            for action in [Action::Read, last, Action::Read] {
                let called = self.call(key % WORKERS, MAX_WAIT, key, action);
                called.map_err(|error| format!("no progress without faults: {error}"))?;
            }
        }
        if let Some(violation) = self.violations.lock().unwrap().first() {
            return Err(violation.clone());
        }
        let (verdict, answered) = match &self.history {
            History::Registers(history) => (history.check(), history.completed()),
            History::Transactions(history) if self.checker == Checker::Transactions => {
                (history.check_serializable(), history.committed())
            }
            History::Transactions(history) => {
                (history.check_strict_serializable(), history.committed())
            }
            History::Counter(bounds) => (Ok(()), bounds.answered.load(SeqCst)),
            History::Sessions(history, _) => (history.check(), history.answered()),
        };
        verdict.map(|()| answered).map_err(|violation| violation.0)
    }

    fn key(&self, key: usize) -> String {
        format!("{}/{:?}/{key}", self.round, self.checker)
    }

    fn fresh_value(&self, random: &mut StdRng) -> Vec<u8> {
        let repeats = if random.random_ratio(1, 10) { 4000 } else { 3 };
        format!("{},", self.values.fetch_add(1, SeqCst))
            .repeat(repeats)
            .into_bytes()
    }

    fn call(&self, worker: usize, timeout: Duration, key: usize, action: Action) -> Result<()> {
        let keyspace = self.handles[worker].with_timeout(timeout);
        match &self.history {
            History::Registers(history) => register(history, &keyspace, &self.key(key), action),
            History::Transactions(history) => transact(
                history,
                &keyspace,
                [self.key(key), self.key((key + 1) % KEYS)],
                &action,
            ),
            History::Counter(bounds) => self.count(bounds, &keyspace, &action),
            History::Sessions(_, sessions) => {
                converse(&sessions[worker], &keyspace, &self.key(key), action)
            }
        }
    }

    fn count(&self, bounds: &Bounds, keyspace: &SharedKeyspace, action: &Action) -> Result<()> {
        if let Action::Read = action {
            let least = bounds.acknowledged.load(SeqCst);
            let total = keyspace.total(self.key(0))?;
            let most = bounds.possible.load(SeqCst);
            if !(least.into()..=most.into()).contains(&total) {
                let violation = format!("the total {total} is not within {least} and {most}");
                self.violations.lock().unwrap().push(violation);
            }
        } else {
            bounds.possible.fetch_add(1, SeqCst);
            keyspace.add(self.key(0), 1).inspect_err(|error| {
                bounds
                    .possible
                    .fetch_sub((!error.may_have_happened()).into(), SeqCst);
            })?;
            bounds.acknowledged.fetch_add(1, SeqCst);
        }
        bounds.answered.fetch_add(1, SeqCst);
        Ok(())
    }
}

impl fmt::Display for Load {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{:?} on {}",
            self.checker,
            self.handles[0].name()
        )
    }
}

enum Action {
    Read,
    Write(Vec<u8>),
    Swap(Vec<u8>),
    Delete,
}

impl Action {
    fn value(&self) -> Option<&[u8]> {
        match self {
            Self::Write(value) | Self::Swap(value) => Some(value),
            Self::Read | Self::Delete => None,
        }
    }
}

fn put(keyspace: &SharedKeyspace, key: &str, value: Option<&[u8]>) -> Result<()> {
    match value {
        Some(value) => keyspace.insert(key, value),
        None => keyspace.remove(key),
    }
}

fn register(
    history: &Registers,
    keyspace: &SharedKeyspace,
    key: &str,
    action: Action,
) -> Result<()> {
    if let Action::Write(_) | Action::Delete = action {
        let call = history.put(key, action.value());
        let outcome = put(keyspace, key, action.value());
        match &outcome {
            Ok(()) => call.done(),
            Err(error) => call.failed(error),
        }
        return outcome;
    }
    let read = history.get(key);
    let seen = keyspace.get(key)?;
    read.saw(seen.as_deref());
    let Some(new) = action.value() else {
        return Ok(());
    };
    let call = history.compare_and_swap(key, seen.as_deref(), Some(new));
    let outcome = keyspace.compare_and_swap(key, seen.as_deref(), Some(new));
    match &outcome {
        Ok(Swap::Done) => call.done(),
        Ok(Swap::Mismatch { current }) => call.saw(current.as_deref()),
        Err(error) => call.failed(error),
    }
    outcome.map(drop)
}

fn transact(
    history: &Transactions,
    keyspace: &SharedKeyspace,
    keys: [String; 2],
    action: &Action,
) -> Result<()> {
    let mut last: Option<TransactionCall> = None;
    let outcome = keyspace.transaction(|transaction| {
        if let Some(conflicted) = last.take() {
            conflicted.aborted();
        }
        let call = last.insert(history.begin());
        for key in &keys {
            let current = transaction.get(key)?;
            match action {
                Action::Read => call.read(key, current.as_deref()),
                _ => transaction.insert(key, call.append(key, current.as_deref()))?,
            }
        }
        Ok::<(), Error>(())
    });
    match (last, &outcome) {
        (Some(call), Ok(())) => call.committed(),
        (Some(call), Err(error)) => call.failed(error),
        (None, _) => {}
    }
    outcome
}

fn converse(session: &Session, keyspace: &SharedKeyspace, key: &str, action: Action) -> Result<()> {
    if let Action::Read = action {
        return keyspace
            .get(key)
            .map(|seen| session.saw(key, seen.as_deref()));
    }
    let call = session.put(key, action.value());
    let outcome = put(keyspace, key, action.value());
    match &outcome {
        Ok(()) => call.done(),
        Err(error) => call.failed(error),
    }
    outcome
}
