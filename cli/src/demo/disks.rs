//! The rest of the demo: what the disks of five nodes hold, and what a thief or an old copy can do.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use indicatif::HumanBytes;
use quorate::{Batch, Client, Layout, Policy, SharedKeyspace, Spread};

use super::nodes::Nodes;
use super::{claim, done, heading};
use crate::failure::{Failure, Outcome};

const NODES: usize = 5;
const FILES: u64 = 32;
const FILE_BYTES: u64 = 64 << 10;

pub(crate) fn show(folder: &Path) -> Outcome {
    heading("Search a stolen disk")?;
    let mut nodes = Nodes::start(folder.join("five"), NODES)?;
    let client = nodes.connect()?;
    client.admin().create_keyspace(
        "vault",
        Policy::quorum()
            .layout(Layout::Dispersed(3))
            .spread(Spread::Direct),
    )?;
    client
        .admin()
        .create_keyspace("ledger", Policy::quorum().faulty(1))?;
    done(
        "started five nodes, and made \"vault\": encrypted, and cut so that any 3 pieces rebuild a value",
    )?;
    let (plain, vault) = (client.keyspace("default")?, client.keyspace("vault")?);
    search_stolen_disks(&nodes, &plain, &vault)?;

    heading("Save storage")?;
    let before = stored_bytes(&mut nodes)?;
    store_files(&plain)?;
    let with_copies = stored_bytes(&mut nodes)?;
    store_files(&vault)?;
    let with_pieces = stored_bytes(&mut nodes)?;
    let (copies, pieces) = (
        with_copies.saturating_sub(before),
        with_pieces.saturating_sub(with_copies),
    );
    let given = FILES * FILE_BYTES;
    let cost = |bytes| {
        format!(
            "{} ({:.2}×)",
            HumanBytes(bytes),
            bytes as f64 / given as f64
        )
    };
    done(format_args!(
        "{} in \"default\", as whole copies, took {} on the five nodes",
        HumanBytes(given),
        cost(copies)
    ))?;
    claim(
        pieces < copies,
        format_args!("as much in \"vault\" took {}", cost(pieces)),
    )?;

    heading("Roll a disk back")?;
    roll_back(&mut nodes, &client.keyspace("ledger")?, folder)
}

fn search_stolen_disks(nodes: &Nodes, plain: &SharedKeyspace, vault: &SharedKeyspace) -> Outcome {
    let [open, secret] = [(); 2].map(|()| format!("{:032x}", rand::random::<u128>()));
    plain.insert("password", &open)?;
    vault.insert("password", &secret)?;
    let disks_with = |password: &str| -> Outcome<usize> {
        let found = nodes.all().map(|node| {
            Ok(usize::from(holds(
                &nodes.folder(node),
                password.as_bytes(),
            )?))
        });
        found.sum()
    };
    let found = disks_with(&open)?;
    claim(
        found > 0,
        format_args!("a password put in \"default\" can be read on {found} of the {NODES} disks"),
    )?;
    claim(
        disks_with(&secret)? == 0,
        "a password put in \"vault\" is in no file of any disk",
    )?;
    let read = nodes.connect()?.keyspace("vault")?.get("password")?;
    claim(
        read.as_deref() == Some(secret.as_bytes()),
        "a new client with the right certificate reads it",
    )
}

fn store_files(keyspace: &SharedKeyspace) -> Outcome {
    let mut batch = Batch::new();
    for file in 0..FILES {
        let mut contents = vec![0_u8; FILE_BYTES as usize];
        rand::fill(&mut contents[..]);
        batch.insert(format!("file/{file}"), contents);
    }
    Ok(keyspace.load(batch)?)
}

/// The size of all that is in the nodes' databases. They are stopped while it is read.
fn stored_bytes(nodes: &mut Nodes) -> Outcome<u64> {
    nodes.all().for_each(|node| nodes.stop(node));
    let sizes = nodes
        .all()
        .map(|node| Ok(quorate::check(nodes.folder(node).join("data"))?.bytes));
    let total = sizes.sum();
    nodes.all().try_for_each(|node| nodes.start_node(node))?;
    total
}

fn roll_back(nodes: &mut Nodes, ledger: &SharedKeyspace, folder: &Path) -> Outcome {
    // With n5 away, every write needs all the others, so n2 is sure to have each.
    nodes.kill(5);
    ledger.insert("balance", "100")?;
    let (disk, copy) = (nodes.folder(2), folder.join("old-n2"));
    nodes.kill(2);
    crate::files::copy_folder(&disk, &copy).map_err(|error| Failure::file("copy", &disk, error))?;
    nodes.start_node(2)?;
    done(
        "wrote balance = 100 to \"ledger\", which guards against one altered node, and copied n2's disk",
    )?;
    ledger.insert("balance", "0")?;
    done("wrote balance = 0 while n5 was down")?;
    // A rollback is detected from events that the node signed after the copy, such as this vote.
    nodes.connect()?.admin().drop_keyspace("vault")?;

    nodes.kill(2);
    let restored = fs::remove_dir_all(&disk).and_then(|()| fs::rename(&copy, &disk));
    restored.map_err(|error| Failure::file("replace", &disk, error))?;
    nodes.start_node(2)?;
    nodes.start_node(5)?;
    done("gave n2 its old disk and restarted n5, so that two nodes have the old balance")?;
    let client = nodes.connect()?;
    let balance = client.keyspace("ledger")?.get("balance")?;
    claim(
        balance.as_deref() == Some(b"0"),
        "a new client reads balance = 0",
    )?;
    claim(
        notices_rollback(&client, "n2")?,
        "n2 has learned from the others that its disk is old, and asks to be replaced",
    )
}

fn notices_rollback(client: &Client, node: &str) -> Outcome<bool> {
    let advice = format!("member replace {node}");
    for _ in 0..100 {
        if client
            .admin()
            .status()?
            .concerns
            .iter()
            .any(|concern| concern.advice.contains(&advice) && concern.reported_by == [node])
        {
            return Ok(true);
        }
        thread::sleep(Duration::from_millis(100));
    }
    Ok(false)
}

/// Whether any file in or below `path` has these bytes.
fn holds(path: &Path, wanted: &[u8]) -> Outcome<bool> {
    let failed = |error| Failure::file("search", path, error);
    if !path.is_dir() {
        let contents = fs::read(path).map_err(failed)?;
        return Ok(memchr::memmem::find(&contents, wanted).is_some());
    }
    let entries = fs::read_dir(path)
        .map_err(failed)?
        .map(|entry| Ok(entry?.path()));
    let paths = entries
        .collect::<io::Result<Vec<PathBuf>>>()
        .map_err(failed)?;
    paths
        .iter()
        .try_fold(false, |found, path| Ok(found || holds(path, wanted)?))
}
