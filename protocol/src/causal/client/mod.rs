//! The client's half: a session, which remembers what it has seen and accepts nothing older.

mod canvass;
mod fold;
mod read;
mod rekey;
mod resume;
mod tally;
mod time;
mod write;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, join_all, select};
use futures_util::lock::{Mutex as Turn, MutexGuard};
use parking_lot::Mutex;
use quorate_engine::{ErrorKind, Result};

pub use resume::Rebuild;

use super::{Context, Equivocation};
use crate::identity::{Right, check_name};
use crate::ids::KeyspaceId;
use crate::runtime::{Link, Operation, Page, Span};
use crate::secrecy::Keyring;

const DEFAULT_SESSION: &str = "default";

/// One session on one keyspace. Clones share its context. The first call resumes the context that
/// the credential last saved under the session's name.
#[derive(Clone)]
pub struct Handle {
    link: Link,
    session: Arc<Session>,
    /// This session, and all that were opened from it or from one another.
    family: Arc<Mutex<BTreeMap<String, Arc<Session>>>>,
}

struct Session {
    keyspace: KeyspaceId,
    name: String,
    keyring: Keyring,
    state: Mutex<State>,
    queue: Mutex<write::Queue>,
    /// Held while the context is loaded or saved.
    storing: Turn<()>,
    folding: Turn<()>,
}

#[derive(Default)]
struct State {
    context: Context,
    stored: resume::Stored,
    folds: fold::Folds,
    time: time::SessionTime,
    /// By writer and key.
    equivocations: BTreeMap<(String, Bytes), Equivocation>,
}

impl Session {
    fn new(keyspace: KeyspaceId, keyring: Keyring, name: &str) -> Arc<Self> {
        Arc::new(Self {
            keyspace,
            name: name.to_owned(),
            keyring,
            state: Mutex::default(),
            queue: Mutex::default(),
            storing: Turn::new(()),
            folding: Turn::new(()),
        })
    }
}

impl Handle {
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        let session = Session::new(keyspace, keyring, DEFAULT_SESSION);
        let family = BTreeMap::from([(session.name.clone(), Arc::clone(&session))]);
        Self {
            link,
            session,
            family: Arc::new(Mutex::new(family)),
        }
    }

    /// Another session of the same credential, with a context of its own.
    pub fn session(&self, name: &str) -> Result<Self> {
        check_name("session", name)?;
        let new = || Session::new(self.session.keyspace, self.session.keyring.clone(), name);
        let mut family = self.family.lock();
        let session = Arc::clone(family.entry(name.to_owned()).or_insert_with(new));
        Ok(Self {
            session,
            ..self.clone()
        })
    }

    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            link: self.link.with_timeout(timeout),
            session: Arc::clone(&self.session),
            family: Arc::clone(&self.family),
        }
    }

    pub async fn save_all_contexts(&self) -> Result<()> {
        let names: Vec<String> = self.family.lock().keys().cloned().collect();
        let save = async |name: String| self.session(&name)?.save_context().await;
        let outcomes = join_all(names.into_iter().map(save)).await;
        outcomes.into_iter().collect()
    }

    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        let span = Span {
            start: Bound::Included(key.clone()),
            end: Bound::Included(key),
            reverse: false,
        };
        let mut page = self.open_page(span, 1, false).await?;
        Ok(page.rows.pop().map(|(_, value)| value))
    }

    /// The rows are as if read one after another, in the span's direction.
    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        self.open_page(span, limit, true).await
    }

    /// One value that an untrusted writer made undecryptable must not hide the keys around it.
    async fn open_page(&self, span: Span, limit: usize, is_scan: bool) -> Result<Page> {
        let operation = self.begin(Right::Read).await?;
        loop {
            let entry = operation.entry()?;
            let cipher = self.session.keyring.cipher(&operation, &entry).await?;
            let may_skip = is_scan && entry.policy.untrusted_writers();
            if let Some(found) = self.read(&operation, &entry, &span, limit).await {
                let rows = found.rows.into_iter().filter_map(|(key, row)| {
                    match cipher.open(&key, row.key_epoch, row.value?) {
                        Err(error) if may_skip && error.kind() == ErrorKind::Damaged => {
                            tracing::warn!("left out of a scan: {error}");
                            None
                        }
                        opened => Some(opened.map(|value| (key, value))),
                    }
                });
                let rest = found.rest;
                match rows.collect::<Result<_>>() {
                    Ok(rows) => return Ok(Page { rows, rest }),
                    Err(error) if error.kind() == ErrorKind::Unavailable => {}
                    Err(error) => return Err(error),
                }
            }
            operation.retry().await?;
        }
    }

    pub fn context(&self) -> Context {
        self.session.state.lock().context.clone()
    }

    /// The writers that this session's reads have caught signing two values with one timestamp.
    pub fn equivocations(&self) -> Vec<Equivocation> {
        let state = self.session.state.lock();
        state.equivocations.values().cloned().collect()
    }

    pub fn check_equivocation(&self, proof: &[u8]) -> Result<Option<Equivocation>> {
        let (entry, credential) = (self.operation().entry()?, self.link.credential());
        Ok(Equivocation::check(proof, &credential.root, &entry))
    }

    fn operation(&self) -> Operation {
        self.link.operation(self.session.keyspace)
    }

    /// A handle whose calls end when `operation` must, or after `longest`.
    fn within(&self, operation: &Operation, longest: Duration) -> Self {
        self.with_timeout(operation.time_left().min(longest))
    }

    /// Starts a call that needs `right`, in a session that has its context.
    async fn begin(&self, right: Right) -> Result<Operation> {
        let operation = self.operation();
        let (principal, entry) = (&self.link.credential().principal, operation.entry()?);
        (operation.catalog()).authorize(principal, right, &entry.name)?;
        self.resume(&operation).await?;
        Ok(operation)
    }
}

/// Waits for a turn, but not past the operation's end.
async fn take_turn<'a>(turn: &'a Turn<()>, operation: &Operation) -> Option<MutexGuard<'a, ()>> {
    let end = std::pin::pin!(operation.link().sleep(operation.time_left()));
    match select(turn.lock(), end).await {
        Either::Left((guard, _)) => Some(guard),
        Either::Right(_) => None,
    }
}
