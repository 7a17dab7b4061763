//! A cluster of `quorate serve` processes on loopback, for the demo.
//!
//! The nodes end with the demo however it ends: each stops when its standard input closes.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use quorate::{Client, ClusterConfig};

use super::interruption;
use crate::failure::{Failure, Outcome, Status};

/// Generous, as the machine may be busy.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Nodes are numbered from 1, as their names are.
pub(crate) struct Nodes {
    folder: PathBuf,
    addresses: Vec<String>,
    running: BTreeMap<usize, Child>,
}

impl Nodes {
    pub(crate) fn start(folder: PathBuf, count: usize) -> Outcome<Self> {
        let addresses = free_addresses(count)?;
        let mut config = ClusterConfig::new();
        for (address, node) in addresses.iter().zip(1..) {
            config = config.node(format!("n{node}"), address);
        }
        config.init(&folder)?;
        let mut nodes = Self {
            folder,
            addresses,
            running: BTreeMap::new(),
        };
        nodes.all().try_for_each(|node| nodes.start_node(node))?;
        Ok(nodes)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = usize> + use<> {
        1..=self.addresses.len()
    }

    pub(crate) fn addresses(&self) -> &[String] {
        &self.addresses
    }

    pub(crate) fn folder(&self, node: usize) -> PathBuf {
        self.folder.join(format!("n{node}"))
    }

    /// A client that remembers nothing of any earlier one.
    pub(crate) fn connect(&self) -> Outcome<Client> {
        Ok(Client::connect(self.folder.join("admin.toml"))?.with_timeout(TIMEOUT))
    }

    pub(crate) fn start_node(&mut self, node: usize) -> Outcome {
        interruption::check()?;
        let folder = self.folder(node);
        let failed = |error| Failure::file("start a node in", &folder, error);
        let mut child = serve(&folder).map_err(failed)?;
        let output = child.stdout.take().expect("it is piped");
        self.running.insert(node, child);
        let mut line = String::new();
        BufReader::new(output)
            .read_line(&mut line)
            .map_err(failed)?;
        if !line.contains("ready") {
            return Err(Failure::new(
                Status::Unavailable,
                format!("n{node} did not start"),
            ));
        }
        Ok(())
    }

    /// Ends the node cleanly.
    pub(crate) fn stop(&mut self, node: usize) {
        if let Some(mut child) = self.running.remove(&node) {
            // `wait` first closes the child's standard input, which tells the node to stop.
            let _ = child.wait();
        }
    }

    /// Ends the node at once, as SIGKILL does.
    pub(crate) fn kill(&mut self, node: usize) {
        if let Some(mut child) = self.running.remove(&node) {
            // Either fails only if the process is gone already.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        self.all().for_each(|node| self.kill(node));
    }
}

fn serve(folder: &Path) -> io::Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    if std::env::var_os("QUORATE_LOG").is_none() {
        command.env("QUORATE_LOG", "off");
    }
    command.args(["serve", "--until-input-closes"]).arg(folder);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()
}

/// Picks ports below the ephemeral range, where an outgoing connection could take a killed node's.
fn free_addresses(count: usize) -> Outcome<Vec<String>> {
    let ports = rand::random_range(10_000..30_000)..32_000;
    let listeners = ports.filter_map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok());
    let addresses = listeners.filter_map(|listener| listener.local_addr().ok());
    let addresses: Vec<_> = addresses
        .take(count)
        .map(|address| address.to_string())
        .collect();
    if addresses.len() < count {
        return Err(Failure::new(
            Status::Unavailable,
            "could not listen on 127.0.0.1",
        ));
    }
    Ok(addresses)
}
