//! The list of commands. Each command's own flags and examples stand beside its code.

use clap::{Parser, Subcommand};

use crate::options::Options;
use crate::{admin, context, data, demo, import, maintenance, recover, serve};

const AFTER_HELP: &str = "\
Examples:
  quorate demo
  quorate put greeting hello --db data
  quorate import people.csv --key email --db data
  quorate cluster init cluster --nodes 3
  quorate serve cluster/n1
  quorate get greeting --cluster cluster/admin.toml

Exit status:
  0  done; a write is durable
  1  no such key, or the comparison failed
  2  bad usage, input or policy; nothing changed
  3  unavailable, locked or out of space
  4  damaged data
  5  not permitted";

/// A key-value database: crash-safe on one machine, replicated on several.
#[derive(Parser)]
#[command(name = "quorate", version, after_help = AFTER_HELP)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    Demo(demo::Demo),
    Put(data::Put),
    Get(data::Get),
    Del(data::Del),
    Cas(data::Cas),
    Add(data::Add),
    Scan(data::Scan),
    Import(import::Import),
    /// Print a keyspace as JSON Lines, in key order
    #[command(after_help = "Examples:
  quorate export --db data > data.jsonl
  quorate export --db data | quorate import - --cluster cluster/admin.toml")]
    Export,
    Context(context::Context),
    Check(maintenance::Check),
    Backup(maintenance::Backup),
    /// Give back the space of overwritten, deleted and expired values
    #[command(after_help = "Example:\n  quorate compact --db data")]
    Compact,
    Recover(recover::Recover),
    Serve(serve::Serve),
    #[command(flatten)]
    Admin(admin::Command),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(quorate completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}
