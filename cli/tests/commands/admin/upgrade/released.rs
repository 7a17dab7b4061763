//! The programs of the first release, built from this repository's history.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use crate::support::{Ran, eventually};

const COMMIT: &str = "ba9d427";

pub struct Released {
    pub quorate: PathBuf,
    steady_writer: PathBuf,
}

impl Released {
    /// The first build takes some minutes. It is kept, under the target folder.
    pub fn build() -> Self {
        let cli = Path::new(env!("CARGO_MANIFEST_DIR"));
        let tree = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("released-{COMMIT}"));
        let archive = tree.with_extension("tar");
        fs::create_dir_all(&tree).unwrap();
        let mut git = Command::new("git");
        git.current_dir(cli.join(".."));
        Ran::of(git.args(["archive", COMMIT, "--output"]).arg(&archive)).ok();
        Ran::of(
            Command::new("tar")
                .current_dir(&tree)
                .arg("-xf")
                .arg(&archive),
        )
        .ok();
        fs::create_dir_all(tree.join("cli/src/bin")).unwrap();
        let writer = tree.join("cli/src/bin/steady_writer.rs");
        fs::copy(cli.join("examples/steady_writer.rs"), writer).unwrap();
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .current_dir(&tree)
            .args(["build", "--locked", "--bins"]);
        cargo.args(["--package", "quorate-cli", "--target-dir", "target"]);
        assert!(
            cargo.status().unwrap().success(),
            "the release does not build"
        );
        Self {
            quorate: tree.join("target/debug/quorate"),
            steady_writer: tree.join("target/debug/steady_writer"),
        }
    }

    pub fn start_writer(&self, credential: &Path, keyspaces: &[&'static str]) -> Writer {
        let mut command = Command::new(&self.steady_writer);
        command.arg(credential).args(keyspaces);
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let lines = Arc::<Mutex<Vec<String>>>::default();
        let (output, heard) = (BufReader::new(child.stdout.take().unwrap()), lines.clone());
        let reader = thread::spawn(move || {
            for line in output.lines() {
                heard.lock().unwrap().push(line.unwrap());
            }
        });
        Writer {
            child,
            lines,
            reader: Some(reader),
        }
    }
}

/// A running `steady_writer`, which never outlives its handle.
pub struct Writer {
    child: Child,
    lines: Arc<Mutex<Vec<String>>>,
    reader: Option<JoinHandle<()>>,
}

impl Writer {
    pub fn acknowledged(&self, keyspace: &str) -> u64 {
        let lines = self.lines.lock().unwrap();
        let number = |line: &String| line.strip_prefix(keyspace)?.trim().parse().ok();
        lines.iter().rev().find_map(number).unwrap_or(0)
    }

    pub fn failure(&self, keyspace: &str) -> Option<String> {
        let start = format!("{keyspace} failed: ");
        let lines = self.lines.lock().unwrap();
        lines.iter().find(|line| line.starts_with(&start)).cloned()
    }

    /// Waits for 25 more writes to each keyspace. No call to those may have failed, ever.
    #[track_caller]
    pub fn assert_progress(&self, keyspaces: &[&str]) {
        let goal = |keyspace: &&str| self.acknowledged(keyspace) + 25;
        let goals: Vec<_> = keyspaces.iter().map(goal).collect();
        for (keyspace, goal) in keyspaces.iter().zip(goals) {
            eventually(&format!("writes to {keyspace}"), || {
                assert_eq!(self.failure(keyspace), None);
                (self.acknowledged(keyspace) >= goal).then_some(())
            });
        }
    }

    pub fn finish(&mut self) {
        drop(self.child.stdin.take());
        assert!(self.child.wait().unwrap().success());
        self.reader.take().unwrap().join().unwrap();
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
