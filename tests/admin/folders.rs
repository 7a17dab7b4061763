//! The files of nodes and clients: who can read them, and what happens when they are not right.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use quorate::ErrorKind::{Damaged, Invalid, Unsupported};
use quorate::{Error, ErrorKind, Result};
use quorate_protocol::catalog::Change;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::ShareFiles;
use quorate_replication::folder::{ClientFile, NodeFolder, read_authority};
use quorate_replication::{ClusterConfig, Issuer};
use tempfile::TempDir;

use crate::world::assert_fails;

pub fn cluster() -> TempDir {
    let folder = TempDir::new().unwrap();
    let config = ClusterConfig::new()
        .node("n1", "n1.invalid:1")
        .node("n2", "[::1]:2");
    config.init(folder.path()).unwrap();
    folder
}

fn everything_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| [everything_in(&path), vec![path]].concat())
        .collect()
}

fn rewrite(path: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(from));
    fs::write(path, text.replace(from, to)).unwrap();
}

/// Stands in for the engine: a database is one file.
fn start(folder: &Path) -> Result<()> {
    NodeFolder::open(folder)?.open_database(|data, create| match data.join("db").exists() {
        false if !create => Err(Error::new(ErrorKind::NotFound, "no database")),
        _ => fs::write(data.join("db"), "").map_err(|error| Error::io("write", data, error)),
    })
}

#[cfg(unix)]
#[test]
fn everything_is_for_its_owner_alone() {
    use std::os::unix::fs::PermissionsExt;
    let cluster = cluster();
    let node = NodeFolder::open(cluster.path().join("n1")).unwrap();
    node.share_files().unwrap().write("share", b"x").unwrap();
    Issuer::root(cluster.path().join("authority"))
        .unwrap()
        .renew(cluster.path().join("admin.toml"), Some(9))
        .unwrap();
    let paths = everything_in(cluster.path());
    assert!(paths.len() > 15);
    for path in paths {
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o077,
            0,
            "{path:?}"
        );
    }
}

#[test]
fn a_refused_init_leaves_everything_as_it_was() {
    let cluster = cluster();
    let before = fs::read(cluster.path().join("admin.toml")).unwrap();
    assert_fails(
        ClusterConfig::new().node("a", "a:1").init(cluster.path()),
        Invalid,
        "exists already",
    );
    assert_eq!(fs::read(cluster.path().join("admin.toml")).unwrap(), before);

    let fresh = cluster.path().join("fresh");
    for (name, address, why) in [
        ("a", "b:1", "member a already"),
        ("b", "a:1", "address of a"),
        ("../b", "b:1", "cannot name"),
        ("authority", "b:1", "is taken"),
        ("b", "b", "not an address"),
    ] {
        assert_fails(
            ClusterConfig::new()
                .node("a", "a:1")
                .node(name, address)
                .init(&fresh),
            Invalid,
            why,
        );
    }
    assert_fails(
        ClusterConfig::new().init(&fresh),
        Invalid,
        "at least one node",
    );
    assert!(!fresh.exists() && !cluster.path().join("a").exists());
}

#[test]
fn a_node_that_has_run_never_starts_without_its_data() {
    let cluster = cluster();
    let node = cluster.path().join("n1");
    let full = NodeFolder::open(&node)
        .unwrap()
        .open_database(|_, _| Err::<(), _>(Error::invalid("full")));
    assert!(full.is_err(), "a first start that fails may be tried again");
    start(&node).unwrap();
    start(&node).unwrap();
    fs::remove_file(node.join("data/db")).unwrap();
    assert_fails(start(&node), Damaged, "member replace n1");
    fs::remove_dir(node.join("data")).unwrap();
    assert_fails(start(&node), Damaged, "member replace n1");
    assert!(!node.join("data").exists());
}

#[test]
fn an_unknown_version_is_refused_before_anything_else_is_read() {
    let cluster = cluster();
    let path = |name| cluster.path().join(name);
    for file in ["admin.toml", "n1/node.toml", "authority/authority.toml"] {
        rewrite(&path(file), "version = 2", "version = 3\nnovelty = true");
    }
    assert_fails(
        ClientFile::read(path("admin.toml")),
        Unsupported,
        "version 3",
    );
    assert_fails(NodeFolder::open(path("n1")), Unsupported, "version 3");
    assert_fails(read_authority(path("authority")), Unsupported, "version 3");
}

#[test]
fn the_wrong_kind_of_path_is_explained() {
    let cluster = cluster();
    let path = |name| cluster.path().join(name);
    assert_fails(ClientFile::read(path("n1")), Invalid, "is a folder");
    assert_fails(
        ClientFile::read(path("nothing")),
        Invalid,
        "no credential file",
    );
    assert_fails(
        ClientFile::read(path("n1/node.toml")),
        Invalid,
        "not a credential file",
    );
    assert_fails(
        NodeFolder::open(path("admin.toml")),
        Invalid,
        "not a node's folder",
    );
    assert_fails(
        read_authority(path("n1")),
        Invalid,
        "not an authority's folder",
    );
    rewrite(&path("n1/node.toml"), "listen =", "lisen =");
    assert_fails(
        NodeFolder::open(path("n1")),
        Invalid,
        "line 5: unknown field `lisen`",
    );
}

#[test]
fn a_spoiled_credential_is_refused_without_being_quoted() {
    let cluster = cluster();
    let path = cluster.path().join("admin.toml");
    let (text, sound) = (
        fs::read_to_string(&path).unwrap(),
        ClientFile::read(&path).unwrap(),
    );
    let key = text
        .lines()
        .skip_while(|line| !line.contains("BEGIN PRIVATE"))
        .nth(1)
        .unwrap();
    for position in (0..text.len()).step_by(5) {
        let mut flipped = text.clone().into_bytes();
        flipped[position] ^= 2;
        for spoiled in [&flipped[..], &text.as_bytes()[..position]] {
            fs::write(&path, spoiled).unwrap();
            match ClientFile::read(&path) {
                Ok(file) => assert_eq!(
                    (&file.catalog, &file.credential.principal),
                    (&sound.catalog, &sound.credential.principal)
                ),
                Err(error) => assert!(!error.to_string().contains(&key[24..40]), "{error}"),
            }
        }
    }
    fs::write(&path, text.replace('\n', "\r\n")).unwrap();
    ClientFile::read(&path).unwrap();
}

#[test]
fn a_credential_file_remembers_only_later_catalogs_of_its_own_cluster() {
    let (ours, theirs) = (cluster(), cluster());
    let path = ours.path().join("admin.toml");
    let later = |folder: &TempDir| {
        let file = ClientFile::read(folder.path().join("admin.toml")).unwrap();
        let change = Change::CreateKeyspace {
            name: "new".into(),
            policy: Policy::quorum(),
        };
        file.catalog
            .apply(&change, &file.credential.principal)
            .unwrap()
    };
    let (first, second) = (ClientFile::read(&path).unwrap().catalog, later(&ours));
    for catalog in [&later(&theirs), &second, &first] {
        ClientFile::remember(&path, catalog).unwrap();
    }
    assert_eq!(*ClientFile::read(&path).unwrap().catalog, second);
}

#[test]
fn concurrent_edits_of_a_credential_file_all_survive() {
    let cluster = cluster();
    let path = &cluster.path().join("admin.toml");
    std::thread::scope(|scope| {
        for port in 1..=8 {
            scope.spawn(move || {
                ClientFile::update(path, |file| {
                    file.redirects.insert(&format!("old:{port}"), "new:1")
                })
                .unwrap()
            });
        }
    });
    let redirects = ClientFile::read(path).unwrap().redirects;
    assert!((1..=8).all(|port| redirects.resolve(&format!("old:{port}")) == "new:1"));
}

#[test]
fn a_share_is_overwritten_when_it_is_replaced_or_erased() {
    let cluster = cluster();
    let node = NodeFolder::open(cluster.path().join("n1")).unwrap();
    let (mut shares, path) = (
        node.share_files().unwrap(),
        cluster.path().join("n1/shares/k"),
    );
    // An open handle still sees the blocks of a file that has lost its name.
    let blocks = |mut file: fs::File| {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).unwrap();
        bytes
    };
    shares.write("k", b"one").unwrap();
    let first = fs::File::open(&path).unwrap();
    shares.write("k", b"two").unwrap();
    assert_eq!(**shares.read("k").unwrap().unwrap(), *b"two");
    let second = fs::File::open(&path).unwrap();
    shares.erase("k").unwrap();
    shares.erase("k").unwrap();
    assert_eq!([blocks(first), blocks(second)], [[0; 3]; 2]);

    fs::write(path.with_file_name(".left-by-a-crash"), "three").unwrap();
    let third = fs::File::open(path.with_file_name(".left-by-a-crash")).unwrap();
    assert!(node.share_files().unwrap().names().unwrap().is_empty());
    assert_eq!(blocks(third), [0; 5]);
    assert_fails(shares.read("../key.pem"), Invalid, "cannot name a share");
}

#[test]
fn a_node_takes_up_a_renewal_and_outlasts_a_bad_one() {
    let cluster = cluster();
    let path = |name| cluster.path().join(name);
    let mut node = NodeFolder::open(path("n1")).unwrap();
    let before = node.credential();
    assert!(node.reload_credential().unwrap().is_none());
    Issuer::delegate(path("admin.toml"))
        .unwrap()
        .renew(path("n1"), Some(4000))
        .unwrap();
    let renewed = node.reload_credential().unwrap().unwrap();
    assert!(renewed.principal.not_after > before.principal.not_after);

    fs::copy(path("n2/certificate.pem"), path("n1/certificate.pem")).unwrap();
    assert_fails(node.reload_credential(), Damaged, "does not belong");
    assert!(node.reload_credential().unwrap().is_none());
    assert_eq!(node.credential().chain, renewed.chain);
}
