//! What the engine's tests share.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use quorate_engine::{Config, Db, Result, StoreKind};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub(crate) const STORES: &[StoreKind] = &[
    StoreKind::Lsm,
    #[cfg(feature = "sled")]
    StoreKind::Sled,
];

/// Every keyspace with its rows.
pub(crate) type Contents = BTreeMap<String, BTreeMap<Vec<u8>, Vec<u8>>>;

/// Runs `test` with `count` seeds, or `QUORATE_SEEDS` of them, or only with `QUORATE_SEED`.
pub(crate) fn seeds(count: u64, mut test: impl FnMut(u64)) {
    struct Replay(u64);
    impl Drop for Replay {
        fn drop(&mut self) {
            if std::thread::panicking() {
                let thread = std::thread::current();
                let (seed, name) = (self.0, thread.name().unwrap_or_default());
                eprintln!("replay: QUORATE_SEED={seed} cargo test --test engine {name}");
            }
        }
    }
    let all = 0..setting("QUORATE_SEEDS").unwrap_or(count);
    for seed in setting("QUORATE_SEED").map_or(all, |seed| seed..seed + 1) {
        let _replay = Replay(seed);
        test(seed);
    }
}

pub(crate) fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is no number")),
    )
}

/// Bytes that do not compress.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Settings under which a little data goes through checkpoints and compactions.
pub(crate) fn small(path: impl AsRef<Path>, store: StoreKind) -> Config {
    let config = Config::new().path(path).store(store);
    config.cache_capacity(1 << 20).memtable_bytes(32 << 10)
}

pub(crate) fn temporary() -> Db {
    Config::new().temporary(true).open().unwrap()
}

pub(crate) fn contents(db: &Db) -> Result<Contents> {
    let rows = |name: String| {
        let rows = db.keyspace(&name)?.iter();
        let rows = rows.map(|row| row.map(|(key, value)| (key.to_vec(), value.to_vec())));
        Ok((name, rows.collect::<Result<_>>()?))
    };
    db.keyspace_names().into_iter().map(rows).collect()
}

/// Every file under `folder` with its bytes, by relative path.
pub(crate) fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap();
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            let inner = files(&entry.path()).into_iter();
            found.extend(inner.map(|(path, bytes)| (name.join(path), bytes)));
        } else {
            found.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    found
}

pub(crate) fn restore(folder: &Path, files: &BTreeMap<PathBuf, Vec<u8>>) {
    for (path, bytes) in files {
        let path = folder.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

/// Waits for background work. The deadline only keeps a failure from hanging.
pub(crate) fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !done() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) fn kind<T>(result: Result<T>) -> Option<quorate_engine::ErrorKind> {
    result.err().map(|error| error.kind())
}

/// Runs the current test again in a process of its own, where [`role`] returns `role`.
pub(crate) fn child(role: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    let test = std::thread::current().name().unwrap().to_owned();
    command.args([
        &test,
        "--exact",
        "--include-ignored",
        "--nocapture",
        "--quiet",
    ]);
    command
        .env("QUORATE_TEST_ROLE", role)
        .stdout(Stdio::piped());
    command
}

pub(crate) fn role() -> Option<String> {
    std::env::var("QUORATE_TEST_ROLE").ok()
}

/// Runs `test` where no other test shares its threads, descriptors and memory.
pub(crate) fn alone(test: impl FnOnce()) {
    if role().is_some() {
        return test();
    }
    let output = child("alone").spawn().unwrap().wait_with_output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"));
}
