//! The parts of one session, which all of its handles and calls share.

use std::sync::Arc;

use quorate_engine::Result;

use super::clock::SessionClock;
use super::fold::Folds;
use super::resume::Saves;
use super::seen::SessionContext;
use super::twins::Equivocations;
use crate::identity::Right;
use crate::ids::KeyspaceId;
use crate::runtime::{Link, Operation};
use crate::secrecy::Keyring;

/// Each part guards its own state.
pub(super) struct Session {
    pub(super) keyspace: KeyspaceId,
    pub(super) keyring: Keyring,
    pub(super) context: Arc<SessionContext>,
    pub(super) clock: SessionClock,
    pub(super) folds: Arc<Folds>,
    pub(super) saves: Saves,
    pub(super) equivocations: Equivocations,
}

impl Session {
    pub(super) fn new(keyspace: KeyspaceId, keyring: Keyring, name: &str) -> Self {
        let context = Arc::<SessionContext>::default();
        Self {
            keyspace,
            keyring,
            clock: SessionClock::default(),
            folds: Arc::new(Folds::new(keyspace, Arc::clone(&context))),
            saves: Saves::new(keyspace, name, Arc::clone(&context)),
            equivocations: Equivocations::default(),
            context,
        }
    }

    /// Starts a call that needs `right`, once the session has its saved context.
    pub(super) async fn begin(&self, link: &Link, right: Right) -> Result<Operation> {
        let operation = link.operation(self.keyspace);
        let (principal, entry) = (&link.credential().principal, operation.entry()?);
        (operation.catalog()).authorize(principal, right, &entry.name)?;
        self.resume(&operation).await?;
        Ok(operation)
    }

    pub(super) async fn resume(&self, operation: &Operation) -> Result<()> {
        self.saves.resume(operation, &self.clock).await
    }

    pub(super) async fn save(&self, operation: &Operation) -> Result<()> {
        self.saves.save(operation, &self.folds).await
    }
}
