//! Keyspaces of Rust values. Keys use an encoding that keeps their order; values use postcard.

mod decode;
mod encode;

use std::any::type_name;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Iter, Keyspace, Result, Swap, Transaction, Value};

/// A keyspace whose keys and values are Rust types.
///
/// Keys sort as a derived `Ord` sorts them: numbers by value, strings by bytes, tuples and structs
/// field by field. The types are not stored, so use the same ones each time. Types that need a
/// self-describing format, such as untagged enums and `serde_json::Value`, are refused on writing.
///
/// ```
/// # use quorate_engine as quorate;
/// # let db = quorate::Config::new().temporary(true).open()?;
/// let heights = db.keyspace("heights")?.typed::<(String, i32), f64>();
/// heights.insert(&("nile".into(), 100), &8.1)?;
/// heights.insert(&("nile".into(), -20), &7.5)?;
/// heights.insert(&("rhine".into(), 0), &3.0)?;
///
/// let years = heights.scan_prefix("nile").map(|row| row.map(|((_, year), _)| year));
/// assert_eq!(years.collect::<Result<Vec<_>, _>>()?, [-20, 100]);
/// # Ok::<(), quorate::Error>(())
/// ```
pub struct TypedKeyspace<K, V> {
    raw: Keyspace,
    types: PhantomData<fn() -> (K, V)>,
}

/// The keys and values of a [`TypedKeyspace`], as [`Iter`] gives bytes.
#[must_use = "an iterator reads nothing until it is used"]
pub struct TypedIter<K, V> {
    raw: Iter,
    types: PhantomData<fn() -> (K, V)>,
}

impl Keyspace {
    /// This keyspace, with keys of type `K` and values of type `V`.
    pub fn typed<K, V>(&self) -> TypedKeyspace<K, V> {
        TypedKeyspace {
            raw: self.clone(),
            types: PhantomData,
        }
    }
}

/// A call that takes a key `&Q` takes `&K`, or `&str` for a `String`, or `&[T]` for a `Vec<T>`.
impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedKeyspace<K, V> {
    /// The keyspace of bytes beneath, for `len`, `clear`, `flush` and the like.
    pub fn raw(&self) -> &Keyspace {
        &self.raw
    }

    /// The value of `key`.
    pub fn get<Q: ToOwned<Owned = K> + Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>> {
        decode_found(self.raw.get(encode_key(key)?)?)
    }

    /// Whether `key` has a value.
    pub fn contains_key<Q: ToOwned<Owned = K> + Serialize + ?Sized>(
        &self,
        key: &Q,
    ) -> Result<bool> {
        self.raw.contains_key(encode_key(key)?)
    }

    /// Sets `key` to `value`.
    pub fn insert<Q: ToOwned<Owned = K> + Serialize + ?Sized>(
        &self,
        key: &Q,
        value: &V,
    ) -> Result<()> {
        self.raw
            .insert(checked_key::<K>(key)?, checked_value(value)?)
    }

    /// Sets `key` to `value` for a while, as [`Keyspace::insert_with_ttl`] does.
    pub fn insert_with_ttl<Q>(&self, key: &Q, value: &V, time_to_live: Duration) -> Result<()>
    where
        Q: ToOwned<Owned = K> + Serialize + ?Sized,
    {
        (self.raw).insert_with_ttl(checked_key::<K>(key)?, checked_value(value)?, time_to_live)
    }

    /// Removes `key`, if it exists.
    pub fn remove<Q: ToOwned<Owned = K> + Serialize + ?Sized>(&self, key: &Q) -> Result<()> {
        self.raw.remove(encode_key(key)?)
    }

    /// Replaces the value of `key` as [`Keyspace::update_and_fetch`] does.
    pub fn update_and_fetch<Q: ToOwned<Owned = K> + Serialize + ?Sized>(
        &self,
        key: &Q,
        mut update: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<V>> {
        let key = checked_key::<K>(key)?;
        let mut old = self.raw.get(&key)?;
        loop {
            let new = update(decode_found(old.clone())?);
            let bytes = new.as_ref().map(checked_value).transpose()?;
            match self
                .raw
                .compare_and_swap(&key, old.as_deref(), bytes.as_deref())?
            {
                Swap::Done => return Ok(new),
                Swap::Mismatch { current } => old = current,
            }
        }
    }

    /// All keys and values.
    pub fn iter(&self) -> TypedIter<K, V> {
        TypedIter::new(self.raw.iter())
    }

    /// The keys within `range`, with their values.
    pub fn range(&self, range: impl RangeBounds<K>) -> TypedIter<K, V> {
        self.scan(encode_range(range), |bounds| self.raw.range(bounds))
    }

    /// The least key, with its value.
    pub fn first(&self) -> Result<Option<(K, V)>> {
        self.iter().next().transpose()
    }

    /// The greatest key, with its value.
    pub fn last(&self) -> Result<Option<(K, V)>> {
        self.iter().next_back().transpose()
    }

    /// [`get`](Self::get), within a transaction.
    pub fn get_in<Q>(&self, transaction: &mut Transaction, key: &Q) -> Result<Option<V>>
    where
        Q: ToOwned<Owned = K> + Serialize + ?Sized,
    {
        decode_found(transaction.get(&self.raw, encode_key(key)?)?)
    }

    /// [`range`](Self::range), within a transaction.
    pub fn range_in(
        &self,
        transaction: &mut Transaction,
        range: impl RangeBounds<K>,
    ) -> TypedIter<K, V> {
        self.scan(encode_range(range), |bounds| {
            transaction.range(&self.raw, bounds)
        })
    }

    /// [`insert`](Self::insert), within a transaction.
    pub fn insert_in<Q>(&self, transaction: &mut Transaction, key: &Q, value: &V) -> Result<()>
    where
        Q: ToOwned<Owned = K> + Serialize + ?Sized,
    {
        transaction.insert(&self.raw, checked_key::<K>(key)?, checked_value(value)?)
    }

    /// [`remove`](Self::remove), within a transaction.
    pub fn remove_in<Q>(&self, transaction: &mut Transaction, key: &Q) -> Result<()>
    where
        Q: ToOwned<Owned = K> + Serialize + ?Sized,
    {
        transaction.remove(&self.raw, encode_key(key)?)
    }
}

impl<K, V> TypedKeyspace<K, V> {
    fn scan<T>(&self, encoded: Result<T>, scan: impl FnOnce(T) -> Iter) -> TypedIter<K, V> {
        TypedIter::new(encoded.map_or_else(|error| self.raw.iter().or_error(Err(error)), scan))
    }
}

impl<V> TypedKeyspace<String, V> {
    /// The keys that start with `prefix`, with their values.
    pub fn scan_prefix(&self, prefix: &str) -> TypedIter<String, V> {
        // Without its terminator, a string's encoding is a prefix of those of its extensions.
        self.scan(encode_key(prefix), |bytes| {
            self.raw.scan_prefix(&bytes[..bytes.len() - 1])
        })
    }
}

macro_rules! tuple_prefixes {
    ($(($($rest:ident),+))*) => {$(
        impl<A, $($rest,)+ V> TypedKeyspace<(A, $($rest),+), V> {
            /// The keys whose first field is `first`, with their values.
            pub fn scan_prefix<Q>(&self, first: &Q) -> TypedIter<(A, $($rest),+), V>
            where
                Q: ToOwned<Owned = A> + Serialize + ?Sized,
            {
                self.scan(encode_key(first), |bytes| self.raw.scan_prefix(bytes))
            }
        }
    )*};
}

tuple_prefixes!((B)(B, C)(B, C, D));

impl<K, V> Clone for TypedKeyspace<K, V> {
    fn clone(&self) -> Self {
        self.raw.typed()
    }
}

impl<K, V> fmt::Debug for TypedKeyspace<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_tuple("TypedKeyspace")
            .field(&self.raw.name())
            .finish()
    }
}

impl<K, V> TypedIter<K, V> {
    fn new(raw: Iter) -> Self {
        let types = PhantomData;
        Self { raw, types }
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned> Iterator for TypedIter<K, V> {
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.raw.next()?.and_then(decode_row))
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned> DoubleEndedIterator for TypedIter<K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        Some(self.raw.next_back()?.and_then(decode_row))
    }
}

impl<K, V> fmt::Debug for TypedIter<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("TypedIter").finish_non_exhaustive()
    }
}

fn unstorable<T: ?Sized>(cause: impl fmt::Display) -> Error {
    Error::invalid(format!(
        "this {} cannot be stored: {cause}",
        type_name::<T>()
    ))
}

fn mistyped<T>(what: &str, cause: impl fmt::Display) -> Error {
    Error::invalid(format!(
        "a stored {what} is no {}: {cause}",
        type_name::<T>()
    ))
}

fn encode_key<Q: Serialize + ?Sized>(key: &Q) -> Result<Vec<u8>> {
    encode::encode(key).map_err(unstorable::<Q>)
}

fn encode_range<K: Serialize>(range: impl RangeBounds<K>) -> Result<impl RangeBounds<Vec<u8>>> {
    let encode = |bound: Bound<&K>| match bound {
        Bound::Included(key) => encode_key(key).map(Bound::Included),
        Bound::Excluded(key) => encode_key(key).map(Bound::Excluded),
        Bound::Unbounded => Ok(Bound::Unbounded),
    };
    Ok((encode(range.start_bound())?, encode(range.end_bound())?))
}

// Some types encode well and never decode, so what is written is first read back.
fn checked_key<K: DeserializeOwned>(key: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    let bytes = encode_key(key)?;
    decode::decode::<K>(&bytes).map_err(unstorable::<K>)?;
    Ok(bytes)
}

fn checked_value<V: Serialize + DeserializeOwned>(value: &V) -> Result<Vec<u8>> {
    let bytes = postcard::to_stdvec(value).map_err(unstorable::<V>)?;
    let unreadable = |_| unstorable::<V>("its encoding cannot be read back");
    decode_value::<V>(&bytes).map_err(unreadable)?;
    Ok(bytes)
}

fn decode_value<V: DeserializeOwned>(bytes: &[u8]) -> Result<V> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(mistyped::<V>("value", "it is too long")),
        Err(cause) => Err(mistyped::<V>("value", cause)),
    }
}

fn decode_found<V: DeserializeOwned>(found: Option<Value>) -> Result<Option<V>> {
    found.map(|bytes| decode_value(&bytes)).transpose()
}

fn decode_row<K: DeserializeOwned, V: DeserializeOwned>(
    (key, value): (Value, Value),
) -> Result<(K, V)> {
    let key = decode::decode(&key).map_err(|cause| mistyped::<K>("key", cause))?;
    Ok((key, decode_value(&value)?))
}
