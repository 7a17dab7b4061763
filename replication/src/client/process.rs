//! What all clones of a client share: its thread, its sockets, and each keyspace's state.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use quorate_engine::{Error, ErrorKind, Result};

use super::backend::{self, Backend};
use crate::folder::ClientFile;
use crate::net::{Dialer, Home, Runtime, random_seed};
use quorate_protocol::catalog::KeyspaceEntry;
use quorate_protocol::ids::{Epoch, KeyspaceId};
use quorate_protocol::runtime::Link;
use quorate_protocol::secrecy::Keyring;

const FILE_POLL: Duration = Duration::from_secs(2);
/// How long a client that is dropped tries to save its sessions.
const LAST_FLUSH: Duration = Duration::from_secs(2);

pub(super) struct Process {
    pub runtime: Runtime,
    pub link: Link,
    pub keyring: Keyring,
    dialer: Arc<Dialer>,
    file: Arc<Mutex<CredentialFile>>,
    backends: Mutex<BTreeMap<KeyspaceId, Arc<dyn Backend>>>,
}

impl Process {
    pub fn start(path: &Path, home: Option<(Home, &Link)>) -> Result<Self> {
        let ClientFile {
            credential,
            catalog,
            redirects,
        } = ClientFile::read(path)?;
        let (home, known) = home.map(|(home, link)| (home, link.catalog())).unzip();
        if known
            .as_ref()
            .is_some_and(|known| known.cluster != catalog.cluster)
        {
            let message = format!("{} is the credential of another cluster", path.display());
            return Err(Error::new(ErrorKind::NotPermitted, message));
        }
        let file = Arc::new(Mutex::new(CredentialFile {
            path: std::path::absolute(path).map_err(|error| Error::io("find", path, error))?,
            epoch: catalog.epoch,
        }));
        let runtime = Runtime::start("quorate-client")?;
        let home_node = home.as_ref().map(Home::node);
        let dialer = Dialer::new(runtime.handle().clone(), &credential, redirects, home)?;
        let link = Link::new(
            dialer.clone(),
            credential,
            catalog,
            home_node,
            random_seed()?,
        );
        let (polled, poller, renewer) = (Arc::clone(&file), link.clone(), Arc::clone(&dialer));
        link.spawn(async move {
            loop {
                poller.sleep(FILE_POLL).await;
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

    pub fn backend(&self, entry: &KeyspaceEntry) -> Arc<dyn Backend> {
        let mut backends = self.backends.lock();
        if let Some(backend) = backends.get(&entry.id) {
            return Arc::clone(backend);
        }
        let backend = backend::open(self, entry);
        let catalog = self.link.catalog();
        backends.retain(|id, _| catalog.keyspaces.contains_key(id));
        backends.insert(entry.id, Arc::clone(&backend));
        backend
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let backends = std::mem::take(self.backends.get_mut());
        let dialer = Arc::clone(&self.dialer);
        self.runtime.stop_after(async move {
            let flushes = backends
                .values()
                .map(|backend| backend.with_timeout(LAST_FLUSH).flush());
            for error in join_all(flushes).await.into_iter().filter_map(Result::err) {
                tracing::warn!("could not save the client's session: {error}");
            }
            dialer.linger().await;
        });
        self.file.lock().store_catalog(&self.link);
    }
}

/// Kept in step with the client. That is a convenience: the file may be read-only, or gone.
struct CredentialFile {
    path: PathBuf,
    epoch: Epoch,
}

impl CredentialFile {
    fn store_catalog(&mut self, link: &Link) {
        let catalog = link.catalog();
        if catalog.epoch > self.epoch {
            self.epoch = catalog.epoch;
            if let Err(error) = ClientFile::remember(&self.path, &catalog) {
                tracing::debug!("could not store the newest catalog: {error}");
            }
        }
    }

    fn take_renewal(&self, link: &Link, dialer: &Dialer) {
        let current = link.credential();
        if let Ok(ClientFile { credential, .. }) = ClientFile::read(&self.path)
            && credential.principal.key == current.principal.key
            && credential.chain != current.chain
            && dialer.renew(&credential).is_ok()
        {
            link.renew(credential);
        }
    }
}
