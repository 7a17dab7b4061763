//! The five nodes of a campaign, on loopback or each on a site of its own.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use quorate::Client;

use super::sites::Sites;
use crate::support::{MAX_WAIT, Ran, Sandbox, Server, free_address};

pub const NODES: RangeInclusive<usize> = 1..=5;

pub struct Machines {
    // In this order, so that nodes end before their disks go, and disks before their folder.
    servers: BTreeMap<usize, Server>,
    pub sites: Option<Sites>,
    sandbox: Sandbox,
}

impl Machines {
    pub fn on_loopback() -> Self {
        Self::start(Sandbox::new(), None)
    }

    pub fn on_sites(create: impl FnOnce(&Path) -> Sites) -> Self {
        let sandbox = Sandbox::new();
        let sites = create(&sandbox.path(""));
        Self::start(sandbox, Some(sites))
    }

    fn start(sandbox: Sandbox, sites: Option<Sites>) -> Self {
        let address = |node| match sites {
            Some(_) => format!("{}:7400", Sites::host(node)),
            None => free_address().to_string(),
        };
        let members: String = NODES
            .map(|node| format!("--node n{node}={} ", address(node)))
            .collect();
        sandbox.ok(&format!("cluster init cluster {members}"));
        let servers = BTreeMap::new();
        let mut machines = Self {
            servers,
            sites,
            sandbox,
        };
        for node in NODES {
            if let Some(sites) = &machines.sites {
                sites.install(node, &machines.sandbox.path(format!("cluster/n{node}")));
            }
            machines.start_node(node);
        }
        machines
    }

    pub fn start_node(&mut self, node: usize) {
        let line = match &self.sites {
            // `ip netns exec` would copy the mounts, and keep the others' disks from being unmounted.
            Some(sites) => format!(
                "exec nsenter --net=/run/netns/n{node} quorate serve {}",
                sites.folder(node).display()
            ),
            None => format!("exec quorate serve cluster/n{node}"),
        };
        self.servers
            .insert(node, Server::start(&mut self.sandbox.shell(&line)));
    }

    pub fn kill(&mut self, node: usize) {
        self.assert_no_panics();
        self.servers.remove(&node);
    }

    pub fn signal(&self, node: usize, signal: &str) {
        self.servers[&node].signal(signal);
    }

    pub fn assert_no_panics(&mut self) {
        for (node, server) in &mut self.servers {
            assert!(server.is_running(), "n{node} ended by itself");
            assert!(!server.log().contains("panicked"), "n{node} panicked");
        }
    }

    pub fn run(&self, arguments: &str) -> Ran {
        self.sandbox
            .run(&format!("{arguments} --cluster cluster/admin.toml"))
    }

    /// Each worker has a credential of its own, and so its own sessions.
    pub fn client(&self, worker: usize) -> Client {
        let file = format!("worker{worker}.toml");
        self.run(&format!(
            "cert issue worker{worker} --allow read:* --allow write:* --out {file}"
        ))
        .ok();
        Client::connect(self.sandbox.path(file))
            .unwrap()
            .with_timeout(MAX_WAIT)
    }
}
