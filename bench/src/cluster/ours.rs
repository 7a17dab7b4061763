//! Our nodes: this program again, running what `quorate serve` runs. TLS is on, as it always is.

use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use quorate::{ClusterConfig, Layout, Node, Policy, SharedKeyspace};

use super::processes::{Processes, free_addresses};
use super::work::until_it_works;
use super::{Client, Keyspace, Row};
use crate::Result;
use crate::data::Key;

#[derive(Clone)]
pub struct Ours(SharedKeyspace);

/// Runs a node until standard input ends, so that it cannot outlive the benchmark.
pub fn serve(folder: &Path) -> Result {
    let _node = Node::start(folder)?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}

impl Client for Ours {
    async fn start(row: &Row, folder: &Path) -> Result<(Processes, Self)> {
        let folder = folder.join("cluster");
        let names: Vec<_> = (1..=row.nodes).map(|node| format!("n{node}")).collect();
        let mut config = ClusterConfig::new();
        for (name, address) in names.iter().zip(free_addresses(row.nodes)?) {
            config = config.node(name, address.to_string());
        }
        config.init(&folder)?;
        let mut processes = Processes::default();
        for name in &names {
            let mut command = Command::new(std::env::current_exe()?);
            command.arg("node").arg(folder.join(name));
            processes.spawn(command)?;
        }

        let client = quorate::Client::connect(folder.join("admin.toml"))?;
        let default = client.keyspace("default")?;
        until_it_works(Duration::from_secs(3), async || {
            Ok(default.get_async("").await?)
        })
        .await?;
        let policy = match row.keyspace {
            Keyspace::Default => return Ok((processes, Self(default))),
            // Among four nodes the tolerance is 1 by default.
            Keyspace::Voting => Policy::voting(),
            Keyspace::Secret => Policy::quorum().layout(Layout::Dispersed(3)).secret(3),
            Keyspace::Causal => Policy::causal().faulty(1),
        };
        client.admin().create_keyspace(row.name, policy)?;
        Ok((processes, Self(client.keyspace(row.name)?)))
    }

    async fn put(&self, key: Key, value: Vec<u8>) -> Result {
        Ok(self.0.insert_async(key, value).await?)
    }

    async fn get(&self, key: Key) -> Result<Option<impl AsRef<[u8]>>> {
        Ok(self.0.get_async(key).await?)
    }

    async fn replace(&self, key: Key, value: Vec<u8>) -> Result<Option<impl AsRef<[u8]>>> {
        let replaced = self.0.transaction_async(async |transaction| {
            let found = transaction.get_async(key).await?;
            transaction.insert(key, &value)?;
            Ok(found)
        });
        replaced.await
    }
}
