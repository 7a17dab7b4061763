//! Runs the real `quorate` program: single commands in a [`Sandbox`], and nodes as a [`Cluster`].

mod cluster;
#[path = "../../../src/files.rs"]
mod files;
mod sandbox;
mod server;

use std::time::{Duration, Instant};

pub use cluster::{Cluster, free_address, free_port_block};
pub(crate) use files::copy_folder;
pub use sandbox::{Ran, Sandbox};
pub use server::Server;

/// Long enough for anything on a busy machine. Only a failing test waits for it.
pub const MAX_WAIT: Duration = Duration::from_secs(60);

/// Asks until there is an answer.
#[track_caller]
pub fn eventually<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + MAX_WAIT;
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}
