//! The client's half: a session, which remembers what it has seen and accepts nothing older.
//!
//! | Module | Job |
//! |---|---|
//! | `read`, `reconcile` | Gathering the nodes' listings, and deciding what they prove |
//! | `queue`, `write`, `rekey` | Batching puts, signing and storing them, and re-encrypting |
//! | `session` | Holds the five parts below |
//! | `seen` | The context in memory |
//! | `fold` | Trading its entries for a frontier |
//! | `resume` | Loading, saving and rebuilding it |
//! | `clock` | The time of the next write |
//! | `twins` | Proofs against writers |
//! | `transfer`, `hedge`, `deadline` | Asking nodes |

mod clock;
mod deadline;
mod fold;
mod hedge;
mod queue;
mod read;
mod reconcile;
mod rekey;
mod resume;
mod seen;
mod session;
mod transfer;
mod twins;
mod write;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use quorate_engine::Result;

pub use resume::Rebuild;

use super::context::Context;
use super::equivocation::Equivocation;
use crate::identity::check_name;
use crate::ids::KeyspaceId;
use crate::runtime::{Link, Operation, Page, Span, Writes};
use crate::secrecy::{Keyring, OldestInPage, Pass, Reencrypt, Walk, WalkBudget};
use queue::PutQueue;
use read::{ReadKind, read_page};
use session::Session;

const DEFAULT_SESSION: &str = "default";

/// One session on one keyspace. Clones share its context. The first call resumes the context that
/// the credential last saved under the session's name.
#[derive(Clone)]
pub struct Handle {
    link: Link,
    session: Arc<Session>,
    puts: Arc<PutQueue>,
    /// By name: this session, and all that were opened from it or from one another.
    all_sessions: Arc<Mutex<BTreeMap<String, OpenSession>>>,
}

type OpenSession = (Arc<Session>, Arc<PutQueue>);

fn open_session(keyspace: KeyspaceId, keyring: Keyring, name: &str) -> OpenSession {
    let session = Arc::new(Session::new(keyspace, keyring, name));
    (Arc::clone(&session), Arc::new(PutQueue::new(session)))
}

impl Handle {
    /// The session `default`. Nothing is sent until its first call.
    pub fn new(link: Link, keyspace: KeyspaceId, keyring: Keyring) -> Self {
        let opened = open_session(keyspace, keyring, DEFAULT_SESSION);
        let all_sessions = BTreeMap::from([(DEFAULT_SESSION.to_owned(), opened.clone())]);
        let (session, puts) = opened;
        Self {
            link,
            session,
            puts,
            all_sessions: Arc::new(Mutex::new(all_sessions)),
        }
    }

    /// Another session of the same credential, with a context of its own.
    pub fn session(&self, name: &str) -> Result<Self> {
        check_name("session", name)?;
        let open = || open_session(self.session.keyspace, self.session.keyring.clone(), name);
        let mut all = self.all_sessions.lock();
        let (session, puts) = all.entry(name.to_owned()).or_insert_with(open).clone();
        Ok(Self {
            session,
            puts,
            ..self.clone()
        })
    }

    /// The same session, with another timeout for each call.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            link: self.link.with_timeout(timeout),
            session: Arc::clone(&self.session),
            puts: Arc::clone(&self.puts),
            all_sessions: Arc::clone(&self.all_sessions),
        }
    }

    /// A value no older than the session's context. It may miss another session's recent write.
    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>> {
        let span = Span {
            start: Bound::Included(key.clone()),
            end: Bound::Included(key),
            reverse: false,
        };
        let mut page = read_page(&self.link, &self.session, (span, 1), ReadKind::Get).await?;
        Ok(page.rows.pop().map(|(_, value)| value))
    }

    /// The rows are as if read one after another, in the span's direction.
    pub async fn scan(&self, span: Span, limit: usize) -> Result<Page> {
        read_page(&self.link, &self.session, (span, limit), ReadKind::Scan).await
    }

    /// Returns once `b + 1` nodes have the value, or for `None` a tombstone.
    pub async fn put(&self, key: Bytes, value: Option<Bytes>) -> Result<()> {
        self.puts.put(&self.link, (key, value)).await
    }

    /// Not atomic: after an error, any of the writes may have happened.
    pub async fn load(&self, writes: Writes) -> Result<()> {
        write::load(&self.link, &self.session, writes).await
    }

    /// A copy of what the session has seen so far.
    pub fn context(&self) -> Context {
        self.session.context.get()
    }

    /// Whether [`save_context`](Self::save_context) would have anything to send.
    pub fn has_unsaved_context(&self) -> bool {
        let context = &self.session.context;
        !context.is_saved(context.revision())
    }

    /// Once this returns, no later session of this name sees anything older than this one has.
    pub async fn save_context(&self) -> Result<()> {
        self.session.save(&self.operation()).await
    }

    /// Saves this session and every other that [`session`](Self::session) has opened beside it.
    pub async fn save_all_contexts(&self) -> Result<()> {
        let names: Vec<String> = self.all_sessions.lock().keys().cloned().collect();
        let save = async |name: String| self.session(&name)?.save_context().await;
        let outcomes = join_all(names.into_iter().map(save)).await;
        outcomes.into_iter().collect()
    }

    /// Takes into the context all that the nodes have, and so all that a crashed session had seen.
    pub async fn rebuild_context(&self, from: Rebuild) -> Result<()> {
        let operation = self.operation();
        self.session.resume(&operation).await?;
        self.session.saves.rebuild(&operation, from).await?;
        self.session.save(&operation).await
    }

    /// Forgets all that the session has seen, for when the nodes have lost some of it for good.
    pub async fn reset_context(&self) -> Result<()> {
        let operation = self.operation();
        self.session.resume(&operation).await?;
        self.session.context.reset();
        self.session.save(&operation).await
    }

    /// The writers that this session's reads have caught signing two values with one timestamp.
    pub fn equivocations(&self) -> Vec<Equivocation> {
        self.session.equivocations.all()
    }

    /// What another client's [`Equivocation::proof`] proves about this keyspace, if anything.
    pub fn check_equivocation(&self, proof: &[u8]) -> Result<Option<Equivocation>> {
        let (entry, credential) = (self.operation().entry()?, self.link.credential());
        Ok(Equivocation::check(proof, &credential.root, &entry))
    }

    fn operation(&self) -> Operation {
        self.link.operation(self.session.keyspace)
    }
}

impl Reencrypt for Handle {
    type Cursor = Bytes;

    async fn reencrypt(&self, span: Span) -> Result<Pass> {
        rekey::reencrypt(&self.link, &self.session, span).await
    }

    fn walk_budget(&self, keys_seen: u64) -> WalkBudget {
        rekey::walk_budget(keys_seen)
    }

    async fn oldest_in_page(
        &self,
        operation: &Operation,
        walk: Walk,
        after: Option<&Bytes>,
    ) -> Result<OldestInPage<Bytes>> {
        rekey::oldest_in_page(operation, walk, after).await
    }
}
