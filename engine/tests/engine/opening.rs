//! Creating, locking, and opening for reading.

use std::fs;

use quorate_engine::ErrorKind::{Damaged, Invalid, Locked, NotFound, ReadOnly, Unsupported};
use quorate_engine::{Config, Db, StoreKind, check};

use crate::support::{STORES, child, contents, files, kind, noise, role, small};

#[test]
fn only_a_writer_that_may_create_leaves_a_trace() {
    let folder = tempfile::tempdir().unwrap();
    let config = Config::new().path(folder.path().join("a/b"));
    assert_eq!(kind(config.clone().create(false).open()), Some(NotFound));
    assert_eq!(kind(config.clone().read_only(true).open()), Some(NotFound));
    assert_eq!(kind(check(&folder)), Some(NotFound));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);

    config.open().unwrap();
    config.create(false).open().unwrap();
    assert_eq!(kind(Config::new().open()), Some(Invalid));
    assert_eq!(kind(Db::open("")), Some(Invalid));
}

#[test]
fn other_peoples_files_are_left_alone() {
    let (folder, own) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fs::write(folder.path().join("log"), "a diary").unwrap();
    let before = files(folder.path());
    assert_eq!(kind(Db::open(&folder)), Some(Invalid));
    assert_eq!(kind(Db::open(folder.path().join("log"))), Some(Invalid));
    let db = Db::open(&own).unwrap();
    assert_eq!(kind(db.backup(&folder)), Some(Invalid));
    assert_eq!(kind(db.backup(&own)), Some(Invalid));
    drop(Config::new().path(&folder).temporary(true).open().unwrap());
    assert_eq!(files(folder.path()), before);
}

#[test]
fn a_second_process_is_refused() {
    if let Some(path) = role() {
        return assert_eq!(kind(Db::open(path)), Some(Locked));
    }
    let folder = tempfile::tempdir().unwrap();
    let _db = Db::open(&folder).unwrap();
    let second = child(folder.path().to_str().unwrap()).output().unwrap();
    assert!(String::from_utf8_lossy(&second.stdout).contains("1 passed"));
}

#[test]
fn readers_share_a_database_and_change_no_byte_of_it() {
    for &store in STORES {
        let folder = tempfile::tempdir().unwrap();
        let (writing, reading) = (small(&folder, store), small(&folder, store).read_only(true));
        let db = writing.open().unwrap();
        (0..40).for_each(|key| db.insert([key], noise(0, 300 * key as usize)).unwrap());
        let expected = contents(&db).unwrap();
        assert_eq!(kind(reading.open()), Some(Locked));
        assert_eq!(kind(writing.open()), Some(Locked));
        drop(db);

        let before = files(folder.path());
        let readers = [reading.open().unwrap(), reading.open().unwrap()];
        assert_eq!(kind(writing.open()), Some(Locked));
        for db in readers {
            assert!(contents(&db).unwrap() == expected && check(&folder).unwrap().is_sound());
            assert_eq!(kind(db.insert("k", "")), Some(ReadOnly));
            assert_eq!(kind(db.compact()), Some(ReadOnly));
            assert_eq!(kind(db.keyspace("new")), Some(NotFound));
            let copy = tempfile::tempdir().unwrap();
            db.backup(&copy).unwrap();
            assert!(contents(&small(&copy, store).open().unwrap()).unwrap() == expected);
        }
        assert!(files(folder.path()) == before);
    }
}

#[test]
fn a_database_keeps_its_store() {
    let folder = tempfile::tempdir().unwrap();
    drop(Db::open(&folder).unwrap());
    assert_eq!(kind(small(&folder, StoreKind::Sled).open()), Some(Invalid));
}

#[test]
fn a_newer_format_is_refused_and_not_taken_for_damage() {
    let folder = tempfile::tempdir().unwrap();
    drop(Db::open(&folder).unwrap());
    let path = folder.path().join("format");
    let mut bytes = fs::read(&path).unwrap();
    bytes.truncate(bytes.len() - 4);
    bytes[8] = 2;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    fs::write(path, bytes).unwrap();
    assert_eq!(kind(Db::open(&folder)), Some(Unsupported));
    assert_eq!(kind(check(&folder)), Some(Unsupported));
}

#[test]
fn an_unfinished_backup_never_passes_for_a_database() {
    let folder = tempfile::tempdir().unwrap();
    crate::support::temporary().backup(&folder).unwrap();
    fs::rename(folder.path().join("format"), folder.path().join("copying")).unwrap();
    assert_eq!(kind(Db::open(&folder)), Some(Damaged));
}
