//! What all clones of a client share: its thread, its sockets, and each keyspace's state.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind, Result};

use super::backend::Backend;
use super::credential_file::CredentialFile;
use crate::folder::ClientFile;
use crate::net::{Dialer, LocalNode, Runtime, random_seed};
use quorate_protocol::catalog::KeyspaceEntry;
use quorate_protocol::ids::KeyspaceId;
use quorate_protocol::runtime::Link;
use quorate_protocol::secrecy::Keyring;

const FILE_POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How long a client that is dropped tries to save its sessions.
const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping it saves the sessions, stops the thread, and stores the newest catalog.
pub(super) struct SharedState {
    pub(super) runtime: Runtime,
    pub(super) link: Link,
    pub(super) keyring: Keyring,
    dialer: Arc<Dialer>,
    file: Arc<Mutex<CredentialFile>>,
    /// One for each keyspace, so that opening it twice gives the same session and caches.
    backends: Mutex<BTreeMap<KeyspaceId, Arc<Backend>>>,
}

impl SharedState {
    pub(super) fn start(path: &Path, local: Option<(LocalNode, &Link)>) -> Result<Self> {
        let ClientFile {
            credential,
            catalog,
            redirects,
        } = ClientFile::read(path)?;
        if let Some((_, node_link)) = &local
            && node_link.catalog().cluster != catalog.cluster
        {
            let message = format!("{} is the credential of another cluster", path.display());
            return Err(Error::new(ErrorKind::NotPermitted, message));
        }
        let file = Arc::new(Mutex::new(CredentialFile::new(path, catalog.epoch)?));
        let runtime = Runtime::start("quorate-client")?;
        let local_node = local.map(|(node, _)| node);
        let local_id = local_node.as_ref().map(LocalNode::id);
        let dialer = Dialer::new(runtime.handle().clone(), &credential, redirects, local_node)?;
        let link = Link::new(
            dialer.clone(),
            credential,
            catalog,
            local_id,
            random_seed()?,
        );
        let (polled, poller, renewer) = (Arc::clone(&file), link.clone(), Arc::clone(&dialer));
        link.spawn(async move {
            loop {
                poller.sleep(FILE_POLL_INTERVAL).await;
                polled.lock().store_catalog(&poller);
                polled.lock().take_renewal(&poller, &renewer);
            }
        });
        let backends = Mutex::default();
        Ok(Self {
            runtime,
            link,
            keyring: Keyring::default(),
            dialer,
            file,
            backends,
        })
    }

    pub(super) fn backend(&self, entry: &KeyspaceEntry) -> Arc<Backend> {
        let mut backends = self.backends.lock();
        if let Some(backend) = backends.get(&entry.id) {
            return Arc::clone(backend);
        }
        let backend = Arc::new(Backend::open(
            entry,
            self.link.clone(),
            self.keyring.clone(),
        ));
        let catalog = self.link.catalog();
        // Forgets the keyspaces that have been dropped.
        backends.retain(|id, _| catalog.keyspaces.contains_key(id));
        backends.insert(entry.id, Arc::clone(&backend));
        backend
    }
}

impl Drop for SharedState {
    fn drop(&mut self) {
        let backends = std::mem::take(self.backends.get_mut());
        let dialer = Arc::clone(&self.dialer);
        self.runtime.stop_after(async move {
            let flushes = backends
                .values()
                .map(|backend| Arc::new(backend.with_timeout(FINAL_FLUSH_TIMEOUT)).flush());
            for error in join_all(flushes).await.into_iter().filter_map(Result::err) {
                tracing::warn!("could not save the client's session: {error}");
            }
            dialer.drain().await;
        });
        self.file.lock().store_catalog(&self.link);
    }
}
