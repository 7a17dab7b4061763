//! The cluster in which the specimens are signed: four nodes and an administrator, as the first
//! release made them. Their keys guard nothing.

use bytes::Bytes;

use super::Frozen;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::identity::{Authority, Credential, DAY, Root, SecretKey, Terms};
use crate::ids::{NodeId, Time};

pub(crate) struct Cluster {
    pub(crate) authority: Authority,
    pub(crate) root: Root,
    /// Has every right.
    pub(crate) client: Credential,
    /// The credential of [`Self::NODE`].
    pub(crate) node: Credential,
    pub(crate) catalog: Catalog,
}

impl Cluster {
    pub(crate) const NODE: NodeId = NodeId(1);
    pub(crate) const NOW: Time = Time(1_790_000_000_000_000);

    pub(crate) fn load() -> Self {
        let mut frozen = Frozen::open("cluster");
        let (root, key): (Bytes, Vec<u8>) = frozen.get("root and its key");
        let root = Root::from_der(&root).unwrap();
        let key = SecretKey::from_pkcs8(&key).unwrap();
        let authority = Authority::from_root(root.clone(), key).unwrap();

        let mut credential = |terms: Terms| {
            let (chain, key): (_, Vec<u8>) = frozen.get(&format!("credential of {}", terms.name));
            let key = SecretKey::from_pkcs8(&key).unwrap();
            let credential = Credential::new(root.clone(), chain, key).unwrap();
            assert_eq!(Terms::of(&credential.principal), terms);
            credential
        };
        let ends = Self::NOW + DAY * 365;
        let client = credential(Terms::administrator("admin", ends));
        let [node, ..] = ["n1", "n2", "n3", "n4"].map(|name| credential(Terms::node(name, ends)));
        let catalog = frozen.get("catalog");
        Self {
            authority,
            root,
            client,
            node,
            catalog,
        }
    }

    /// `quorum`, `counter` and `causal` tolerate a Byzantine node, so everything in them is signed.
    /// `voting` has the default policy, and `secret` has yet to be dealt a key.
    pub(crate) fn keyspace(&self, name: &str) -> &KeyspaceEntry {
        self.catalog.keyspace_named(name).unwrap()
    }
}
