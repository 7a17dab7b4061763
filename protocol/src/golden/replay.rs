//! Sends a node the requests that a release's client made, and holds its replies and its tables to
//! those of that release's node. This pins the keys and digests that a server puts together itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{Config, Result};
use zeroize::Zeroizing;

use super::{Cluster, Frozen};
use crate::node::{Core, Setup, open_servers};
use crate::runtime::{Caller, Clock, Envelope, Output, Service, ShareFiles, Table, Ticket};

/// Each of `requests` is the label of an encoded request about `keyspace`, which a new node gets in
/// turn. To freeze another, call [`Frozen::load`] with its label first.
pub(crate) fn replay(frozen: &mut Frozen, service: Service, keyspace: &str, requests: &[&str]) {
    let cluster = Cluster::load();
    let db = Config::new().temporary(true).open().unwrap();
    let setup = Setup {
        id: Cluster::NODE,
        credential: Arc::new(cluster.node.clone()),
        first_catalog: Arc::new(cluster.catalog.clone()),
        tolerance: None,
        disk: db.keyspace("tables").unwrap(),
        shares: Box::new(Folder::default()),
        seed: [0; 32],
        open_servers: Box::new(open_servers),
    };
    let clock = Clock {
        now: Cluster::NOW,
        uptime: Duration::ZERO,
    };
    let mut core = Core::open(setup, clock).unwrap();
    let caller = Arc::new(Caller::from(&cluster.client));
    let mut tables = vec![Vec::new(); 16];
    for (label, request) in requests.iter().zip(1..) {
        let ticket = Ticket {
            connection: 1,
            request,
        };
        let envelope = Envelope {
            service,
            epoch: cluster.catalog.epoch,
            keyspace_epoch: cluster.keyspace(keyspace).changed,
            body: frozen.get(label),
        };
        core.handle(clock, &caller, ticket, envelope);
        let reply = core.commit().into_iter().find_map(|output| match output {
            Output::Reply(to, reply) if to == ticket => Some(reply),
            _ => None,
        });
        let reply = reply.expect(label).expect(label);
        frozen.same(&format!("{label}, its reply"), &reply);

        let storage = &core.step().storage;
        for (number, before) in (0..).zip(&mut tables) {
            let rows = storage.scan_prefix(Table::new(service, number), &[]);
            let rows: Vec<(Bytes, Bytes)> = rows.map(Result::unwrap).collect();
            if rows != *before {
                frozen.same(&format!("{label}, table {number} after it"), &rows);
                *before = rows;
            }
        }
    }
}

/// Share files in memory.
#[derive(Default)]
pub(crate) struct Folder(pub(crate) BTreeMap<String, Vec<u8>>);

impl ShareFiles for Folder {
    fn read(&self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.0.get(name).cloned().map(Zeroizing::new))
    }

    fn write(&mut self, name: &str, contents: &[u8]) -> Result<()> {
        self.0.insert(name.to_owned(), contents.to_vec());
        Ok(())
    }

    fn erase(&mut self, name: &str) -> Result<()> {
        self.0.remove(name);
        Ok(())
    }

    fn names(&self) -> Result<Vec<String>> {
        Ok(self.0.keys().cloned().collect())
    }
}
