//! `recover`: a replicated keyspace as JSON Lines, from the folders of stopped nodes.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use clap::Args;
use quorate::{Error, ErrorKind};

use crate::export::write_line;
use crate::failure::{Failure, Outcome, Status};
use crate::options::Options;
use crate::output::{count, note};

/// Print a keyspace from the folders of stopped nodes, when the cluster cannot run
///
/// A secret keyspace needs as many folders as its threshold. No credential is needed. The output
/// is that of `export`, in the clear.
#[derive(Args)]
#[command(after_help = "Example:
  quorate recover disks/n1 disks/n4 --keyspace vault > vault.jsonl")]
pub(crate) struct Recover {
    /// The nodes' folders, or copies of them; give all that you have
    #[arg(required = true, value_name = "NODE_DIR")]
    folders: Vec<PathBuf>,
}

impl Recover {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let mut output = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        let mut unwritable = None;
        let recovered = quorate::recover(&self.folders, options.keyspace_name(), |key, value| {
            write_line(&mut output, key, value).map_err(|error| {
                unwritable = Some(Failure::output(error));
                Error::new(ErrorKind::Io, "the output is closed")
            })
        });
        let recovered = recovered.map_err(|error| unwritable.unwrap_or_else(|| error.into()))?;
        output.flush().map_err(Failure::output)?;
        note(format_args!(
            "Recovered {}.",
            count(recovered.values, "value")
        ));
        if !recovered.is_quorum {
            note(
                "These are too few of the keyspace's nodes to be sure of its latest writes and deletes.",
            );
        }
        if recovered.lost > 0 {
            let lost = count(recovered.lost, "key");
            let message = format!("{lost} could not be rebuilt; add the folders of other nodes");
            return Err(Failure::new(Status::Damaged, message));
        }
        Ok(())
    }
}
