//! What a protocol's client half uses to seal and open values, whether or not they are secret.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind, Result};
use rand::SeedableRng;

use super::key::{ReadingKey, Scope, WritingKey};
use super::shamir::Secret;
use super::share::Half;
use crate::catalog::{KeyspaceEntry, RetiredKey};
use crate::ids::{Digest, KeyEpoch};
use crate::runtime::Random;

/// The keys of one keyspace at one key epoch. Cheap to clone. The default passes values through.
#[derive(Clone, Default)]
pub struct Cipher(Option<Arc<CipherKeys>>);

struct CipherKeys {
    name: String,
    scope: Scope,
    epoch: KeyEpoch,
    /// By epoch: the current key and the retired ones, or none in a write-only client.
    reading: BTreeMap<KeyEpoch, ReadingKey>,
    writing: Option<WritingKey>,
    random: Mutex<Random>,
}

impl Cipher {
    /// From one half of the entry's current key.
    pub(super) fn new(
        cluster: Digest,
        entry: &KeyspaceEntry,
        (half, secret): (Half, Secret),
        mut random: Random,
    ) -> Result<Self> {
        let (keyspace, epoch) = (entry.id, entry.keys.epoch());
        let scope = Scope { cluster, keyspace };
        let (mut reading, mut writing) = (BTreeMap::new(), None);
        match half {
            Half::Reading => {
                let key = ReadingKey(secret);
                for retired in entry.keys.retired() {
                    let old = key.unwrap_retired(scope, retired);
                    reading.insert(retired.epoch, old.ok_or_else(|| badly_dealt(entry))?);
                }
                reading.insert(epoch, key);
            }
            Half::Writing => {
                let key = WritingKey::new(&secret, &mut random);
                writing = Some(key.ok_or_else(|| badly_dealt(entry))?);
            }
        }
        Ok(Self(Some(Arc::new(CipherKeys {
            name: entry.name.clone(),
            scope,
            epoch,
            reading,
            writing,
            random: Mutex::new(random),
        }))))
    }

    /// The epoch that [`seal`](Self::seal) uses; 0 if the keyspace is not secret.
    pub fn epoch(&self) -> KeyEpoch {
        self.0.as_ref().map_or(KeyEpoch(0), |keys| keys.epoch)
    }

    /// False if it has only the half that encrypts.
    pub fn can_open(&self) -> bool {
        self.0.as_ref().is_none_or(|keys| !keys.reading.is_empty())
    }

    /// Whether it can open what was sealed under `epoch`.
    pub fn has_key(&self, epoch: KeyEpoch) -> bool {
        self.0
            .as_ref()
            .is_none_or(|keys| keys.reading.contains_key(&epoch))
    }

    /// Encrypts a value for its key. No two calls give the same bytes.
    pub fn seal(&self, key: &[u8], value: Bytes) -> Bytes {
        let Some(keys) = &self.0 else { return value };
        let place = keys.scope.place_of_value(keys.epoch, key);
        // A generator of its own, so that the lock is not held over a long value.
        let random = &mut Random::from_rng(&mut *keys.random.lock());
        match &keys.writing {
            Some(writing) => writing.seal(place, &value, random),
            None => keys.reading[&keys.epoch].seal(place, &value, random),
        }
    }

    /// Decrypts what was sealed for `key` under `epoch`.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Damaged`] if it was altered or moved, and [`ErrorKind::Unavailable`] if this
    /// cipher lacks that epoch's key, so that the caller should look again.
    pub fn open(&self, key: &[u8], epoch: KeyEpoch, sealed: Bytes) -> Result<Bytes> {
        let Some(keys) = &self.0 else {
            return Ok(sealed);
        };
        let name = &keys.name;
        if keys.reading.is_empty() {
            let message = format!("this client holds only the key that writes keyspace {name}");
            return Err(Error::new(ErrorKind::NotPermitted, message));
        }
        let reading = keys.reading.get(&epoch).ok_or_else(|| {
            let message = format!(
                "a value of keyspace {name} is under key {epoch}, and this client has key {}",
                keys.epoch
            );
            Error::new(ErrorKind::Unavailable, message)
        })?;
        let value = reading.open(keys.scope.place_of_value(epoch, key), &sealed);
        value.map(Bytes::from).ok_or_else(|| {
            let key = key[..key.len().min(64)].escape_ascii();
            let message = format!(
                "the value of \"{key}\" in keyspace {name} does not decrypt: it was altered, or \
                 written for another key; write it again or delete it"
            );
            Error::new(ErrorKind::Damaged, message)
        })
    }

    /// Every key that this holds, encrypted under their successor.
    pub(super) fn retire(&self, successor: &ReadingKey, random: &mut Random) -> Vec<RetiredKey> {
        let Some(keys) = &self.0 else { return vec![] };
        let wrap = |(&epoch, key)| successor.wrap_retired(keys.scope, (epoch, key), random);
        keys.reading.iter().map(wrap).collect()
    }

    /// A copy without the keys that the catalog has forgotten.
    pub(super) fn pruned(&self, entry: &KeyspaceEntry) -> Self {
        let Some(keys) = &self.0 else {
            return Self(None);
        };
        let retired = entry.keys.retired().iter().map(|key| key.epoch);
        let oldest = retired.min().unwrap_or(entry.keys.epoch());
        Self(Some(Arc::new(CipherKeys {
            name: keys.name.clone(),
            reading: keys.reading.clone().split_off(&oldest),
            writing: keys.writing.clone(),
            random: Mutex::new(Random::from_rng(&mut *keys.random.lock())),
            ..**keys
        })))
    }
}

impl fmt::Debug for Cipher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Cipher of key {}", self.epoch())
    }
}

/// The error for shares that match their commitment, which means that the dealer was at fault.
pub(super) fn badly_dealt(entry: &KeyspaceEntry) -> Error {
    let name = &entry.name;
    let message = format!("the shares of keyspace {name} are as dealt, but make no usable key");
    Error::new(ErrorKind::Damaged, message)
}
