//! `demo`: a tour on real node processes. Each line under a heading is a result just checked.

mod disks;
mod interruption;
mod lost_node;
mod nodes;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::{env, fs};

use clap::Args;

use crate::failure::{Failure, Outcome, Status};
use crate::import::{CheckedFile, FileFlags};
use crate::output::print;
use crate::target::Limits;

/// Take a tour on real nodes: lose one, steal a disk, roll one back
#[derive(Args)]
#[command(
    after_help = "The nodes listen on 127.0.0.1 and keep their data in a temporary folder, which is removed.

Examples:
  quorate demo
  quorate demo people.csv --key email"
)]
pub(crate) struct Demo {
    /// Your own CSV, TSV or JSON Lines file, read as `import` reads it
    file: Option<PathBuf>,
    #[command(flatten)]
    flags: FileFlags,
}

impl Demo {
    pub(crate) fn run(self) -> Outcome {
        let own_file = self
            .file
            .map(|path| CheckedFile::check(&path, &self.flags, Limits::REPLICATED));
        let own_file = own_file.transpose()?;
        interruption::defer(|| {
            let folder = tempfile::Builder::new().prefix("quorate-demo-").tempdir();
            let folder = folder
                .map_err(|error| Failure::file("create a folder in", &env::temp_dir(), error))?;
            let file = own_file.map_or_else(|| sample(folder.path()), Ok)?;
            lost_node::show(folder.path(), &file)?;
            disks::show(folder.path())?;
            let path = folder.path().to_owned();
            folder
                .close()
                .map_err(|error| Failure::file("remove", &path, error))?;
            print(
                "\nThe nodes are stopped and their files removed. To start a cluster that stays:",
            )?;
            print("  quorate cluster init cluster --nodes 3")
        })
    }
}

fn sample(folder: &Path) -> Outcome<CheckedFile> {
    let row = |number: u32| {
        format!(
            "sensor/{number:04},{},{}\n",
            number % 12,
            15 + number * 7 % 11
        )
    };
    let rows: String = (0..1000).map(row).collect();
    let path = folder.join("sensors.csv");
    fs::write(&path, format!("sensor,floor,celsius\n{rows}"))
        .map_err(|error| Failure::file("write", &path, error))?;
    CheckedFile::check(&path, &FileFlags::default(), Limits::REPLICATED)
}

fn heading(title: &str) -> Outcome {
    print(format_args!("\n{title}"))
}

/// Reports a step whose success needs no further check.
fn done(result: impl Display) -> Outcome {
    interruption::check()?;
    print(format_args!("  ok  {result}"))
}

/// Reports `result` if it holds, and otherwise fails the demo.
fn claim(holds: bool, result: impl Display) -> Outcome {
    if !holds {
        return Err(Failure::new(
            Status::Damaged,
            format!("this should hold, and does not: {result}"),
        ));
    }
    done(result)
}
