//! Runs a script of calls against a database and against `BTreeMap`s, and panics where they differ.
//! The fuzz target `engine_operations` includes this module too.

pub(crate) mod input;

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::rc::Rc;
use std::time::Duration;

use quorate_engine::simulation::{Fault, SimulatedDisk};
use quorate_engine::{Batch, Config, Db, Error, Iter, Keyspace, Result, Snapshot, Swap};

use self::input::{Bounds, Input};

type Rows = BTreeMap<Vec<u8>, Rc<[u8]>>;
type State = BTreeMap<String, Rows>;

const NAMES: [&str; 4] = ["default", "default", "a", "b"];

/// Where the database lives. Only a simulated disk can crash and fail.
pub(crate) struct Place {
    pub config: Config,
    pub disk: Option<SimulatedDisk>,
}

impl Place {
    fn open(&self) -> Db {
        match &self.disk {
            Some(disk) => disk.open_with(self.config.clone()).unwrap(),
            None => self.config.open().unwrap(),
        }
    }
}

struct Run {
    db: Db,
    /// What reads must see.
    state: State,
    /// What a crash may leave: the state at the last sync, and each one since.
    survivors: Vec<State>,
    snapshots: Vec<(Snapshot, Keyspace, Rows)>,
    faulty: bool,
}

pub(crate) fn run(place: &Place, script: &[u8]) {
    let input = &mut Input(script);
    let mut run = Run::recover(place, vec![State::from([("default".into(), Rows::new())])]);
    while !input.0.is_empty() {
        match (input.below(64), &place.disk) {
            (0, _) => run = run.reopen(place),
            (1, Some(disk)) => {
                disk.files().tear(input.byte().into());
                run = Run::recover(place, run.end());
            }
            (2, Some(disk)) => {
                let fault = [Fault::Once, Fault::Once, Fault::Full][input.below(3)];
                disk.files().plan(fault, input.below(24) as u64);
                run.faulty = true;
            }
            (3..=5, Some(disk)) => disk.files().heal(),
            (6..=24, _) => run.read(input).unwrap_or_else(|error| run.excuse(&error)),
            _ => run.write(input),
        }
    }
    run.reopen(place);
}

impl Run {
    fn recover(place: &Place, survivors: Vec<State>) -> Self {
        place.disk.iter().for_each(|disk| disk.files().heal());
        let db = place.open();
        let rows = |name: String| {
            let rows = db.keyspace(&name).unwrap().iter().map(Result::unwrap);
            (
                name,
                rows.map(|(key, value)| (key.to_vec(), value[..].into()))
                    .collect(),
            )
        };
        let state: State = db.keyspace_names().into_iter().map(rows).collect();
        assert!(
            survivors.contains(&state),
            "the reopened state is none of those allowed"
        );
        Self {
            db,
            survivors: vec![state.clone()],
            state,
            snapshots: Vec::new(),
            faulty: false,
        }
    }

    fn end(self) -> Vec<State> {
        self.survivors
    }

    fn reopen(self, place: &Place) -> Self {
        place.disk.iter().for_each(|disk| disk.files().heal());
        let state = self.state.clone();
        self.end();
        Self::recover(place, vec![state])
    }

    fn excuse(&self, error: &Error) {
        use quorate_engine::ErrorKind::{Io, OutOfSpace};
        assert!(
            self.faulty && matches!(error.kind(), Io | OutOfSpace),
            "{error}"
        );
    }

    fn keyspace(&self, input: &mut Input) -> Keyspace {
        let name = NAMES[input.below(NAMES.len())];
        let existing = self.db.existing_keyspace(name).unwrap();
        assert_eq!(existing.is_some(), self.state.contains_key(name));
        existing.unwrap_or_else(|| Keyspace::clone(&self.db))
    }

    fn read(&mut self, input: &mut Input) -> Result<()> {
        let keyspace = self.keyspace(input);
        let rows = &self.state[keyspace.name()];
        match input.below(8) {
            0..=2 => {
                for key in [input.key()].iter().chain(rows.keys().take(12)) {
                    assert!(keyspace.get(key)?.as_deref() == rows.get(key).map(|value| &**value));
                    assert_eq!(keyspace.contains_key(key)?, rows.contains_key(key));
                }
            }
            3 => {
                let bounds = input.bounds();
                walk(
                    keyspace.range(bounds.clone()),
                    within(rows, &bounds),
                    input.byte(),
                )?;
            }
            4 => {
                let prefix = input.key();
                let expected = rows.iter().filter(|(key, _)| key.starts_with(&prefix));
                walk(keyspace.scan_prefix(&prefix), expected, input.byte())?;
            }
            5 => {
                self.snapshots.truncate(input.below(4));
                (self.snapshots).push((self.db.snapshot(), keyspace, rows.clone()));
            }
            _ => {
                let (key, turns) = (input.key(), input.byte());
                for (snapshot, keyspace, rows) in &self.snapshots {
                    let expected = rows.get(&key).map(|value| &**value);
                    assert!(snapshot.get(keyspace, &key)?.as_deref() == expected);
                    walk(snapshot.iter(keyspace), rows.iter(), turns)?;
                }
            }
        }
        Ok(())
    }

    fn write(&mut self, input: &mut Input) {
        let mut next = self.state.clone();
        let outcome = self.apply(input, &mut next);
        match outcome {
            Ok(synced) => self.commit(next, synced),
            Err(error) => {
                self.excuse(&error);
                if error.may_have_happened() {
                    self.survivors.push(next);
                }
            }
        }
    }

    fn commit(&mut self, state: State, synced: bool) {
        if synced {
            self.survivors.clear();
        }
        self.survivors.push(state.clone());
        self.state = state;
    }

    /// Makes one change to `next`, then to the database. Returns whether all is durable now.
    fn apply(&self, input: &mut Input, next: &mut State) -> Result<bool> {
        let (keyspace, synced) = (self.keyspace(input), input.below(2) == 0);
        let keyspace = if synced {
            keyspace
        } else {
            keyspace.buffered()
        };
        let rows = next.get_mut(keyspace.name()).unwrap();
        let key = input.key();
        match input.below(32) {
            0..=9 => keyspace.insert(&key, put(rows, &key, Some(input.value())).unwrap())?,
            10 => {
                let value = put(rows, &key, Some(input.value())).unwrap();
                keyspace.insert_with_ttl(&key, value, Duration::from_secs(86_400))?;
            }
            11 => {
                rows.remove(&key);
                keyspace.insert_with_ttl(&key, input.value(), Duration::ZERO)?;
            }
            12..=14 => keyspace.remove(rows.remove_entry(&key).map_or(key, |(key, _)| key))?,
            15..=18 => {
                let mut batch = Batch::new();
                for key in (0..input.below(8)).map(|_| input.key()).collect::<Vec<_>>() {
                    match put(rows, &key, input.maybe_value()) {
                        Some(value) => batch.insert(key, value),
                        None => batch.remove(key),
                    };
                }
                keyspace.apply_batch(batch)?;
            }
            19 => {
                // Enough keys for a range removal to be recorded as a span.
                let mut batch = Batch::new();
                for key in (0..140).map(|last| [&key[..], &[last]].concat()) {
                    batch.insert(&key, put(rows, &key, Some(key.clone())).unwrap());
                }
                keyspace.apply_batch(batch)?;
            }
            20 | 21 => {
                let bounds = input.bounds();
                rows.retain(|key, _| !bounds.contains(key));
                keyspace.remove_range(bounds)?;
            }
            22 => {
                rows.clear();
                keyspace.clear()?;
            }
            23 | 24 => {
                let current = rows.get(&key).map(|value| value.to_vec());
                let expected = if input.below(3) > 0 {
                    current.clone()
                } else {
                    input.maybe_value()
                };
                if expected != current {
                    let swap = keyspace.compare_and_swap(&key, expected.as_deref(), None)?;
                    assert!(
                        swap == Swap::Mismatch {
                            current: current.map(Into::into)
                        }
                    );
                    return Ok(false);
                }
                let new = put(rows, &key, input.maybe_value());
                assert!(
                    keyspace
                        .compare_and_swap(&key, expected.as_deref(), new.as_deref())?
                        .is_done()
                );
            }
            25 | 26 => return self.transact(input, next).map(|()| true),
            27 => {
                let name = NAMES[2 + input.below(2)];
                if next.contains_key(name) {
                    next.remove(name);
                    assert!(self.db.drop_keyspace(name)?);
                } else {
                    next.insert(name.into(), Rows::new());
                    self.db.keyspace(name)?;
                }
                return Ok(true);
            }
            28 => return self.db.flush().map(|()| true),
            29 => return self.db.compact().map(|()| true),
            _ => return self.db.checkpoint().map(|()| true),
        }
        Ok(synced)
    }

    fn transact(&self, input: &mut Input, next: &mut State) -> Result<()> {
        let steps = (0..=input.below(4)).map(|_| {
            (
                self.keyspace(input),
                input.key(),
                input.maybe_value(),
                input.bounds(),
            )
        });
        let steps: Vec<_> = steps.collect();
        self.db.transaction(|transaction| {
            next.clone_from(&self.state);
            for (keyspace, key, value, bounds) in &steps {
                let rows = next.get_mut(keyspace.name()).unwrap();
                let expected = rows.get(key).map(|value| &**value);
                assert!(transaction.get(keyspace, key)?.as_deref() == expected);
                match put(rows, key, value.clone()) {
                    Some(value) => transaction.insert(keyspace, key, value)?,
                    None => transaction.remove(keyspace, key)?,
                }
                walk(
                    transaction.range(keyspace, bounds.clone()),
                    within(rows, bounds),
                    0x53,
                )?;
            }
            Ok(())
        })
    }
}

fn put(rows: &mut Rows, key: &[u8], value: Option<Vec<u8>>) -> Option<Vec<u8>> {
    match &value {
        Some(value) => rows.insert(key.into(), value[..].into()),
        None => rows.remove(key),
    };
    value
}

fn within<'a>(
    rows: &'a Rows,
    bounds: &'a Bounds,
) -> impl DoubleEndedIterator<Item = (&'a Vec<u8>, &'a Rc<[u8]>)> {
    rows.iter().filter(|(key, _)| bounds.contains(*key))
}

/// Walks both to their end, taking from the back wherever `turns` has a one bit.
fn walk<'a>(
    mut actual: Iter,
    mut expected: impl DoubleEndedIterator<Item = (&'a Vec<u8>, &'a Rc<[u8]>)>,
    mut turns: u8,
) -> Result<()> {
    loop {
        turns = turns.rotate_left(1);
        let (actual, expected) = match turns & 1 {
            0 => (actual.next(), expected.next()),
            _ => (actual.next_back(), expected.next_back()),
        };
        let actual = actual.transpose()?;
        let actual = actual.as_ref().map(|(key, value)| (&key[..], &value[..]));
        let expected = expected.map(|(key, value)| (&key[..], &value[..]));
        assert_eq!(actual.map(|row| row.0), expected.map(|row| row.0));
        assert!(actual == expected, "the values differ");
        if actual.is_none() {
            return Ok(());
        }
    }
}
