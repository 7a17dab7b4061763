//! The commands that create, inspect and change a cluster.

mod cluster;

use clap::Subcommand;

use crate::failure::Outcome;
use crate::options::Options;

#[derive(Subcommand)]
pub enum Command {
    /// Create a cluster, back it up or restore it
    #[command(after_help = "Examples:
  quorate cluster init cluster --nodes 3
  quorate cluster backup monday --cluster cluster/admin.toml")]
    #[command(subcommand)]
    Cluster(cluster::Command),
}

impl Command {
    pub fn run(self, options: &Options) -> Outcome {
        match self {
            Self::Cluster(command) => command.run(options),
        }
    }
}
