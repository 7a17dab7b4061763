//! One `quorate serve` process, which never outlives its handle.

use std::fs;
use std::process::{Child, Command, ExitStatus};

use tempfile::NamedTempFile;

use super::eventually;

pub struct Server {
    child: Child,
    log: NamedTempFile,
}

impl Server {
    /// Starts the command and waits for its "ready".
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || log.as_file().try_clone().unwrap();
        let child = command.stdout(output()).stderr(output()).spawn().unwrap();
        let mut server = Self { child, log };
        eventually("a node to be ready", || {
            let log = server.log();
            let ready = log
                .split(|letter: char| !letter.is_alphabetic())
                .any(|word| word == "ready");
            assert!(
                ready || server.is_running(),
                "the node ended: {}",
                server.log()
            );
            ready.then_some(())
        });
        server
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// All that it has printed, to either output.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// Sends a signal by its name, such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        let line = format!("kill -s {name} {}", self.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &line])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Sends SIGTERM and waits for the end.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal("TERM");
        eventually("a node to stop", || self.child.try_wait().unwrap())
    }
}

/// Dropping it is a crash: SIGKILL.
impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- a node's output ---\n{}", self.log());
        }
    }
}
