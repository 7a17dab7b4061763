//! Three members of etcd, without TLS. Requests go straight to the leader, which is fastest, except
//! where members are killed.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use etcd_client::{Compare, CompareOp, KvClient, Txn, TxnOp};

use super::processes::{Processes, free_addresses};
use super::work::{Work, until_it_works};
use super::{Client, Row};
use crate::Result;
use crate::data::Key;

const MEMBERS: usize = 3;

#[derive(Clone)]
pub struct Etcd(KvClient);

pub fn check_installed() -> Result {
    let ran = Command::new("etcd").arg("--version").output();
    ran.map(drop).map_err(|error| {
        format!("could not run etcd: {error}; install it (apt-get install etcd-server), or give --peers none").into()
    })
}

impl Client for Etcd {
    async fn start(row: &Row, folder: &Path) -> Result<(Processes, Self)> {
        let urls: Vec<_> = free_addresses(2 * MEMBERS)?
            .iter()
            .map(|address| format!("http://{address}"))
            .collect();
        let (client_urls, peer_urls) = urls.split_at(MEMBERS);
        let members: Vec<_> = peer_urls
            .iter()
            .enumerate()
            .map(|(index, url)| format!("m{index}={url}"))
            .collect();
        let mut processes = Processes::default();
        for (index, (client_url, peer_url)) in client_urls.iter().zip(peer_urls).enumerate() {
            let mut command = Command::new("etcd");
            command
                .current_dir(folder)
                .args([
                    "--name",
                    &format!("m{index}"),
                    "--initial-cluster",
                    &members.join(","),
                ])
                .args([
                    "--listen-client-urls",
                    client_url,
                    "--advertise-client-urls",
                    client_url,
                ])
                .args([
                    "--listen-peer-urls",
                    peer_url,
                    "--initial-advertise-peer-urls",
                    peer_url,
                ])
                .args([
                    "--quota-backend-bytes",
                    "8000000000",
                    "--logger",
                    "zap",
                    "--log-level",
                    "error",
                ])
                .stderr(Stdio::null());
            processes.spawn(command)?;
        }
        let leader = until_it_works(Duration::from_secs(3), async || {
            connect_to_leader(client_urls).await
        })
        .await?;
        let client = match row.work {
            Work::PutThroughKills => etcd_client::Client::connect(client_urls, None).await?,
            _ => leader,
        };
        Ok((processes, Self(client.kv_client())))
    }

    async fn put(&self, key: Key, value: Vec<u8>) -> Result {
        self.0.clone().put(key, value, None).await?;
        Ok(())
    }

    async fn get(&self, key: Key) -> Result<Option<impl AsRef<[u8]>>> {
        let found = self.0.clone().get(key, None).await?.take_kvs().pop();
        Ok(found.map(|entry| entry.into_key_value().1))
    }

    async fn replace(&self, key: Key, value: Vec<u8>) -> Result<Option<impl AsRef<[u8]>>> {
        let mut client = self.0.clone();
        let found = client.get(key, None).await?.take_kvs().pop();
        let revision = found.as_ref().map_or(0, |entry| entry.mod_revision());
        let unchanged = Compare::mod_revision(key, CompareOp::Equal, revision);
        let transaction = Txn::new()
            .when([unchanged])
            .and_then([TxnOp::put(key, value, None)]);
        if !client.txn(transaction).await?.succeeded() {
            return Err("a transaction met a conflict".into());
        }
        Ok(found.map(|entry| entry.into_key_value().1))
    }
}

async fn connect_to_leader(urls: &[String]) -> Result<etcd_client::Client> {
    for url in urls {
        let mut client = etcd_client::Client::connect([url], None).await?;
        let status = client.status().await?;
        if status
            .header()
            .is_some_and(|header| header.member_id() == status.leader())
        {
            return Ok(client);
        }
    }
    Err("etcd has no leader".into())
}
