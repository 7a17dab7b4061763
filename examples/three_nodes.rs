//! Three members embedded in one async program. One of them stops, and the data is still there.
//!
//! A real cluster has each member on a machine of its own, with the same code.

use std::error::Error;
use std::net::TcpListener;

use quorate::{ClusterConfig, Node};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let scratch = tempfile::tempdir()?;
    let cluster = scratch.path().join("cluster");
    let names = ["n1", "n2", "n3"];

    // Creating a cluster and starting its members are separate acts.
    let mut config = ClusterConfig::new();
    for name in names {
        let free_address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        config = config.node(name, free_address.to_string());
    }
    config.init(&cluster)?;
    let nodes = names.iter().map(|name| Node::start(cluster.join(name)));
    let nodes = nodes.collect::<Result<Vec<_>, _>>()?;

    let client = nodes[0].client(cluster.join("admin.toml"))?;
    let shared = client.keyspace_async("default").await?;
    shared.insert_async("door/front", "locked").await?;

    nodes[1].stop();
    shared.insert_async("door/back", "open").await?;

    let mut doors = shared.scan_prefix("door/");
    while let Some(row) = doors.next_async().await {
        let (door, state) = row?;
        println!("{} is {}", door.escape_ascii(), state.escape_ascii());
    }
    assert!(
        shared
            .get_async("door/front")
            .await?
            .is_some_and(|state| state == "locked")
    );
    Ok(())
}
