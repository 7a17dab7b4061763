//! Writers that keep going while a test changes the cluster, and then say what must be there.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use quorate::{Client, Swap};

use crate::support::eventually;

/// Counts up one key of a keyspace by compare-and-swap.
pub struct Load {
    keyspace: String,
    acknowledged: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    /// Gives the highest count that may have been written.
    writer: Option<JoinHandle<u64>>,
}

impl Load {
    pub fn start(credential: &Path, keyspace: &str) -> Self {
        let shared = Client::connect(credential)
            .unwrap()
            .keyspace(keyspace)
            .unwrap();
        shared.insert("count", "0").unwrap();
        let (acknowledged, stop) = (
            Arc::new(AtomicU64::new(0)),
            Arc::new(AtomicBool::new(false)),
        );
        let (count, stopped) = (acknowledged.clone(), stop.clone());
        let writer = thread::spawn(move || {
            let mut in_doubt = false;
            while !stopped.load(SeqCst) {
                let old = count.load(SeqCst);
                let [expected, new] = [old, old + 1].map(|count| count.to_string().into_bytes());
                match shared.compare_and_swap("count", Some(&expected), Some(&new)) {
                    Ok(Swap::Done) => {}
                    Ok(Swap::Mismatch { current }) => {
                        assert!(
                            in_doubt && current.as_deref() == Some(&new),
                            "{old} became {current:?}"
                        );
                    }
                    Err(error) => {
                        in_doubt |= error.may_have_happened();
                        continue;
                    }
                }
                count.store(old + 1, SeqCst);
                in_doubt = false;
                thread::sleep(Duration::from_millis(20));
            }
            count.load(SeqCst) + u64::from(in_doubt)
        });
        Self {
            keyspace: keyspace.to_owned(),
            acknowledged,
            stop,
            writer: Some(writer),
        }
    }

    /// Waits for a write that began after this call.
    pub fn goes_on(&self) {
        let before = self.acknowledged.load(SeqCst);
        eventually(&format!("writes to {}", self.keyspace), || {
            (self.acknowledged.load(SeqCst) > before + 1).then_some(())
        });
    }

    /// Checks, as a new client, that no acknowledged write is lost.
    pub fn finish(mut self, credential: &Path) {
        self.goes_on();
        self.stop.store(true, SeqCst);
        let highest = self.writer.take().unwrap().join().unwrap();
        let shared = Client::connect(credential)
            .unwrap()
            .keyspace(&self.keyspace)
            .unwrap();
        let count = str::from_utf8(&shared.get("count").unwrap().unwrap())
            .unwrap()
            .parse()
            .unwrap();
        assert!(
            (self.acknowledged.load(SeqCst)..=highest).contains(&count),
            "{}: {count}",
            self.keyspace
        );
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}
