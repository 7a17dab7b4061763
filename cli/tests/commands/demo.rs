//! The demo passes its own checks, and leaves nothing behind however it ends.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::Stdio;

use crate::support::{Ran, Sandbox, eventually};

fn leaves_no_files(sandbox: &Sandbox) -> bool {
    let names = sandbox
        .path("")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    names.filter(|name| name != "people.csv").count() == 0
}

#[test]
fn the_demo_tours_with_the_users_file() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "people.csv",
        "Name;Mail\nAda;ada@example.org\nAlan;alan@example.org\n",
    );
    sandbox
        .run("demo people.csv --key phone")
        .exits(2)
        .says("line 1");
    let tour = Ran::of(
        sandbox
            .command("demo people.csv --key mail")
            .env("TMPDIR", sandbox.path("")),
    )
    .ok();
    for expected in [
        "ada@example.org",
        "killed n1, and read back 2 keys",
        "in no file",
        "reads balance = 0",
    ] {
        assert!(tour.contains(expected), "{tour}");
    }
    assert!(leaves_no_files(&sandbox));
}

#[test]
fn the_nodes_of_an_interrupted_demo_end_with_it() {
    for signal in ["TERM", "KILL"] {
        let sandbox = Sandbox::new();
        let mut command = sandbox.command("demo");
        let mut demo = command
            .env("TMPDIR", sandbox.path(""))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(demo.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap);
        let started = lines.find(|line| line.contains("started")).unwrap();
        let last_address = started.rsplit(' ').next().unwrap();
        assert!(TcpStream::connect(last_address).is_ok());
        Ran::of(&mut sandbox.shell(&format!("kill -s {signal} {}", demo.id()))).ok();
        assert_eq!(demo.wait().unwrap().code(), None);
        eventually("the nodes to end", || {
            TcpStream::connect(last_address).err()
        });
        assert!(signal == "KILL" || leaves_no_files(&sandbox));
    }
}
