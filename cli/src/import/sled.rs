//! `import --from-sled`: every tree of a sled 0.34 database becomes a keyspace.
//!
//! sled writes to a database even to open it, so a temporary copy is opened and the source is
//! only ever read.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;

use quorate::limits::{MAX_NAME_BYTES, check_keyspace_name};

use super::loader::{Loader, progress_bar};
use crate::failure::{Failure, Outcome, Status};
use crate::files::copy_folder;
use crate::options::Options;
use crate::output::{count, excerpt, note, print};
use crate::target::Limits;

const DEFAULT_TREE: &[u8] = b"__sled__default";
/// Leaves room for a number within the limit on keyspace names.
const MAX_STEM_BYTES: usize = MAX_NAME_BYTES - 10;

struct Tree {
    contents: sled::Tree,
    keyspace: String,
    keys: u64,
}

pub(crate) fn import(source: &Path, options: &Options) -> Outcome {
    let config = read_config(source)?;
    if options.db().is_ok_and(|db| is_within(&db, source)) {
        return Err(Failure::usage(
            "--db must be outside the sled database, which is left as it is",
        ));
    }
    let copy = tempfile::tempdir()
        .map_err(|error| Failure::file("create a folder in", &std::env::temp_dir(), error))?;
    let lock = lock_against_writers(source)?;
    copy_folder(source, copy.path())
        .map_err(|error| Failure::file("make a temporary copy of", source, error))?;
    drop(lock);

    // sled panics on most kinds of damage.
    let checked = panic::catch_unwind(AssertUnwindSafe(|| {
        let db = config
            .path(copy.path())
            .open()
            .map_err(|error| failure(source, error))?;
        Ok((check_trees(&db, source, options)?, db))
    }));
    let damaged = |_| {
        Err(Failure::new(
            Status::Damaged,
            format!("sled cannot read {}", source.display()),
        ))
    };
    let (trees, _db) = checked.unwrap_or_else(damaged)?;

    let place = options.place_to_write()?;
    let targets: Outcome<Vec<_>> = trees
        .iter()
        .map(|tree| place.keyspace_to_write(&tree.keyspace))
        .collect();
    for (tree, target) in trees.iter().zip(targets?) {
        let mut loader = Loader::new(&target);
        let pushed = progress_bar("writing", tree.keys)
            .wrap_iter(tree.contents.iter())
            .try_for_each(|entry| {
                let (key, value) = entry.map_err(|error| failure(source, error))?;
                loader.push(&key, &value)
            });
        loader.finish(pushed)?;
    }
    // Printed last, so that a closed pipe cannot end the import halfway.
    trees.iter().try_for_each(|Tree { keys, keyspace, .. }| {
        print(format_args!(
            "imported {} into {keyspace}",
            count(*keys, "key")
        ))
    })
}

/// sled refuses a database unless it is told the settings that the database was made with.
fn read_config(source: &Path) -> Outcome<sled::Config> {
    fs::metadata(source).map_err(|error| Failure::file("read", source, error))?;
    let path = source.join("conf");
    if !path.is_file() || !source.join("db").is_file() {
        let source = source.display();
        return Err(Failure::usage(format!(
            "{source} is not a sled database: it lacks the files conf and db"
        )));
    }
    let bytes = fs::read(&path).map_err(|error| Failure::file("read", &path, error))?;
    let text = String::from_utf8_lossy(&bytes);
    let setting = |name| text.lines().find_map(|line| line.strip_prefix(name));
    if setting("use_compression: ") == Some("true") {
        return Err(Failure::usage(format!(
            "{} is compressed, which this program cannot read; copy it to a plain one with sled's export and import",
            source.display(),
        )));
    }
    let config = sled::Config::new()
        .cache_capacity(16 << 20)
        .flush_every_ms(None);
    Ok(
        match setting("segment_size: ").and_then(|size| size.parse().ok()) {
            Some(size_bytes) => config.segment_size(size_bytes),
            None => config,
        },
    )
}

fn is_within(path: &Path, folder: &Path) -> bool {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let existing = path
        .ancestors()
        .find_map(|ancestor| ancestor.canonicalize().ok());
    existing
        .zip(folder.canonicalize().ok())
        .is_some_and(|(path, folder)| path.starts_with(folder))
}

fn lock_against_writers(source: &Path) -> Outcome<File> {
    let path = source.join("db");
    let file = File::open(&path).map_err(|error| Failure::file("read", &path, error))?;
    match file.try_lock_shared() {
        Ok(()) => Ok(file),
        Err(TryLockError::Error(error)) => Err(Failure::file("lock", &path, error)),
        Err(TryLockError::WouldBlock) => {
            let message = format!(
                "{} is open in another program; stop that first",
                source.display()
            );
            Err(Failure::new(Status::Unavailable, message))
        }
    }
}

fn check_trees(db: &sled::Db, source: &Path, options: &Options) -> Outcome<Vec<Tree>> {
    let limits = options.limits()?;
    let mut names = db.tree_names();
    // Trees with valid names come first, so that a generated name never displaces one of theirs.
    names.sort_by_key(|name| (name != DEFAULT_TREE, !is_keyspace_name(name), name.clone()));
    let mut taken = BTreeSet::new();
    let mut trees = Vec::new();
    for name in names {
        let contents = db
            .open_tree(&name)
            .map_err(|error| failure(source, error))?;
        let keys = count_keys(&contents, limits, source)?;
        let keyspace = match &*name {
            DEFAULT_TREE if keys == 0 => continue,
            DEFAULT_TREE => options.keyspace_name().to_owned(),
            _ => keyspace_name(&name, &taken),
        };
        if name != DEFAULT_TREE && name != keyspace.as_bytes() {
            note(format_args!(
                "the tree {} becomes the keyspace {keyspace}",
                excerpt(&name)
            ));
        }
        taken.insert(keyspace.clone());
        trees.push(Tree {
            contents,
            keyspace,
            keys,
        });
    }
    Ok(trees)
}

fn count_keys(tree: &sled::Tree, limits: Limits, source: &Path) -> Outcome<u64> {
    tree.iter().try_fold(0, |keys, entry| {
        let (key, value) = entry.map_err(|error| failure(source, error))?;
        limits.check(&key, &value).map_err(|cause| {
            Failure::usage(format!(
                "tree {}, key {}: {cause}",
                excerpt(&tree.name()),
                excerpt(&key)
            ))
        })?;
        Ok(keys + 1)
    })
}

fn is_keyspace_name(name: &[u8]) -> bool {
    str::from_utf8(name).is_ok_and(|name| check_keyspace_name(name).is_ok())
}

/// The tree's own name if a keyspace can have it, else one like it that no other has.
fn keyspace_name(tree: &[u8], taken: &BTreeSet<String>) -> String {
    let mut stem = String::from_utf8_lossy(tree).into_owned();
    if !is_keyspace_name(tree) {
        let letter = |&byte: &u8| match byte.is_ascii_alphanumeric() {
            true => char::from(byte).to_string(),
            false => format!("_{byte:02x}"),
        };
        stem = format!("tree-{}", tree.iter().map(letter).collect::<String>());
        stem.truncate(MAX_STEM_BYTES);
    }
    let numbered = (2..).map(|number| format!("{stem}-{number}"));
    let mut candidates = std::iter::once(stem.clone()).chain(numbered);
    candidates
        .find(|name| !taken.contains(name))
        .expect("there are endless numbers")
}

fn failure(source: &Path, error: sled::Error) -> Failure {
    let status = match error {
        sled::Error::Io(error) => return Failure::file("read the copy of", source, error),
        sled::Error::Unsupported(_) => Status::Usage,
        _ => Status::Damaged,
    };
    Failure::new(
        status,
        format!("sled cannot read {}: {error}", source.display()),
    )
}
