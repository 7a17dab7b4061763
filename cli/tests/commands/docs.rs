//! Runs the `console` blocks of the README and of `docs/`: each page in order, in an empty folder.
//!
//! A line that starts with `$ ` is a command, and the lines below it are its output. In those, `...`
//! stands for any text, or alone for any lines; with no lines, the output is not checked. A command
//! must succeed unless `echo $?` follows it. Loopback ports are exchanged for free ones.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, thread};

use crate::support::{Ran, Sandbox, Server, free_port_block};

const LOOPBACK: &str = "127.0.0.1:";
/// Where `cluster init --nodes` starts without `--base-port`.
const USUAL_BASE_PORT: u16 = 7401;
const PORTS_PER_PAGE: u16 = 100;

struct Example {
    command: String,
    output: Vec<String>,
}

#[test]
fn the_commands_in_the_docs_do_what_the_docs_show() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut pages = pages_in(&root.join("docs"));
    pages.push(root.join("README.md"));
    let mut commands = 0;
    thread::scope(|scope| {
        for page in pages {
            let examples = examples_in(&fs::read_to_string(&page).unwrap());
            commands += examples.len();
            let named = thread::Builder::new().name(page.display().to_string());
            named
                .spawn_scoped(scope, move || Shell::new().run_all(&examples))
                .unwrap();
        }
    });
    assert!(commands > 0);
}

#[test]
fn a_page_that_is_wrong_fails() {
    let passes = |block: &str| {
        let examples = examples_in(&format!("```console\n{block}\n```"));
        thread::spawn(move || Shell::new().run_all(&examples))
            .join()
            .is_ok()
    };
    assert!(passes(
        "$ echo one two; echo three\none ...\n...\n$ false\n$ echo $?\n1"
    ));
    assert!(!passes("$ echo one\ntwo"));
    assert!(!passes("$ echo one; echo two\no..."));
    assert!(!passes("$ false"));
}

fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| {
        if path.is_dir() {
            pages_in(&path)
        } else {
            vec![path]
        }
    });
    files
        .filter(|path| path.extension().is_some_and(|ending| ending == "md"))
        .collect()
}

fn examples_in(page: &str) -> Vec<Example> {
    let mut examples: Vec<Example> = Vec::new();
    let mut lines = page.lines();
    while lines.any(|line| line == "```console") {
        for line in lines.by_ref().take_while(|line| *line != "```") {
            match (line.strip_prefix("$ "), examples.last_mut()) {
                (Some(command), _) => examples.push(Example {
                    command: command.into(),
                    output: Vec::new(),
                }),
                (None, Some(last)) if last.command.ends_with('\\') => {
                    last.command += &format!("\n{line}")
                }
                (None, Some(last)) => last.output.push(line.into()),
                (None, None) => panic!("a console block starts with output: {line}"),
            }
        }
    }
    examples
}

/// What an interactive shell would remember between commands.
struct Shell {
    jobs: Vec<Option<Server>>,
    sandbox: Sandbox,
    exports: String,
    status: i32,
    first_port: u16,
    /// For each group of ports on the page, the first of those that stand in for it.
    ports: BTreeMap<u16, u16>,
}

impl Shell {
    fn new() -> Self {
        Self {
            jobs: Vec::new(),
            sandbox: Sandbox::new(),
            exports: String::new(),
            status: 0,
            first_port: free_port_block(PORTS_PER_PAGE),
            ports: BTreeMap::new(),
        }
    }

    fn run_all(mut self, examples: &[Example]) {
        for (
            index,
            Example {
                command,
                output: shown,
            },
        ) in examples.iter().enumerate()
        {
            let output = self.run(command);
            let status_is_shown = examples
                .get(index + 1)
                .is_some_and(|next| next.command == "echo $?");
            assert!(
                self.status == 0 || status_is_shown,
                "`{command}` failed:\n{output}"
            );
            let shown: Vec<_> = shown
                .iter()
                .map(|line| self.with_free_ports(line))
                .collect();
            assert!(
                shown.is_empty()
                    || lines_match(&shown, &output.trim_end().lines().collect::<Vec<_>>()),
                "`{command}` printed\n{output}\nand the page shows\n{}",
                shown.join("\n"),
            );
        }
    }

    fn run(&mut self, command: &str) -> String {
        let command = self.with_free_ports(&self.with_base_port(command));
        let previous = std::mem::take(&mut self.status);
        if command.starts_with("export ") {
            self.exports += &format!("{command}\n");
        } else if let Some(job) = command.strip_suffix('&') {
            let server =
                Server::start(&mut self.sandbox.shell(&format!("{}exec {job}", self.exports)));
            return self
                .jobs
                .push_mut(Some(server))
                .as_ref()
                .map(Server::log)
                .unwrap();
        } else if let Some(arguments) = command.strip_prefix("kill ") {
            for job in arguments
                .split(' ')
                .filter_map(|word| word.strip_prefix('%'))
            {
                let mut server = self.jobs[job.parse::<usize>().unwrap() - 1].take().unwrap();
                assert!(arguments.starts_with("-9") || server.stop().success());
            }
        } else {
            let script = format!("exec 2>&1\n{}(exit {previous})\n{command}", self.exports);
            let ran = Ran::of(&mut self.sandbox.shell(&script));
            self.status = ran.status.unwrap();
            return ran.text();
        }
        String::new()
    }

    fn with_base_port(&self, command: &str) -> String {
        match command.contains("--base-port") {
            true => command.into(),
            false => command.replace(
                "--nodes ",
                &format!("--base-port {USUAL_BASE_PORT} --nodes "),
            ),
        }
    }

    fn with_free_ports(&mut self, text: &str) -> String {
        let mut text = text.to_owned();
        for marker in ["--base-port ", LOOPBACK] {
            let mut parts = text.split(marker);
            let mut changed = parts.next().unwrap().to_owned();
            for part in parts {
                let rest = part.trim_start_matches(|letter: char| letter.is_ascii_digit());
                let port = part[..part.len() - rest.len()].parse().ok();
                let free = port.map(|port| self.free_port(port).to_string());
                changed += &format!("{marker}{}{rest}", free.unwrap_or_default());
            }
            text = changed;
        }
        text
    }

    /// Neighbours stay neighbours, as `--nodes` counts up from its base.
    fn free_port(&mut self, port: u16) -> u16 {
        const GROUP: u16 = 20;
        let next = self.first_port + self.ports.len() as u16 * GROUP;
        let free = *self.ports.entry(port / GROUP).or_insert(next) + port % GROUP;
        assert!(
            free < self.first_port + PORTS_PER_PAGE,
            "the page uses too many ports"
        );
        free
    }
}

fn lines_match(shown: &[String], lines: &[&str]) -> bool {
    match (shown, lines) {
        ([any, rest @ ..], _) if any == "..." => {
            (0..=lines.len()).any(|skipped| lines_match(rest, &lines[skipped..]))
        }
        ([pattern, rest @ ..], [line, others @ ..]) => {
            line_matches(pattern.trim_end(), line.trim_end()) && lines_match(rest, others)
        }
        _ => shown.is_empty() && lines.is_empty(),
    }
}

fn line_matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once("...") else {
        return pattern == line;
    };
    let tails = |line: &str| {
        (0..=line.len())
            .filter_map(|place| line.get(place..))
            .any(|tail| line_matches(rest, tail))
    };
    line.strip_prefix(start).is_some_and(tails)
}
