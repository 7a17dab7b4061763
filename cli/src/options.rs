//! The flags that all commands share: which database or cluster, which keyspace, how long to wait.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use quorate::limits::check_keyspace_name;

use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(next_help_heading = "Where the data is")]
pub(crate) struct Options {
    /// The folder of a local database [env: QUORATE_DB]
    #[arg(long, global = true, value_name = "DIR")]
    db: Option<PathBuf>,
    /// The credential file of a cluster [env: QUORATE_CLUSTER]
    #[arg(long, global = true, value_name = "CREDENTIAL_FILE")]
    cluster: Option<PathBuf>,
    /// The keyspace
    #[arg(long, global = true, value_name = "NAME", default_value = "default", value_parser = parse_keyspace_name)]
    keyspace: String,
    /// The credential's session in a monotonic or causal keyspace [default: default]
    #[arg(long, global = true, value_name = "NAME")]
    session: Option<String>,
    /// How long to wait for a cluster's nodes
    #[arg(long, global = true, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    timeout: Duration,
    /// The store of a new local database [default: lsm]
    #[arg(long, global = true)]
    store: Option<Store>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Store {
    Lsm,
    Sled,
}

/// Where a data command finds its data.
pub(crate) enum Location {
    Db(PathBuf),
    Cluster,
}

impl Options {
    /// Either flag overrides both environment variables.
    pub(crate) fn location(&self) -> Outcome<Location> {
        let (db, cluster, both) = match (&self.db, &self.cluster) {
            (None, None) => (
                variable("QUORATE_DB"),
                variable("QUORATE_CLUSTER"),
                "both QUORATE_DB and QUORATE_CLUSTER are set; choose with --db or --cluster",
            ),
            (db, cluster) => (
                db.clone(),
                cluster.clone(),
                "give --db or --cluster, not both",
            ),
        };
        match (db, cluster) {
            (Some(_), None) if self.session.is_some() => Err(Failure::usage(
                "--session is for a cluster, not a local database",
            )),
            (Some(folder), None) => Ok(Location::Db(folder)),
            (None, Some(_)) if self.store.is_some() => Err(Failure::usage(
                "--store is for a local database, not a cluster",
            )),
            (None, Some(_)) => Ok(Location::Cluster),
            (Some(_), Some(_)) => Err(Failure::usage(both)),
            (None, None) => Err(Failure::usage(
                "say where the data is: give --db DIR or --cluster CREDENTIAL_FILE, or set QUORATE_DB or QUORATE_CLUSTER",
            )),
        }
    }

    /// For the commands that only a local database has.
    pub(crate) fn db(&self) -> Outcome<PathBuf> {
        let folder = self.db.clone().or_else(|| variable("QUORATE_DB"));
        let folder = folder.filter(|_| self.cluster.is_none());
        folder.ok_or_else(|| {
            Failure::usage("this command is for a local database: give --db DIR, and no --cluster")
        })
    }

    /// For the commands that only a cluster has.
    pub(crate) fn credential_file(&self) -> Outcome<PathBuf> {
        let file = self.cluster.clone().or_else(|| variable("QUORATE_CLUSTER"));
        let file = file.filter(|_| self.db.is_none());
        file.ok_or_else(|| {
            Failure::usage(
                "this command is for a cluster: give --cluster CREDENTIAL_FILE, and no --db",
            )
        })
    }

    pub(crate) fn keyspace_name(&self) -> &str {
        &self.keyspace
    }

    pub(crate) fn session(&self) -> Option<&str> {
        self.session.as_deref()
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(crate) fn store(&self) -> Option<Store> {
        self.store
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name)
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
}

fn parse_keyspace_name(name: &str) -> quorate::Result<String> {
    check_keyspace_name(name).map(|()| name.into())
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    const YEAR_SECONDS: f64 = 365.0 * 86_400.0;
    match text.parse() {
        Ok(seconds) if seconds > 0.0 && seconds <= YEAR_SECONDS => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err("give a number of seconds above 0 and up to a year, such as 10 or 0.5"),
    }
}
