//! Files that are changed, cut short or missing.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use quorate_engine::{Config, Db, ErrorKind, Result, StoreKind, check, salvage};

use crate::support::{Contents, contents, files, noise, restore, setting, small};

struct Sample {
    files: BTreeMap<PathBuf, Vec<u8>>,
    contents: Contents,
}

fn config(path: &Path) -> Config {
    small(path, StoreKind::Lsm)
        .memtable_bytes(1 << 20)
        .without_threads()
}

/// Two overlapping tables of several blocks, a value file, and commits that are only in the log.
fn sample(compress: bool) -> Sample {
    let folder = tempfile::tempdir().unwrap();
    let db = config(folder.path()).compression(compress).open().unwrap();
    let users = db.keyspace("users").unwrap().buffered();
    (0..100).for_each(|key| users.insert([key], noise(0, 100)).unwrap());
    db.insert("large", noise(1, 8200)).unwrap();
    db.checkpoint().unwrap();
    (20..70).for_each(|key| users.insert([key], noise(key.into(), 100)).unwrap());
    users.remove([5]).unwrap();
    db.checkpoint().unwrap();
    (0..3).for_each(|key| db.insert([key], "logged").unwrap());
    let contents = contents(&db).unwrap();
    drop((db, users));
    let files = files(folder.path());
    Sample { files, contents }
}

/// A value file that was a segment of the log, with a small row and a removal among its values.
fn sample_with_a_kept_segment() -> Sample {
    let folder = tempfile::tempdir().unwrap();
    let db = config(folder.path()).open().unwrap();
    db.insert("large", noise(1, 8200)).unwrap();
    db.insert("small", "").unwrap();
    db.remove("absent").unwrap();
    db.insert("larger", noise(2, 8300)).unwrap();
    db.checkpoint().unwrap();
    (0..3).for_each(|key| db.insert([key], "logged").unwrap());
    let contents = contents(&db).unwrap();
    drop(db);
    let files = files(folder.path());
    assert!(files.contains_key(Path::new("values/1.log")));
    Sample { files, contents }
}

impl Sample {
    /// Reads a changed copy in every way, and returns whether the change was noticed.
    fn check(&self, what: &str, change: impl FnOnce(&Path)) -> bool {
        let folder = tempfile::tempdir().unwrap();
        restore(folder.path(), &self.files);
        change(folder.path());
        let report = check(&folder).unwrap_or_else(|error| panic!("{what}: {error}"));

        let verdict = |read: Result<()>| match read {
            Ok(()) => {}
            Err(error) => {
                assert!(
                    error.kind() == ErrorKind::Damaged && error.file().is_some(),
                    "{what}: {error}"
                );
                assert!(!report.is_sound(), "{what}: the check missed that {error}");
            }
        };
        for read_only in [true, false] {
            verdict(config(folder.path()).read_only(read_only).open().map(|db| {
                verdict(self.read_keys(&db, what));
                verdict(contents(&db).map(|found| assert!(found == self.contents, "{what}")));
                if !read_only {
                    verdict(db.compact());
                    verdict(self.read_keys(&db, what));
                }
            }));
        }
        !report.is_sound()
    }

    fn read_keys(&self, db: &Db, what: &str) -> Result<()> {
        assert!(
            db.keyspace_names().iter().eq(self.contents.keys()),
            "{what}"
        );
        for (name, rows) in &self.contents {
            for (key, value) in rows.iter().step_by(7) {
                assert!(
                    db.keyspace(name)?
                        .get(key)?
                        .is_some_and(|found| found == *value),
                    "{what}"
                );
            }
        }
        Ok(())
    }
}

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// `QUORATE_STRIDE=1` changes every byte.
#[test]
fn any_changed_byte_gives_the_right_value_or_a_damage_error() {
    let mut changes = 0;
    for sample in [sample(false), sample(true), sample_with_a_kept_segment()] {
        for (path, bytes) in &sample.files {
            let stride =
                setting("QUORATE_STRIDE").map_or(bytes.len() / 12 + 1, |stride| stride as usize);
            let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0);
            for at in (0..bytes.len()).rev().step_by(stride) {
                let what = format!("byte {at} of {}", path.display());
                let flip = |bytes: &mut Vec<u8>| bytes[at] ^= 1 << (at % 8);
                let noticed = sample.check(&what, |folder| edit(folder.join(path), flip));
                assert!(noticed || at > used && path.starts_with("log"), "{what}");
                changes += 1;
            }
        }
    }
    eprintln!("{changes} bytes changed");
}

#[test]
fn a_missing_or_shortened_file_is_noticed() {
    [sample(false), sample_with_a_kept_segment()]
        .iter()
        .for_each(remove_and_shorten_each_file);
}

fn remove_and_shorten_each_file(sample: &Sample) {
    for (path, bytes) in sample.files.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        let what = path.display().to_string();
        assert!(
            sample.check(&what, |folder| fs::remove_file(folder.join(path)).unwrap()),
            "{what}"
        );
        for size in [0, bytes.len() / 2, bytes.len() - 1] {
            let cut = |folder: &Path| edit(folder.join(path), |bytes| bytes.truncate(size));
            assert!(sample.check(&what, cut), "{what} cut to {size}");
        }
    }
    for name in ["log", "lsm", "lsm/tables", "values"] {
        assert!(sample.check(name, |folder| {
            fs::remove_dir_all(folder.join(name)).unwrap()
        }));
    }
}

#[test]
fn a_store_or_a_log_from_an_earlier_time_is_noticed() {
    let sample = sample(false);
    let earlier = tempfile::tempdir().unwrap();
    config(earlier.path())
        .open()
        .unwrap()
        .insert("k", "v")
        .unwrap();
    for part in ["lsm", "log"] {
        assert!(sample.check(part, |folder| {
            fs::remove_dir_all(folder.join(part)).unwrap();
            restore(&folder.join(part), &files(&earlier.path().join(part)));
        }));
    }
}

#[test]
fn salvage_keeps_what_is_sound_and_lists_what_is_not() {
    let sample = sample(false);
    let all_keys: usize = sample.contents.values().map(BTreeMap::len).sum();
    for (path, bytes) in sample.files.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        let (folder, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        restore(folder.path(), &sample.files);
        edit(folder.path().join(path), |damaged| {
            damaged[(bytes.len() / 2).min(70)] ^= 1
        });
        let before = files(folder.path());
        let report = salvage(&folder, &copy).unwrap();
        assert!(files(folder.path()) == before && check(&copy).unwrap().is_sound());

        // No value is out of date, and no removed key is back.
        let found = contents(&Db::open(&copy).unwrap()).unwrap();
        for (name, rows) in &found {
            assert!(
                rows.iter()
                    .all(|(key, value)| sample.contents[name].get(key) == Some(value))
            );
        }
        let lost = all_keys - report.keys as usize;
        assert_eq!(
            found.values().map(BTreeMap::len).sum::<usize>(),
            all_keys - lost
        );
        let (expected_loss, expected_text) = match path
            .iter()
            .map(|part| part.to_str().unwrap())
            .collect::<Vec<_>>()[..]
        {
            ["lsm", "tables", _] => (1..=42, "some keys between"),
            ["values", _] => (1..=1, "the key \"large\" in \"default\""),
            ["log", name] if name != "head" => (1..=1, "records"),
            _ => (0..=0, "is damaged"),
        };
        let losses: Vec<_> = report.losses.iter().map(ToString::to_string).collect();
        assert!(
            expected_loss.contains(&lost),
            "{}: {lost} lost",
            path.display()
        );
        assert!(
            losses.len() == 1 && losses[0].contains(expected_text),
            "{losses:?}"
        );
    }
}
