//! What `status` and the metrics say as nodes come and go, and where nodes can be.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::{becomes_healthy, serve, status};
use crate::support::{Cluster, Sandbox, Server, free_address};

#[test]
fn status_says_what_is_wrong_and_what_to_do() {
    let mut cluster = Cluster::start(3);
    becomes_healthy(&cluster);
    assert!(cluster.ok("status --check").starts_with("Healthy"));

    cluster.kill(2);
    let text = cluster.ok("status");
    assert!(
        text.starts_with("Degraded") && text.contains("member replace n2"),
        "{text}"
    );
    cluster.run("status --check").exits(1);

    cluster.kill(3);
    let report = status(&cluster);
    assert_eq!(report["health"], "at_risk");
    assert_eq!(
        [0, 1].map(|member| report["members"][member]["up"].as_bool()),
        [Some(true), Some(false)]
    );
    assert!(report["keyspaces"][0]["writes_can_lose"].is_null());

    cluster.kill(1);
    cluster
        .run("status")
        .exits(3)
        .says(&format!("n3 at {}", cluster.address(3)));
}

#[test]
fn a_node_serves_its_metrics() {
    let (mut cluster, address) = (Cluster::init(1, ""), free_address());
    cluster.start_node_with(1, &format!("--metrics {address}"));
    cluster.ok("keyspace create second");
    let (mut socket, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    socket.read_to_string(&mut page).unwrap();
    for line in [
        "quorate_keyspaces 2",
        "quorate_members 1",
        "quorate_concerns{health=\"at_risk\"} 0",
    ] {
        assert!(page.lines().any(|found| found == line), "{page}");
    }
}

#[test]
fn members_are_reached_by_host_name_and_over_ipv6() {
    let Ok(probe) = TcpListener::bind("[::1]:0") else {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    };
    let (ipv6, port) = (
        probe.local_addr().unwrap(),
        crate::support::free_port_block(1),
    );
    drop(probe);
    let sandbox = Sandbox::new();
    sandbox.ok(&format!(
        "cluster init c --node a={ipv6} --node b=localhost:{port}"
    ));
    let _nodes =
        ["a", "b"].map(|name| Server::start(&mut sandbox.command(&format!("serve c/{name}"))));
    sandbox.ok("keyspace create both --cluster c/admin.toml");
    sandbox.ok("put k v --keyspace both --cluster c/admin.toml");
}

#[test]
fn a_member_changes_its_address() {
    let mut cluster = Cluster::start(3);
    cluster.ok("cert issue old --allow read:default --out old.toml");
    let (old, new) = (cluster.address(2), free_address());
    cluster.stop(2);
    cluster.ok(&format!("member address n2 {new}"));
    cluster.ok(&format!("cluster redirect cluster/n2 --map {old}={new}"));
    let _moved = serve(&cluster, "cluster/n2");
    becomes_healthy(&cluster);
    cluster.kill(1);
    cluster.ok("put k v");
    assert_eq!(cluster.ok("get k --cluster old.toml"), "v");
}

#[test]
fn a_node_that_lost_its_data_refuses_to_start() {
    let mut cluster = Cluster::start(1);
    cluster.stop(1);
    let data = cluster.folder(1).join("data");
    std::fs::remove_dir_all(&data).unwrap();
    cluster
        .run("serve cluster/n1")
        .exits(4)
        .says("member replace n1");
    std::fs::create_dir(&data).unwrap();
    cluster
        .run("serve cluster/n1")
        .exits(4)
        .says("member replace n1");
}

#[test]
fn init_refuses_bad_input_and_writes_nothing() {
    let sandbox = Sandbox::new();
    for flags in [
        "",
        "--nodes 0",
        "--nodes 65",
        "--nodes 2 --base-port 65535",
        "--nodes 1 --base-port 0",
        "--node a",
        "--node a=b",
        "--nodes 1 --node a=b:1",
    ] {
        sandbox.run(&format!("cluster init c {flags}")).exits(2);
        assert!(!sandbox.path("c").exists());
    }
    sandbox.ok("cluster init c --nodes 2 --base-port 65534");
    sandbox
        .run("cluster init c --nodes 2")
        .exits(2)
        .says("exists already");
}
