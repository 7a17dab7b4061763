//! Databases that earlier releases wrote must keep opening. `tests/fixtures/format-N-STORE` holds
//! one for each format version. They are never rewritten: a new version adds its own, with
//! `QUORATE_WRITE_FIXTURES=1 cargo test --test engine fixtures`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use quorate_engine::{Config, Db, StoreKind, check};

use crate::support::{STORES, contents, files, restore, setting, temporary};

fn fixture(store: StoreKind) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-1-{store}"))
}

/// Leaves every kind of row in the store, and every kind of write in the log.
fn fill(db: &Db) {
    for stage in ["stored", "logged"] {
        let rows = db.keyspace(stage).unwrap().buffered();
        (0..140).for_each(|key| rows.insert([key], [key]).unwrap());
        rows.remove_range([2]..[138]).unwrap();
        rows.remove([0]).unwrap();
        rows.insert("", "the empty key").unwrap();
        rows.insert("large", stage.repeat(1500)).unwrap();
        rows.insert_with_ttl("expired", "", Duration::ZERO).unwrap();
        rows.insert_with_ttl("expiring", "", Duration::from_secs(1 << 40))
            .unwrap();
        let typed = db.typed::<(String, i32), Vec<u64>>();
        typed.insert(&(stage.into(), -1), &vec![1, 300]).unwrap();
        if stage == "stored" {
            db.checkpoint().unwrap();
        }
    }
}

#[test]
fn the_fixture_with_a_kept_segment_opens_and_is_compacted() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1-kept");
    let value = "kept".repeat(2100);
    if setting("QUORATE_WRITE_FIXTURES").is_some() && !fixture.exists() {
        let db = temporary();
        db.insert("large", &value).unwrap();
        db.checkpoint().unwrap();
        restore(&fixture, &files(db.path()));
    }
    let folder = tempfile::tempdir().unwrap();
    restore(folder.path(), &files(&fixture));
    assert!(folder.path().join("values/1.log").exists() && check(&folder).unwrap().is_sound());
    let db = Db::open(&folder).unwrap();
    assert!(db.get("large").unwrap().unwrap() == value);
    db.compact().unwrap();
    assert!(db.get("large").unwrap().unwrap() == value);
}

#[test]
fn the_fixtures_of_format_1_open_and_take_writes() {
    let model = temporary();
    fill(&model);
    let expected = contents(&model).unwrap();
    for &store in STORES {
        if setting("QUORATE_WRITE_FIXTURES").is_some() && !fixture(store).exists() {
            let config = Config::new().temporary(true).store(store);
            let db = config.compression(true).without_threads().open().unwrap();
            fill(&db);
            db.flush().unwrap();
            // As after a crash: closing would empty the log.
            restore(&fixture(store), &files(db.path()));
        }
        let folder = tempfile::tempdir().unwrap();
        restore(folder.path(), &files(&fixture(store)));
        assert!(check(&folder).unwrap().is_sound());
        let db = Db::open(&folder).unwrap();
        assert!(db.store_kind() == store && contents(&db).unwrap() == expected);
        assert!(
            db.keyspace("stored")
                .unwrap()
                .ttl("expiring")
                .unwrap()
                .is_some()
        );
        db.insert("new", "")
            .and_then(|()| db.remove("new"))
            .unwrap();
        db.compact().unwrap();
        assert!(contents(&db).unwrap() == expected);
    }
}
