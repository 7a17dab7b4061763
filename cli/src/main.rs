//! The `quorate` command: reads the arguments, runs one command and exits with its status.
//!
//! It uses only the documented API of the crate `quorate`, so a program can do whatever it does.

#![warn(missing_docs, unreachable_pub)]
#![cfg_attr(not(test), warn(clippy::unwrap_used))]

mod admin;
mod arguments;
mod context;
mod data;
mod demo;
mod export;
mod failure;
mod files;
mod import;
mod maintenance;
mod options;
mod output;
mod records;
mod recover;
mod serve;
mod target;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tracing::level_filters::LevelFilter;

use crate::arguments::{Arguments, Command};
use crate::failure::{Failure, Outcome};

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure { status, message }) => {
            if !message.is_empty() {
                output::note(format_args!("quorate: {message}"));
            }
            ExitCode::from(status as u8)
        }
    }
}

fn run(Arguments { command, options }: Arguments) -> Outcome {
    start_log(match command {
        Command::Serve(_) => LevelFilter::INFO,
        _ => LevelFilter::WARN,
    })?;
    match command {
        Command::Demo(demo) => demo.run(),
        Command::Put(put) => put.run(&options),
        Command::Get(get) => get.run(&options),
        Command::Del(del) => del.run(&options),
        Command::Cas(cas) => cas.run(&options),
        Command::Add(add) => add.run(&options),
        Command::Scan(scan) => scan.run(&options),
        Command::Import(import) => import.run(&options),
        Command::Export => export::run(&options),
        Command::Context(context) => context.run(&options),
        Command::Check(check) => check.run(&options),
        Command::Backup(backup) => backup.run(&options),
        Command::Compact => maintenance::compact(&options),
        Command::Recover(recover) => recover.run(&options),
        Command::Serve(serve) => serve.run(),
        Command::Admin(command) => command.run(&options),
        Command::Completions { shell } => print_completions(shell),
    }
}

/// Sends the library's log to standard error, at the level in `QUORATE_LOG` if that is set.
fn start_log(default: LevelFilter) -> Outcome {
    let level = match std::env::var("QUORATE_LOG") {
        Ok(name) if !name.is_empty() => name.parse().map_err(|_| {
            Failure::usage("QUORATE_LOG must be off, error, warn, info, debug or trace")
        })?,
        _ => default,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(io::stderr)
        .init();
    Ok(())
}

fn print_completions(shell: clap_complete::Shell) -> Outcome {
    // The generator panics if its output is a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "quorate", &mut script);
    io::stdout().write_all(&script).map_err(Failure::output)
}
