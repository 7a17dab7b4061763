//! One set of calls over a local keyspace and a replicated one, so that each command is written once.

use std::ops::Bound;

use quorate::{
    Batch, Client, Config, Db, Keyspace, Result, SharedKeyspace, StoreKind, Swap, Value, limits,
};

use crate::failure::{Failure, Outcome, Status};
use crate::options::{Location, Options, Store};

pub(crate) type KeyRange = (Bound<Vec<u8>>, Bound<Vec<u8>>);
pub(crate) type Entry = (Value, Value);

/// A database or a cluster.
pub(crate) enum Place {
    Db(Db),
    Cluster(Client),
}

/// A keyspace of a database or of a cluster.
pub(crate) enum Target {
    Local(Keyspace),
    Shared(SharedKeyspace),
}

/// The longest key and value. Input is checked against them before anything is opened, so that
/// refused input creates no database.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub key_bytes: usize,
    pub value_bytes: usize,
}

impl Limits {
    pub(crate) const LOCAL: Self = Self {
        key_bytes: limits::MAX_KEY_BYTES,
        value_bytes: limits::MAX_VALUE_BYTES,
    };
    pub(crate) const REPLICATED: Self = Self {
        value_bytes: limits::MAX_REPLICATED_VALUE_BYTES,
        ..Self::LOCAL
    };

    pub(crate) fn check(self, key: &[u8], value: &[u8]) -> Result<(), String> {
        if key.len() > self.key_bytes {
            return Err(format!(
                "the key is larger than the limit of {} KiB",
                self.key_bytes >> 10
            ));
        }
        if value.len() > self.value_bytes {
            return Err(format!(
                "the value is larger than the limit of {} MiB",
                self.value_bytes >> 20
            ));
        }
        Ok(())
    }
}

impl Options {
    pub(crate) fn limits(&self) -> Outcome<Limits> {
        Ok(match self.location()? {
            Location::Db(_) => Limits::LOCAL,
            Location::Cluster => Limits::REPLICATED,
        })
    }

    pub(crate) fn connect(&self) -> Outcome<Client> {
        Ok(Client::connect(self.credential_file()?)?.with_timeout(self.timeout()))
    }

    pub(crate) fn open_shared(&self) -> Outcome<SharedKeyspace> {
        self.in_session(self.connect()?.keyspace(self.keyspace_name())?)
    }

    fn in_session(&self, keyspace: SharedKeyspace) -> Outcome<SharedKeyspace> {
        match self.session() {
            Some(name) => Ok(keyspace.session(name)?),
            None => Ok(keyspace),
        }
    }

    /// Opens the keyspace, and fails if it or its database is missing.
    pub(crate) fn open_to_read(&self) -> Outcome<Target> {
        let name = self.keyspace_name();
        let Location::Db(folder) = self.location()? else {
            return Ok(Target::Shared(self.open_shared()?));
        };
        let db = Config::new().path(&folder).read_only(true).open()?;
        let missing = || {
            let (folder, names) = (folder.display(), db.keyspace_names().join(", "));
            Failure::usage(format!("{folder} has no keyspace {name:?}, only {names}"))
        };
        Ok(Target::Local(
            db.existing_keyspace(name)?.ok_or_else(missing)?,
        ))
    }

    /// Creates a local database and its keyspace as needed.
    pub(crate) fn open_to_write(&self) -> Outcome<Target> {
        let place = self.place_to_write()?;
        match place.keyspace_to_write(self.keyspace_name())? {
            Target::Shared(keyspace) => Ok(Target::Shared(self.in_session(keyspace)?)),
            local => Ok(local),
        }
    }

    pub(crate) fn place_to_write(&self) -> Outcome<Place> {
        let Location::Db(folder) = self.location()? else {
            return Ok(Place::Cluster(self.connect()?));
        };
        let config = Config::new().path(folder);
        let config = match self.store() {
            Some(Store::Lsm) => config.store(StoreKind::Lsm),
            Some(Store::Sled) => config.store(StoreKind::Sled),
            None => config,
        };
        Ok(Place::Db(config.open().map_err(Failure::write)?))
    }
}

impl Place {
    pub(crate) fn keyspace_to_write(&self, name: &str) -> Outcome<Target> {
        Ok(match self {
            Self::Db(db) => Target::Local(db.keyspace(name).map_err(Failure::write)?),
            Self::Cluster(client) => Target::Shared(client.keyspace(name).map_err(Failure::write)?),
        })
    }
}

/// Whether a batch of a bulk copy is large enough to be written.
pub(crate) fn is_full(batch: &Batch) -> bool {
    batch.len() >= 10_000 || batch.size_bytes() >= 4 << 20
}

/// The two kinds of keyspace have the same calls, but no trait in common.
macro_rules! either {
    ($target:expr, $keyspace:ident => $call:expr) => {
        match $target {
            Target::Local($keyspace) => $call,
            Target::Shared($keyspace) => $call,
        }
    };
}

impl Target {
    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        either!(self, keyspace => keyspace.get(key))
    }

    pub(crate) fn insert(&self, key: &[u8], value: &[u8]) -> Result<()> {
        either!(self, keyspace => keyspace.insert(key, value))
    }

    pub(crate) fn remove(&self, key: &[u8]) -> Result<()> {
        either!(self, keyspace => keyspace.remove(key))
    }

    pub(crate) fn compare_and_swap(
        &self,
        key: &[u8],
        expected: Option<&[u8]>,
        new: &[u8],
    ) -> Result<Swap> {
        either!(self, keyspace => keyspace.compare_and_swap(key, expected, Some(new)))
    }

    pub(crate) fn scan(
        &self,
        range: KeyRange,
        reverse: bool,
    ) -> Box<dyn Iterator<Item = Result<Entry>> + '_> {
        either!(self, keyspace => match reverse {
            true => Box::new(keyspace.range(range).rev()),
            false => Box::new(keyspace.range(range)),
        })
    }

    pub(crate) fn scan_all(&self) -> impl Iterator<Item = Result<Entry>> {
        self.scan((Bound::Unbounded, Bound::Unbounded), false)
    }

    /// Saves what this credential has seen of a monotonic or causal keyspace, for its next command.
    pub(crate) fn save_context(&self) -> Outcome {
        match self {
            Self::Local(_) => Ok(()),
            Self::Shared(keyspace) => Ok(keyspace.flush()?),
        }
    }

    /// Makes one write, and saves the context that has it.
    pub(crate) fn write<T>(&self, write: impl FnOnce(&Self) -> Result<T>) -> Outcome<T> {
        let written = write(self).map_err(Failure::write)?;
        self.save_context().map_err(|Failure { message, .. }| {
            let message = format!("the write happened, but its context was not saved: {message}");
            Failure::new(Status::Unavailable, message)
        })?;
        Ok(written)
    }

    /// Writes a batch durably, but not atomically. Of equal keys, the last wins.
    pub(crate) fn load(&self, batch: Batch) -> Result<()> {
        match self {
            Self::Local(keyspace) => keyspace.apply_batch(batch),
            Self::Shared(keyspace) => keyspace.load(batch),
        }
    }
}
