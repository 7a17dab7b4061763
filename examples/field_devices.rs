//! Five devices in the field share out jobs, though no more than two are ever switched on at once.
//!
//! Each embeds a node. Two of them claim the same job while apart; as pairs meet, gossip
//! spreads the votes, and every device comes to the same decision.

use std::error::Error;
use std::net::TcpListener;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use quorate::{
    Client, ClusterConfig, Node, Policy, ReadMode, SharedKeyspace, SubmissionId, TransactionStatus,
};

const DEVICES: [&str; 5] = ["van", "drone", "tablet", "rover", "depot"];
const MEETING: Duration = Duration::from_millis(400);

struct Device {
    client: Client,
    jobs: SharedKeyspace,
    _node: Node,
}

impl Device {
    fn switch_on(cluster: &Path, name: &str) -> quorate::Result<Self> {
        let node = Node::start(cluster.join(name))?;
        let client = node.client(cluster.join("admin.toml"))?;
        let jobs = client.keyspace("jobs")?;
        Ok(Self {
            client,
            jobs,
            _node: node,
        })
    }

    /// Returns at once. The claim aborts later if someone else's comes first.
    fn claim(&self, job: &str, name: &str) -> quorate::Result<SubmissionId> {
        let handle = self.client.submit(|transaction| {
            if transaction.get(&self.jobs, job)?.is_none() {
                transaction.insert(&self.jobs, job, name)?;
            }
            Ok::<_, quorate::Error>(())
        })?;
        Ok(handle.id())
    }

    fn holder(&self, job: &str, mode: ReadMode) -> quorate::Result<String> {
        let holder = self.jobs.with_reads(mode)?.get(job)?;
        Ok(holder.map_or("nobody".into(), |name| name.escape_ascii().to_string()))
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let scratch = tempfile::tempdir()?;
    let cluster = scratch.path().join("cluster");
    set_up(&cluster)?;

    let mut claims = Vec::new();
    for name in ["van", "rover"] {
        let device = Device::switch_on(&cluster, name)?;
        claims.push((name, device.claim("pump-7", name)?));
        let tentative = device.holder("pump-7", ReadMode::Tentative)?;
        let committed = device.holder("pump-7", ReadMode::Local)?;
        println!("{name}, alone, claims pump-7: tentatively {tentative}, committed {committed}");
    }

    let mut undecided = DEVICES.to_vec();
    for turn in 0..100 {
        let pair = [turn, turn + 1].map(|index| DEVICES[index % DEVICES.len()]);
        let devices = [
            Device::switch_on(&cluster, pair[0])?,
            Device::switch_on(&cluster, pair[1])?,
        ];
        sleep(MEETING);
        println!("{} meets {}", pair[0], pair[1]);
        for (name, device) in pair.into_iter().zip(&devices) {
            let status = |&(_, id)| device.client.submitted(id).status();
            let statuses = claims.iter().map(status).collect::<Result<Vec<_>, _>>()?;
            if undecided.contains(&name) && !statuses.contains(&TransactionStatus::Pending) {
                undecided.retain(|&other| other != name);
                let holder = device.holder("pump-7", ReadMode::Local)?;
                println!("  {name} knows that pump-7 went to {holder}: {statuses:?}");
            }
        }
        if undecided.is_empty() {
            return Ok(());
        }
    }
    Err(format!("{undecided:?} never learned the outcome").into())
}

/// At the depot, before they leave, all five are on once to learn of the keyspace.
fn set_up(cluster: &Path) -> Result<(), Box<dyn Error>> {
    let mut config = ClusterConfig::new().epidemic(true);
    for name in DEVICES {
        let free_address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        config = config.node(name, free_address.to_string());
    }
    config.init(cluster)?;
    let nodes = DEVICES.iter().map(|name| Node::start(cluster.join(name)));
    let nodes = nodes.collect::<Result<Vec<_>, _>>()?;
    let credential = cluster.join("admin.toml");
    Client::connect(&credential)?
        .admin()
        .create_keyspace("jobs", Policy::voting())?;
    for node in &nodes {
        node.client(&credential)?.keyspace("jobs")?.get("pump-7")?;
    }
    Ok(())
}
