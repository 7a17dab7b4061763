//! Read-your-writes, monotonic reads and causal order, checked from values alone.
//!
//! Each read and write says that certain writes come before another: those that its session knew
//! of. The history passes if one order of all writes agrees with all of that, so readers must also
//! agree on concurrent writes. Values must be unique. An absent key passes if any delete explains
//! it, or if nothing was known of the key.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use quorate_engine::Error;

use super::{Violation, show};

/// The consistency model that a history is checked against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// A session knows of what it wrote and what it read.
    Monotonic,
    /// It also knows of all that the writers of those values knew.
    Causal,
}

/// How a session came to know of a write, which names the guarantee that is at stake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Known {
    Wrote,
    Read,
    Cause,
    Acknowledged,
}

/// The writes that a session knew of at some moment.
#[derive(Clone, Debug, Default)]
pub struct Knowledge(BTreeMap<usize, Known>);

struct Write {
    key: Vec<u8>,
    value: Option<Vec<u8>>,
    /// What its writer knew.
    past: Knowledge,
    /// `None` while it may or may not have happened.
    happened: Option<bool>,
}

struct Read {
    session: String,
    key: Vec<u8>,
    value: Option<Vec<u8>>,
    /// The write that made the value, if one had begun.
    source: Option<usize>,
    /// The writes of the key that the session knew of.
    known: Vec<(usize, Known)>,
    writes_begun: usize,
}

struct History {
    promise: Promise,
    writes: Vec<Write>,
    reads: Vec<Read>,
    sessions: Vec<Knowledge>,
}

/// A history of sessions on keys that start absent.
#[derive(Clone)]
pub struct Sessions(Arc<Mutex<History>>);

/// One session's view. Its calls must not overlap.
#[derive(Clone)]
pub struct Session {
    history: Sessions,
    index: usize,
    name: String,
}

/// A write in progress. Dropping it leaves its outcome unknown.
#[must_use]
pub struct SessionWrite(Session, usize);

/// For each write, those that must come after it, and the read that says so if one does.
type Order = Vec<BTreeMap<usize, Option<(usize, Known)>>>;

impl Sessions {
    /// An empty history, to be checked against `promise`.
    pub fn new(promise: Promise) -> Self {
        Self(Arc::new(Mutex::new(History {
            promise,
            writes: Vec::new(),
            reads: Vec::new(),
            sessions: Vec::new(),
        })))
    }

    /// Starts a session that knows of nothing.
    pub fn session(&self, name: &str) -> Session {
        let sessions = &mut self.0.lock().sessions;
        sessions.push(Knowledge::default());
        Session {
            history: self.clone(),
            index: sessions.len() - 1,
            name: name.to_owned(),
        }
    }

    /// Every acknowledged write: what a reader must know of once all of them have spread.
    pub fn everything(&self) -> Knowledge {
        let history = self.0.lock();
        let writes = history.writes.iter().enumerate();
        let done = writes.filter(|(_, write)| write.happened == Some(true));
        Knowledge(done.map(|(id, _)| (id, Known::Acknowledged)).collect())
    }

    /// How many calls got an answer. A history without any passes, and shows nothing.
    pub fn answered(&self) -> usize {
        let acknowledged = self.everything().0.len();
        acknowledged + self.0.lock().reads.len()
    }

    /// Checks that one order of all writes explains every read.
    pub fn check(&self) -> Result<(), Violation> {
        let history = self.0.lock();
        let mut order = history.order_of_writers();
        for (index, read) in history.reads.iter().enumerate() {
            if read.value.is_none() && read.source.is_none() {
                continue;
            }
            let source = history.source_of(read)?;
            for &(earlier, how) in read.known.iter().filter(|(id, _)| *id != source) {
                if order[earlier].contains_key(&source) {
                    continue;
                }
                if let Some(path) = path(&order, source, |id| id == earlier) {
                    return Err(history.explain(read, (earlier, how), &path, &order));
                }
                order[earlier].insert(source, Some((index, how)));
            }
        }
        let mut absences = history.reads.iter().filter(|read| read.value.is_none());
        absences.try_for_each(|read| history.check_absence(read, &order))
    }
}

impl Session {
    /// Begins a put, or a delete if `value` is `None`.
    pub fn put(&self, key: impl AsRef<[u8]>, value: Option<&[u8]>) -> SessionWrite {
        let mut history = self.history.0.lock();
        let (key, value) = (key.as_ref().to_vec(), value.map(<[u8]>::to_vec));
        assert!(
            value.is_none() || history.find(&key, &value).is_none(),
            "values must be unique"
        );
        let past = history.sessions[self.index].clone();
        history.writes.push(Write {
            key,
            value,
            past,
            happened: None,
        });
        SessionWrite(self.clone(), history.writes.len() - 1)
    }

    /// Records a read that has returned.
    pub fn saw(&self, key: impl AsRef<[u8]>, value: Option<&[u8]>) {
        let history = &mut *self.history.0.lock();
        let (key, value) = (key.as_ref().to_vec(), value.map(<[u8]>::to_vec));
        let known = history.sessions[self.index].0.iter();
        let known = known.filter(|&(&id, _)| history.writes[id].key == key);
        let known: Vec<_> = known.map(|(&id, &how)| (id, how)).collect();
        let source = match value {
            Some(_) => history.find(&key, &value),
            None => history.only_delete_after(&key, &known),
        };
        let knowledge = &mut history.sessions[self.index];
        if let Some(source) = source {
            knowledge.add(source, Known::Read);
            if history.promise == Promise::Causal {
                let causes = history.writes[source].past.0.keys();
                causes.for_each(|&cause| knowledge.add(cause, Known::Cause));
            }
        }
        history.reads.push(Read {
            session: self.name.clone(),
            key,
            value,
            source,
            known,
            writes_begun: history.writes.len(),
        });
    }

    /// What a context that is saved now must carry over.
    pub fn knowledge(&self) -> Knowledge {
        self.history.0.lock().sessions[self.index].clone()
    }

    /// Records that the session loaded a context, which was saved with `knowledge`.
    pub fn inherit(&self, knowledge: &Knowledge) {
        self.history.0.lock().sessions[self.index].merge(knowledge);
    }
}

impl SessionWrite {
    /// The write was acknowledged.
    pub fn done(self) {
        let mut history = self.0.history.0.lock();
        history.writes[self.1].happened = Some(true);
        history.sessions[self.0.index].add(self.1, Known::Wrote);
    }

    /// The write failed, and is held to what the error says of its effect.
    pub fn failed(self, error: &Error) {
        if !error.may_have_happened() {
            self.0.history.0.lock().writes[self.1].happened = Some(false);
        }
    }
}

impl Knowledge {
    /// Adds all that `other` knows of.
    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&id, &how)| self.add(id, how));
    }

    fn add(&mut self, write: usize, how: Known) {
        let known = self.0.entry(write).or_insert(how);
        *known = how.min(*known);
    }
}

impl History {
    fn find(&self, key: &[u8], value: &Option<Vec<u8>>) -> Option<usize> {
        let mut writes = self.writes.iter();
        writes.rposition(|write| write.value == *value && write.key == key)
    }

    /// The delete that an absence must be due to, if there is no other explanation.
    fn only_delete_after(&self, key: &[u8], known: &[(usize, Known)]) -> Option<usize> {
        let is_overwritten =
            |id| (known.iter()).any(|it| self.writes[it.0].past.0.contains_key(&id));
        let mut deletes = self.writes.iter().enumerate().filter(|&(id, write)| {
            write.value.is_none() && write.key == key && !is_overwritten(id)
        });
        let (only, _) = deletes.next().filter(|_| !known.is_empty())?;
        deletes.next().is_none().then_some(only)
    }

    /// A write comes after those that its writer knew of.
    fn order_of_writers(&self) -> Order {
        let mut order = vec![BTreeMap::new(); self.writes.len()];
        for (id, write) in self.writes.iter().enumerate() {
            for &earlier in write.past.0.keys() {
                if self.promise == Promise::Causal || self.writes[earlier].key == write.key {
                    order[earlier].insert(id, None);
                }
            }
        }
        order
    }

    fn source_of(&self, read: &Read) -> Result<usize, Violation> {
        let fault = match read.source {
            None => "which nobody had written",
            Some(id) if self.writes[id].happened == Some(false) => "whose write was refused",
            Some(id) => return Ok(id),
        };
        Err(Violation(format!("{}, {fault}", describe(read))))
    }

    fn check_absence(&self, read: &Read, order: &Order) -> Result<(), Violation> {
        let is_known = |id| read.known.iter().any(|&(known, _)| known == id);
        let mut begun = self.writes[..read.writes_begun].iter().enumerate();
        let is_explained = begun.any(|(id, write)| {
            (write.value.is_none() && write.key == read.key && write.happened != Some(false))
                && path(order, id, is_known).is_none()
        });
        match read.known.last() {
            Some(&known) if !is_explained => Err(self.explain(read, known, &[], order)),
            _ => Ok(()),
        }
    }

    /// `path` leads from the write that was read to the later one that the session knew of.
    fn explain(
        &self,
        read: &Read,
        (known, how): (usize, Known),
        path: &[usize],
        order: &Order,
    ) -> Violation {
        let (guarantee, verb) = match how {
            Known::Wrote => ("read-your-writes", "had written"),
            Known::Read => ("monotonic reads", "had read"),
            Known::Cause => ("causal order", "had read an effect of"),
            Known::Acknowledged => ("convergence", "came after the acknowledged"),
        };
        let name = |id: usize| pair(&self.writes[id].key, &self.writes[id].value);
        let (read, known) = (describe(read), name(known));
        let mut text = format!("{guarantee} is broken: {read}, though it {verb} {known}");
        for step in path.windows(2) {
            let why = match order[step[0]][&step[1]] {
                Some((read, _)) => format!("{} read them so", self.reads[read].session),
                None => "its writer knew of the first".to_owned(),
            };
            text += &format!("\n  {} precedes {}: {why}", name(step[0]), name(step[1]));
        }
        Violation(text)
    }
}

/// A shortest way, of at least one step, from a write to one that `is_goal`.
fn path(order: &Order, from: usize, is_goal: impl Fn(usize) -> bool) -> Option<Vec<usize>> {
    let (mut reached, mut seen) = (vec![(from, 0)], BTreeSet::from([from]));
    let mut next = 0;
    while let Some(&(write, _)) = reached.get(next) {
        if next > 0 && is_goal(write) {
            let back = |&at: &usize| (at > 0).then(|| reached[at].1);
            let steps = std::iter::successors(Some(next), back);
            let mut path: Vec<_> = steps.map(|at| reached[at].0).collect();
            path.reverse();
            return Some(path);
        }
        let later = order[write].keys().filter(|&&later| seen.insert(later));
        reached.extend(later.map(|&later| (later, next)));
        next += 1;
    }
    None
}

fn describe(read: &Read) -> String {
    format!("{} read {}", read.session, pair(&read.key, &read.value))
}

fn pair(key: &[u8], value: &Option<Vec<u8>>) -> String {
    let value = value.as_deref().map_or("nothing".to_owned(), show);
    format!("{} = {value}", show(key))
}
