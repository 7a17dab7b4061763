//! `quorate member`: who is in the cluster, where, and with what weight.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use quorate::{Admin, Replacement};

use super::status::wait;
use crate::failure::Outcome;
use crate::options::Options;
use crate::output::note;

#[derive(Args)]
pub(crate) struct Command {
    #[command(subcommand)]
    change: Change,
    /// Check the change, and do not make it
    #[arg(long, global = true)]
    dry_run: bool,
}

#[derive(Subcommand)]
enum Change {
    /// Add a member, and write its node's folder
    ///
    /// Once started, it gets a vote, the voting keyspaces and a copy of the keyspace default.
    #[command(after_help = "Example:\n  quorate member add n4 db4:7400 --out n4")]
    Add {
        name: String,
        /// Where the others reach it
        #[arg(value_name = "HOST:PORT")]
        address: String,
        /// The new node's folder
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Put a new node with an empty disk in a member's place, and write its folder
    #[command(after_help = "Examples:
  quorate member replace n2 --out n2-new
  quorate member replace n2 --out n2-new --address db9:7400 --stolen")]
    Replace {
        name: String,
        /// The new node's folder
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Where the others reach the new node [default: the old one's address]
        #[arg(long, value_name = "HOST:PORT")]
        address: Option<String>,
        /// Shut the old node out at once, not after its data is handed over
        #[arg(long)]
        stolen: bool,
    },
    /// Hand a member's data to the others, and let it go
    #[command(after_help = "Example:\n  quorate member remove n2")]
    Remove {
        name: String,
        /// Return once the handing over has begun
        #[arg(long)]
        no_wait: bool,
    },
    /// Move some of one member's share of the vote to another; each starts with 100
    #[command(after_help = "Example:\n  quorate member transfer n3 n1 50")]
    Transfer {
        from: String,
        to: String,
        weight: u64,
    },
    /// Record that a member is now reached at another address
    #[command(after_help = "Example:\n  quorate member address n2 db9:7400")]
    Address {
        name: String,
        #[arg(value_name = "HOST:PORT")]
        address: String,
    },
    /// Expel a member that blocks the vote, on the root authority's order
    ///
    /// Every other member must take part. Commits known only to the evicted member may be lost.
    #[command(after_help = "Example:\n  quorate member evict n3 --authority cluster/authority")]
    Evict {
        /// Members that are all lost must be evicted together
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        /// The root authority's folder
        #[arg(long, value_name = "DIR")]
        authority: PathBuf,
    },
}

impl Command {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let admin = options.connect()?.admin().dry_run(self.dry_run);
        let done = self.change.make(&admin)?;
        if self.dry_run {
            note("The change would be accepted. Nothing was changed.");
            return Ok(());
        }
        note(done);
        if let Change::Remove {
            name,
            no_wait: false,
        } = &self.change
        {
            wait(&admin, |status| {
                status.members.iter().all(|member| member.name != *name)
            })?;
            note(format!(
                "{name} is no longer a member. Its node can be stopped, and its folder erased."
            ));
        }
        Ok(())
    }
}

impl Change {
    /// Makes the change, and returns what to tell the operator.
    fn make(&self, admin: &Admin) -> Outcome<String> {
        let start = |folder: &Path| {
            format!(
                "  quorate serve {}\n`quorate status --wait` returns once it has its data.",
                folder.display()
            )
        };
        Ok(match self {
            Self::Add { name, address, out } => {
                admin.add_member(name, address, out)?;
                format!("Added {name}. Start it:\n{}", start(out))
            }
            Self::Replace {
                name,
                out,
                address,
                stolen,
            } => {
                let how = address
                    .iter()
                    .fold(Replacement::new(), Replacement::address);
                admin.replace_member(name, &how.stolen(*stolen), out)?;
                let first = if address.is_none() {
                    "Stop the old node if it runs, and start"
                } else {
                    "Start"
                };
                format!("Replaced {name}. {first} the new one:\n{}", start(out))
            }
            Self::Remove { name, .. } => {
                admin.remove_member(name)?;
                format!(
                    "{name} has given up its vote. Keep it running while `quorate status` lists it."
                )
            }
            Self::Transfer { from, to, weight } => {
                admin.transfer_weight(from, to, *weight)?;
                format!("Moved a weight of {weight} from {from} to {to}.")
            }
            Self::Address { name, address } => {
                admin.set_address(name, address)?;
                format!(
                    "{name} is now reached at {address}. If need be, set `listen` in its node.toml and restart it."
                )
            }
            Self::Evict { names, authority } => {
                admin.evict_members(names, authority)?;
                let name = names.join(", ");
                format!(
                    "Evicted {name}. `quorate status` says whether any keyspace needs attention."
                )
            }
        })
    }
}
