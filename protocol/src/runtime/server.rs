//! A node's half of a protocol.

use std::time::Duration;

use bytes::Bytes;

use super::{Call, Refusal, Report, Step};
use crate::catalog::Catalog;

/// How often [`Server::tick`] is called.
pub const TICK: Duration = Duration::from_millis(50);

/// A state machine that serves one protocol.
///
/// A node runs its servers in groups of steps: any number of `handle` and `tick`, then `flush`.
/// A group's writes are committed as one batch, and only then do its messages leave.
///
/// Refuse a request before changing anything for it. If storage fails midway, the whole group is
/// dropped and every server is opened again from disk, just as after a crash.
pub trait Server: Send {
    /// Serves one request. Reply through `step`, now or in a later step, or return a refusal.
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal>;

    /// Runs timers and background work, every [`TICK`].
    fn tick(&mut self, _step: &mut Step) -> Result<(), Refusal> {
        Ok(())
    }

    /// Ends a group of steps: the place to sign once for all of them.
    fn flush(&mut self, _step: &mut Step) -> Result<(), Refusal> {
        Ok(())
    }

    /// Follows the step that installed a new catalog, in the same batch.
    fn catalog_changed(&mut self, _step: &mut Step, _old: &Catalog) -> Result<(), Refusal> {
        Ok(())
    }

    /// Adds this server's figures and findings.
    fn report(&mut self, _step: &mut Step, _report: &mut Report) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether a failed read leaves this server's memory sound, provided that the step had not yet
    /// written. If so, one damaged record refuses one request and does not reopen the node.
    fn survives_failed_reads(&self) -> bool {
        false
    }
}
