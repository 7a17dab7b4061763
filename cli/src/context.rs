//! `context`: rebuilds or resets a session's record of the writes that it has seen.

use clap::{Args, Subcommand};
use quorate::Rebuild;

use crate::failure::Outcome;
use crate::options::Options;
use crate::output::note;

/// Rebuild or reset a session's context in a monotonic or causal keyspace
#[derive(Args)]
#[command(after_help = "Examples:
  quorate context rebuild --keyspace notes --cluster ann.toml
  quorate context reset --keyspace notes --session drafts --cluster ann.toml")]
pub(crate) struct Context {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Recover what a process had seen when it ended without saving its context
    #[command(
        after_help = "Example:\n  quorate context rebuild --keyspace notes --cluster ann.toml"
    )]
    Rebuild {
        /// Do without nodes that are away, at the risk of missing the last unsaved writes
        #[arg(long)]
        available: bool,
    },
    /// Forget what the session has seen, so that it stops waiting for writes that are lost
    #[command(after_help = "Example:\n  quorate context reset --keyspace notes --cluster ann.toml")]
    Reset,
}

impl Context {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let keyspace = options.open_shared()?;
        match self.action {
            Action::Rebuild { available } => {
                keyspace.rebuild_context(match available {
                    true => Rebuild::FromAvailableNodes,
                    false => Rebuild::FromAllNodes,
                })?;
                note("rebuilt the context");
            }
            Action::Reset => {
                keyspace.reset_context()?;
                note("reset the context; reads may return older values than before");
            }
        }
        Ok(())
    }
}
