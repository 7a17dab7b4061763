//! One handle for every protocol that stores values, so that a test can run on each.

use std::time::Duration;

use bytes::Bytes;
use quorate::Result;
use quorate_protocol::ids::KeyspaceId;
use quorate_protocol::policy::{Consistency, Layout, Policy, Spread};
use quorate_protocol::runtime::Link;
use quorate_protocol::secrecy::{Keyring, Rekeyed, rekey};
use quorate_protocol::{causal, quorum, voting};
use quorate_simulator::{Client, Cluster};

use crate::support::{NAME, administrator, bytes};

/// A policy of each kind, for five nodes, all with a threshold of 3.
pub(crate) fn secret_policies() -> Vec<Policy> {
    let dispersed = Policy::quorum().layout(Layout::Dispersed(3));
    vec![
        Policy::quorum().secret(3),
        Policy::quorum().layout(Layout::Fragments(3)).secret(3),
        dispersed.clone(),
        dispersed.spread(Spread::Direct),
        Policy::quorum().faulty(1).secret(3),
        Policy::quorum().secret(3).write_secret(1),
        Policy::voting().secret(3),
        Policy::causal().faulty(1).secret(3),
    ]
}

#[derive(Clone)]
enum Protocol {
    Quorum(quorum::Handle),
    Voting(voting::Handle),
    Causal(causal::Handle),
}

#[derive(Clone)]
pub(crate) struct Values {
    pub(crate) link: Link,
    pub(crate) keyspace: KeyspaceId,
    keyring: Keyring,
    protocol: Protocol,
}

macro_rules! on_handle {
    ($values:expr, $handle:ident => $call:expr) => {
        match &$values.protocol {
            Protocol::Quorum($handle) => $call,
            Protocol::Voting($handle) => $call,
            Protocol::Causal($handle) => $call,
        }
    };
}

impl Values {
    pub(crate) fn of(cluster: &Cluster, client: &Client) -> Self {
        let (link, keyspace, keyring) =
            (client.link.clone(), cluster.keyspace(NAME), Keyring::new());
        let (own, keys) = (link.clone(), keyring.clone());
        let protocol = match cluster.catalog().keyspaces[&keyspace].policy.consistency() {
            Consistency::Quorum => Protocol::Quorum(quorum::Handle::new(own, keyspace, keys)),
            Consistency::Voting => Protocol::Voting(voting::Handle::new(own, keyspace, keys)),
            _ => Protocol::Causal(causal::Handle::new(own, keyspace, keys)),
        };
        Self {
            link,
            keyspace,
            keyring,
            protocol,
        }
    }

    /// The values as a new administrator's process sees them. It has no key yet.
    pub(crate) fn fresh(cluster: &mut Cluster) -> Self {
        let client = administrator(cluster);
        Self::of(cluster, &client)
    }

    pub(crate) async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        on_handle!(self, handle => handle.get(bytes(key)).await)
    }

    pub(crate) async fn put(&self, key: &str, value: &str) -> Result<()> {
        on_handle!(self, handle => handle.put(bytes(key), Some(bytes(value))).await)
    }

    pub(crate) async fn remove(&self, key: &str) -> Result<()> {
        on_handle!(self, handle => handle.put(bytes(key), None).await)
    }

    pub(crate) async fn rekey(&self) -> Result<Rekeyed> {
        on_handle!(self, handle => rekey(&self.link, &self.keyring, self.keyspace, handle, |_| {}).await)
    }
}

/// Writes a few values, and lets them spread.
pub(crate) fn fill(cluster: &mut Cluster, count: usize) {
    let values = Values::fresh(cluster);
    for number in 0..count {
        let (key, value) = (format!("k{number}"), format!("marked secret {number}"));
        cluster.run(values.put(&key, &value)).unwrap();
    }
    cluster.run_for(Duration::from_millis(500));
}

/// Asserts that a client without the key can read what [`fill`] wrote.
#[track_caller]
pub(crate) fn assert_filled(cluster: &mut Cluster, count: usize) {
    let values = Values::fresh(cluster);
    for number in 0..count {
        let value = cluster.run(values.get(&format!("k{number}"))).unwrap();
        assert_eq!(value, Some(bytes(format!("marked secret {number}"))));
    }
}
