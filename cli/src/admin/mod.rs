//! The commands that create, inspect and change a cluster.

mod backup;
mod cert;
mod cluster;
mod keyspace;
mod member;
mod status;
mod table;
mod upgrade;

use clap::Subcommand;

use crate::failure::Outcome;
use crate::options::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Create a cluster, back it up or restore it
    #[command(after_help = "Examples:
  quorate cluster init cluster --nodes 3
  quorate cluster backup monday --cluster cluster/admin.toml")]
    #[command(subcommand)]
    Cluster(cluster::Command),
    Status(status::Show),
    /// Create, list, move, re-key and drop a cluster's keyspaces
    #[command(after_help = "Examples:
  quorate keyspace create photos --layout dispersed:3 --dry-run
  quorate keyspace list")]
    #[command(subcommand)]
    Keyspace(keyspace::Command),
    /// Add, replace and remove a cluster's members
    #[command(after_help = "Examples:
  quorate member add n4 db4:7400 --out n4
  quorate member replace n2 --out n2-new")]
    Member(member::Command),
    /// Issue, renew and revoke certificates
    #[command(after_help = "Examples:
  quorate cert issue reports --allow read:default --out reports.toml
  quorate cert revoke reports")]
    #[command(subcommand)]
    Cert(cert::Command),
}

impl Command {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        match self {
            Self::Cluster(command) => command.run(options),
            Self::Status(command) => command.run(options),
            Self::Keyspace(command) => command.run(options),
            Self::Member(command) => command.run(options),
            Self::Cert(command) => command.run(options),
        }
    }
}
