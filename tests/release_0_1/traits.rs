//! The traits that each type implements. To compile is to pass.

use std::borrow::Borrow;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::iter::FusedIterator;
use std::ops::Deref;
use std::str::FromStr;

use quorate::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

macro_rules! implement {
    ([$($bounds:tt)*] for $($kind:ty),* $(,)?) => {
        const _: () = {
            const fn check<T: $($bounds)*>() {}
            $(check::<$kind>();)*
        };
    };
}

type Row = Result<(Value, Value)>;
type Typed = TypedKeyspace<String, u64>;
type TypedRows = TypedIter<String, u64>;

implement!([Clone + Debug + Send + Sync + Unpin + 'static] for
    Batch, Config, Db, Durability, Error, ErrorKind, Event, Keyspace, Loss, Report, Snapshot, Stats,
    StoreKind, Swap, Typed, Value,
    AbortReason, Admin, CertificateRequest, CheckedPolicy, Client, ClusterConfig, Concern,
    Consistency, Equivocation, Grant, Health, KeyspaceStatus, Layout, MemberStatus, Node, NodeConfig,
    Policy, ReadMode, Rebuild, Recovered, RekeyProgress, Rekeyed, Replacement, Right, SharedKeyspace,
    Spread, Status, SubmissionId, TransactionHandle, TransactionStatus,
);
implement!([Send + Unpin + 'static] for
    Iter, Transaction, TypedRows, Watcher,
    Issuer, SharedIter, SharedTransaction, SharedWatcher, VotingTransaction,
);
implement!([Sync] for Transaction, Watcher, Issuer, SharedIter, SharedWatcher, VotingTransaction);
implement!([Debug] for Iter, Transaction, TypedRows, Watcher, Issuer);
implement!([Copy] for
    Durability, ErrorKind, StoreKind,
    AbortReason, CheckedPolicy, Consistency, Health, Layout, ReadMode, Rebuild, Recovered, Right,
    Spread, SubmissionId, TransactionStatus,
);
implement!([Default] for
    Batch, Config, Durability, Report, StoreKind, Value,
    ClusterConfig, Consistency, Layout, Policy, Recovered, RekeyProgress, Replacement, Spread,
);
implement!([Eq] for
    Durability, ErrorKind, Event, StoreKind, Swap, Value,
    AbortReason, CheckedPolicy, Concern, Consistency, Equivocation, Grant, Health, Layout, Policy,
    ReadMode, Rebuild, Right, Spread, SubmissionId, TransactionStatus,
);
implement!([Ord] for Value, Grant, Health, Right, SubmissionId);
implement!([Hash] for ErrorKind, Value, Consistency, Layout, Right, Spread, SubmissionId);
implement!([Display] for
    Loss, StoreKind,
    CheckedPolicy, Consistency, Equivocation, Grant, Layout, RekeyProgress, Rekeyed, Right, Spread,
    SubmissionId,
);
implement!([std::error::Error] for Error, AbortReason);
implement!([FromStr<Err = Error>] for StoreKind, Consistency, Grant, Layout, Spread, SubmissionId);
implement!([Serialize] for Concern, Health, KeyspaceStatus, MemberStatus, Status);
implement!([Serialize + DeserializeOwned] for
    AbortReason, CheckedPolicy, Consistency, Grant, Layout, Policy, Right, Spread, SubmissionId,
);

implement!([Deref<Target = Keyspace>] for Db);
implement!([Deref<Target = [u8]> + AsRef<[u8]> + Borrow<[u8]> + Into<Vec<u8>>] for Value);
implement!([PartialEq<str> + PartialEq<[u8]> + PartialEq<Vec<u8>> + PartialEq<[u8; 2]>] for Value);
implement!([Into<Value>] for &[u8], &[u8; 3], Vec<u8>, &str, String);
implement!([IntoIterator<Item = Row, IntoIter = Iter>] for &Keyspace);
implement!([DoubleEndedIterator<Item = Row>] for Iter, SharedIter);
implement!([FusedIterator] for Iter);
implement!([DoubleEndedIterator<Item = Result<(String, u64)>>] for TypedRows);
implement!([Iterator<Item = Result<Event>>] for Watcher, SharedWatcher);

/// A typed keyspace has these whatever it holds.
fn whatever_it_holds<K, V>(keyspace: &TypedKeyspace<K, V>, rows: &TypedIter<K, V>) {
    fn check(_: &(impl Clone + Debug + Send + Sync), _: &(impl Debug + Send)) {}
    check(keyspace, rows);
}

/// `Result` is the standard one, with a default error.
fn results(plain: Result<u8>, other: Result<u8, String>) {
    let _: (
        std::result::Result<u8, Error>,
        std::result::Result<u8, String>,
    ) = (plain, other);
}
