//! The files of frozen bytes. Each line is a label, a colon and hexadecimal digits.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{decode, encode};

pub(super) fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures")
}

/// `names`, or the folder of a new format. Without it, the tests write nothing.
pub(super) fn asked_to_write() -> Option<String> {
    std::env::var("QUORATE_GOLDEN").ok()
}

/// The files of one name, in every format. When it is dropped, every label must have been used.
pub(crate) struct Frozen {
    file: String,
    lines: Vec<(String, Vec<u8>)>,
    used: BTreeSet<String>,
    new_format: Option<String>,
    new_lines: String,
}

impl Frozen {
    pub(crate) fn open(name: &str) -> Self {
        let file = format!("{name}.hex");
        let folders = (1..).map(|format| fixtures().join(format!("format-{format}")));
        let mut lines = Vec::new();
        for folder in folders.take_while(|folder| folder.exists()) {
            let text = fs::read_to_string(folder.join(&file)).unwrap_or_default();
            lines.extend(text.lines().map(parse));
        }
        Self {
            file,
            lines,
            used: BTreeSet::new(),
            new_format: asked_to_write().filter(|what| what.starts_with("format-")),
            new_lines: String::new(),
        }
    }

    /// The value that a release made. `make` runs only to freeze a new one.
    #[track_caller]
    pub(crate) fn load<T>(&mut self, label: &str, make: impl FnOnce() -> T) -> T
    where
        T: Serialize + DeserializeOwned,
    {
        round_trip(label, &self.one(label, || encode(&make()).to_vec()))
    }

    /// A value that a release made, and that today's code has no need to make.
    #[track_caller]
    pub(crate) fn get<T: Serialize + DeserializeOwned>(&mut self, label: &str) -> T {
        self.load(label, || panic!("{label:?} was never frozen"))
    }

    /// Asserts that today's `value` is, byte for byte, what a release made.
    #[track_caller]
    pub(crate) fn same(&mut self, label: &str, value: &impl Serialize) {
        let today = encode(value).to_vec();
        let frozen = self.one(label, || today.clone());
        assert_eq!(hex(&today), hex(&frozen), "{label}: the bytes have changed");
    }

    /// Ed25519 is deterministic, so today's code must make the very specimen that a release made.
    /// It must also accept that specimen, and refuse it once altered.
    #[track_caller]
    pub(crate) fn signed<T>(&mut self, label: &str, today: &T, verify: impl Fn(T) -> bool)
    where
        T: Serialize + DeserializeOwned,
    {
        self.same(label, today);
        assert_verifies(label, today, verify);
    }

    pub(super) fn all(&mut self, label: &str) -> Vec<Vec<u8>> {
        self.used.insert(label.to_owned());
        let lines = self.lines.iter().filter(|(own, _)| own == label);
        lines.map(|(_, bytes)| bytes.clone()).collect()
    }

    pub(super) fn is_freezing(&self) -> bool {
        self.new_format.is_some()
    }

    pub(super) fn add(&mut self, label: &str, bytes: Vec<u8>) {
        self.new_lines += &format!("{label}: {}\n", hex(&bytes));
        self.lines.push((label.to_owned(), bytes));
    }

    #[track_caller]
    fn one(&mut self, label: &str, make: impl FnOnce() -> Vec<u8>) -> Vec<u8> {
        if self.is_freezing() && self.all(label).is_empty() {
            self.add(label, make());
        }
        let frozen = self.all(label).pop();
        frozen.unwrap_or_else(|| panic!("no {} holds {label:?}", self.file))
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        for (label, _) in &self.lines {
            let file = &self.file;
            assert!(
                self.used.contains(label),
                "{file}: {label:?} is not checked"
            );
        }
        if let Some(format) = &self.new_format
            && !self.new_lines.is_empty()
        {
            let folder = fixtures().join(format);
            fs::create_dir_all(&folder).unwrap();
            let mut file = File::create_new(folder.join(&self.file))
                .expect("a frozen file is never written twice");
            file.write_all(self.new_lines.as_bytes()).unwrap();
        }
    }
}

/// Asserts that `verify` accepts the specimen, and refuses it with one bit flipped: the first that
/// leaves it decodable.
#[track_caller]
pub(crate) fn assert_verifies<T>(label: &str, specimen: &T, verify: impl Fn(T) -> bool)
where
    T: Serialize + DeserializeOwned,
{
    let bytes = encode(specimen);
    assert!(verify(round_trip(label, &bytes)), "{label}: refused");
    let altered = (0..bytes.len()).find_map(|index| {
        let mut bytes = bytes.to_vec();
        bytes[index] ^= 1;
        decode(&bytes).ok()
    });
    assert!(!verify(altered.unwrap()), "{label}: accepted when altered");
}

#[track_caller]
pub(super) fn round_trip<T: Serialize + DeserializeOwned>(label: &str, bytes: &[u8]) -> T {
    let Ok(value) = decode::<T>(bytes) else {
        panic!(
            "{label}: a release's bytes no longer decode: {}",
            hex(bytes)
        );
    };
    let again = hex(&encode(&value));
    assert_eq!(again, hex(bytes), "{label}: encoded in another way");
    value
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse(line: &str) -> (String, Vec<u8>) {
    let (label, digits) = line.split_once(": ").unwrap();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let bytes = (0..digits.len()).step_by(2).map(byte).collect();
    (label.to_owned(), bytes)
}
