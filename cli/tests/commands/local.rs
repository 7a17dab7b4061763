//! The data commands on a local database.

use std::fs;
use std::process::Stdio;

use crate::support::{Ran, Sandbox};

#[test]
fn values_come_back_byte_for_byte_from_either_store() {
    let sandbox = Sandbox::new();
    let bytes: Vec<u8> = (0..=255).collect();
    for store in ["lsm", "sled"] {
        sandbox
            .run_with_input(&format!("put bytes --db {store} --store {store}"), &bytes)
            .ok();
        assert_eq!(
            sandbox.run(&format!("get bytes --db {store}")).stdout,
            bytes
        );
    }
    sandbox.ok("--db data put '' ''");
    assert_eq!(sandbox.ok("get '' --db data"), "");
    sandbox.ok("put -1 -2.5 --db data");
    assert_eq!(sandbox.ok("get -1 --db data"), "-2.5");
    sandbox.ok("del -1 --db data");
    sandbox.run("get -1 --db data").exits(1).says("no such key");
}

#[test]
fn compare_and_swap_changes_only_what_was_expected() {
    let sandbox = Sandbox::new();
    sandbox
        .run("cas k --expect a b --db data")
        .exits(1)
        .says("does not exist");
    sandbox.ok("cas k --absent a --db data");
    sandbox
        .run("cas k --absent b --db data")
        .exits(1)
        .says("has the value \"a\"");
    sandbox.ok("cas k --expect a b --db data");
    sandbox.run("cas k c --db data").exits(2);
    assert_eq!(sandbox.ok("get k --db data"), "b");
}

#[test]
fn scan_meets_all_its_conditions_and_escapes() {
    let sandbox = Sandbox::new();
    sandbox
        .run_with_input(
            "import - --no-header --value 2 --db data",
            b"a,1\nb1,2\nb2,3\nb3,4\nc,5\n",
        )
        .ok();
    let scan = |flags: &str| sandbox.ok(&format!("scan --db data {flags}"));
    assert_eq!(scan("--prefix b --from b2"), "b2\t3\nb3\t4\n");
    assert_eq!(scan("--to b3 --reverse --limit 2"), "b2\t3\nb1\t2\n");
    assert_eq!(scan("--from c --to a"), "");
    sandbox
        .run_with_input("put z --db data", b"\x1b[2J\t\n\xff\\")
        .ok();
    assert_eq!(scan("--prefix z"), "z\t\\x1b[2J\\t\\n\\xff\\\\\n");
}

#[test]
fn reading_and_refused_writing_create_nothing() {
    let sandbox = Sandbox::new();
    for command in [
        "get k",
        "scan",
        "export",
        "check",
        "compact",
        "backup copy",
        "import none.csv",
        "add k 1",
        "put k v --keyspace ''",
        "put k v --keyspace 'a\tb'",
    ] {
        sandbox.run(&format!("{command} --db data")).exits(2);
    }
    sandbox
        .run(&format!("put {} v --db data", "k".repeat(32 * 1024 + 1)))
        .exits(2)
        .says("32 KiB");
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 0);

    sandbox.ok("put k v --keyspace users --db data");
    sandbox
        .run("get k --keyspace user --db data")
        .exits(2)
        .says("users");
    sandbox.run("get k --db data").exits(1);
}

#[test]
fn a_flag_counts_for_more_than_a_variable() {
    let sandbox = Sandbox::new();
    sandbox.run("get k").exits(2).says("--db");
    sandbox
        .run("get k --db data --cluster file")
        .exits(2)
        .says("not both");
    sandbox.run("get k --db data --timeout 0").exits(2);
    Ran::of(sandbox.command("put k v").env("QUORATE_DB", "data")).ok();
    assert_eq!(
        Ran::of(
            sandbox
                .command("get k --db data")
                .env("QUORATE_CLUSTER", "file")
        )
        .ok(),
        "v"
    );
}

#[test]
fn a_database_in_use_is_unavailable() {
    let sandbox = Sandbox::new();
    let _db = quorate::Db::open(sandbox.path("data")).unwrap();
    sandbox
        .run("put k v --db data")
        .exits(3)
        .says("did not happen");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let sandbox = Sandbox::new();
    sandbox.ok("put k v --db data");
    for command in [
        "get k",
        "scan",
        "export",
        "check",
        "completions bash",
        "--help",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = sandbox.command(&format!("{command} --db data"));
        let output = command
            .stdout(writer)
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert_eq!(
            (output.status.code(), &output.stderr[..]),
            (Some(0), &b""[..]),
            "{command:?}"
        );
    }
}

#[test]
fn damage_is_reported_and_a_backup_is_free_of_it() {
    let sandbox = Sandbox::new();
    let rows: String = (0..5000)
        .map(|row| format!("key-{row},value-{row}\n"))
        .collect();
    sandbox
        .run_with_input("import - --no-header --db data", rows.as_bytes())
        .ok();
    sandbox.ok("compact --db data");
    assert!(
        sandbox
            .ok("check --db data")
            .starts_with("sound: 5,000 keys")
    );
    let contents = sandbox.ok("export --db data");
    sandbox.ok("backup --db data copy");
    sandbox.run("backup --db data copy").exits(2);

    let mut damaged = 0;
    for (path, mut bytes) in sandbox.files("data") {
        if let Some(place) = bytes.windows(10).position(|window| window == b"value-2500") {
            bytes[place] ^= 1;
            fs::write(path, bytes).unwrap();
            damaged += 1;
        }
    }
    assert!(damaged > 0);
    sandbox.run("get key-2500 --db data").exits(4);
    sandbox.run("export --db data").exits(4);
    assert!(
        sandbox
            .run("check --db data")
            .exits(4)
            .text()
            .contains("lost: ")
    );
    sandbox.run("check --db data --salvage rescued").exits(4);
    assert_eq!(
        sandbox.ok("get key-1 --db rescued"),
        r#"{"1":"key-1","2":"value-1"}"#
    );
    assert_eq!(sandbox.ok("export --db copy"), contents);
}
