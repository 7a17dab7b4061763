//! A store for a service's passwords, on three machines of which any one may be stolen.
//!
//! There is no key file to guard: any two nodes' Shamir shares rebuild the key, and only in a
//! client's memory.

use std::error::Error;
use std::net::TcpListener;

use quorate::{Client, ClusterConfig, Node, Policy};

fn main() -> Result<(), Box<dyn Error>> {
    let scratch = tempfile::tempdir()?;
    let cluster = scratch.path().join("cluster");
    let names = ["n1", "n2", "n3"];
    let folders = names.map(|name| cluster.join(name));

    let mut config = ClusterConfig::new();
    for name in names {
        let free_address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        config = config.node(name, free_address.to_string());
    }
    config.init(&cluster)?;
    let nodes = folders.iter().map(Node::start);
    let nodes = nodes.collect::<Result<Vec<_>, _>>()?;

    let client = Client::connect(cluster.join("admin.toml"))?;
    let policy = Policy::quorum().secret(2);
    println!("{}\n", policy.check(names.len())?.describe());
    client.admin().create_keyspace("passwords", policy)?;

    // The calls are those of any keyspace. The first one fetches the shares.
    let passwords = client.keyspace("passwords")?;
    passwords.insert("billing/database", "correct horse")?;
    passwords.insert("billing/mail", "battery staple")?;
    let rotated = passwords.compare_and_swap(
        "billing/mail",
        Some(b"battery staple"),
        Some(b"paper lantern"),
    )?;
    assert!(rotated.is_done());

    // After this, shares that anyone copied earlier are of no use with today's disks.
    let rekeyed = client.rekey("passwords", |progress| println!("{progress}"))?;
    println!("{rekeyed}\n");
    let password = passwords.get("billing/mail")?;
    assert!(password.is_some_and(|password| password == "paper lantern"));

    nodes.iter().for_each(Node::stop);
    let print = |key: &[u8], value: &[u8]| {
        println!("  {} = {}", key.escape_ascii(), value.escape_ascii());
        Ok(())
    };
    let Err(refusal) = quorate::recover(&folders[..1], "passwords", print) else {
        return Err("one share rebuilt the key".into());
    };
    println!("A thief with one disk: {refusal}");
    println!("The owner, with two disks left after a fire:");
    let recovered = quorate::recover(&folders[1..], "passwords", print)?;
    assert_eq!(recovered.values, 2);
    Ok(())
}
