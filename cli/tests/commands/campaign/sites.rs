//! A network namespace and an ext4 disk for each node, joined by a bridge. Linux, as root.
//!
//! The caller must be in network and mount namespaces of its own, which these never leave.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::machines::NODES;
use crate::support::Ran;

pub struct Sites {
    root: PathBuf,
}

impl Sites {
    /// The clients are at host 0.
    pub fn host(node: usize) -> String {
        format!("10.77.0.{}", 100 + node)
    }

    pub fn create(root: &Path) -> Self {
        let namespace = |process| fs::read_link(format!("/proc/{process}/ns/net")).ok();
        assert_ne!(
            namespace("self"),
            namespace("1"),
            "not in a namespace of its own"
        );
        let sites = Self {
            root: root.to_owned(),
        };
        sites.shell(&format!(
            "mkdir -p /run/netns; mount -t tmpfs tmpfs /run/netns
             ip link set lo up; ip link add hub type bridge
             ip address add {}/24 dev hub; ip link set hub up",
            Self::host(0)
        ));
        for node in NODES {
            sites.shell(&format!(
                "ip netns add n{node}; ip link add port{node} type veth peer name eth0 netns n{node}
                 ip link set port{node} master hub up
                 ip -n n{node} address add {}/24 dev eth0
                 ip -n n{node} link set eth0 up; ip -n n{node} link set lo up
                 truncate -s 768M disk{node}.img; mkfs.ext4 -q -m 0 disk{node}.img
                 mkdir disk{node}; mount -o loop disk{node}.img disk{node}",
                Self::host(node)
            ));
        }
        sites
    }

    pub fn folder(&self, node: usize) -> PathBuf {
        self.root.join(format!("disk{node}/node"))
    }

    pub fn install(&self, node: usize, folder: &Path) {
        self.shell(&format!(
            "mv {} disk{node}/node; sync -f disk{node}",
            folder.display()
        ));
    }

    /// Drops this share of the packets that come to `node` from `hosts`.
    pub fn drop_packets(&self, node: usize, hosts: &[usize], percent: u32) {
        let hosts: Vec<_> = hosts.iter().map(|&host| Self::host(host)).collect();
        self.shell(&format!(
            "ip netns exec n{node} nft 'add table ip faults
             add chain ip faults input {{ type filter hook input priority 0; }}
             add rule ip faults input ip saddr {{ {} }} numgen random mod 100 <= {} drop'",
            hosts.join(", "),
            percent - 1
        ));
    }

    pub fn mend_network(&self) {
        NODES.for_each(|node| self.shell(&format!("ip netns exec n{node} nft flush ruleset")));
    }

    /// Shuts the file system down without flushing its journal, so that all unsynced writes are lost.
    pub fn cut_power(&self, node: usize) {
        // On any other file system, this would stop the machine.
        self.shell(&format!(
            "findmnt -n -o SOURCE --mountpoint disk{node} | grep -q '^/dev/loop'
             python3 -c 'import fcntl, os; fcntl.ioctl(os.open(\"disk{node}\", 0), 0x8004587D, (2).to_bytes(4, \"little\"))'"
        ));
    }

    /// The node's process must have ended.
    pub fn restore_power(&self, node: usize) {
        self.shell(&format!(
            "umount disk{node}; mount -o loop disk{node}.img disk{node}"
        ));
    }

    pub fn fill_disk(&self, node: usize) {
        self.shell(&format!(
            "fallocate -l 768M disk{node}/ballast || true; cat /dev/zero >>disk{node}/ballast || true"
        ));
    }

    pub fn free_disk(&self, node: usize) {
        self.shell(&format!("rm disk{node}/ballast; sync -f disk{node}"));
    }

    fn shell(&self, script: &str) {
        Ran::of(
            Command::new("sh")
                .args(["-ec", script])
                .current_dir(&self.root),
        )
        .ok();
    }
}

impl Drop for Sites {
    fn drop(&mut self) {
        for node in NODES {
            let disk = self.root.join(format!("disk{node}"));
            Command::new("umount").arg(disk).status().ok();
        }
    }
}
