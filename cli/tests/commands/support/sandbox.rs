//! A temporary folder in which commands run, and what they print.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fmt, fs, thread};

use tempfile::TempDir;

/// The program under test.
pub const QUORATE: &str = env!("CARGO_BIN_EXE_quorate");

pub struct Sandbox {
    folder: TempDir,
}

/// A command that has ended.
pub struct Ran {
    pub line: String,
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
        }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// The contents of every file in and below a folder.
    pub fn files(&self, folder: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(self.path(folder)).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                files.extend(self.files(path));
            } else {
                files.insert(path.clone(), fs::read(path).unwrap());
            }
        }
        files
    }

    /// `quorate` with these arguments, which are split at spaces outside single quotes.
    pub fn command(&self, arguments: &str) -> Command {
        self.command_of(Path::new(QUORATE), arguments)
    }

    /// Like [`command`](Self::command), for another build of `quorate`.
    pub fn command_of(&self, program: &Path, arguments: &str) -> Command {
        let mut command = self.program(program);
        for (index, part) in arguments.split('\'').enumerate() {
            match index % 2 {
                0 => command.args(part.split_whitespace()),
                _ => command.arg(part),
            };
        }
        command
    }

    /// A line for `sh`, which finds `quorate` on its path.
    pub fn shell(&self, line: &str) -> Command {
        let folder = Path::new(QUORATE).parent().unwrap();
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path = env::join_paths(
            [folder.to_owned()]
                .into_iter()
                .chain(env::split_paths(&inherited)),
        );
        let mut command = self.program("sh");
        command.args(["-c", line]).env("PATH", path.unwrap());
        command
    }

    fn program(&self, name: impl AsRef<Path>) -> Command {
        let mut command = Command::new(name.as_ref());
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        for variable in ["QUORATE_DB", "QUORATE_CLUSTER", "QUORATE_LOG"] {
            command.env_remove(variable);
        }
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    pub fn run_with_input(&self, arguments: &str, input: &[u8]) -> Ran {
        Ran::with_input(&mut self.command(arguments), input)
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        self.run(arguments).ok()
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        Self::with_input(command, &[])
    }

    pub fn with_input(command: &mut Command, input: &[u8]) -> Self {
        let words: Vec<_> = command
            .get_args()
            .map(|word| word.to_string_lossy())
            .collect();
        let line = words.join(" ");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = thread::scope(|scope| {
            // The command may well end without reading it all.
            scope.spawn(move || stdin.write_all(input).ok());
            child.wait_with_output().unwrap()
        });
        Self {
            line,
            status: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// The output, once the status is seen to be 0.
    #[track_caller]
    pub fn ok(&self) -> String {
        self.exits(0).text()
    }

    #[track_caller]
    pub fn exits(&self, status: i32) -> &Self {
        assert_eq!(self.status, Some(status), "{self}");
        self
    }

    /// Asserts that standard error has this in it.
    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(
            self.stderr.contains(words),
            "expected {words:?} from {self}"
        );
        self
    }
}

impl fmt::Display for Ran {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            line,
            status,
            stderr,
            ..
        } = self;
        let stdout = self.text();
        write!(
            formatter,
            "`{line}`, status {status:?}\nstdout: {stdout:.2000}\nstderr: {stderr}"
        )
    }
}
