//! The program stands on the documented API of `quorate`: it depends on no other crate of this
//! workspace, and names nothing that is `#[doc(hidden)]`.
//!
//! The compiler lets any crate use a hidden item, so this reads the sources as `rustfmt` lays them
//! out. It goes by names, not types.

use std::fs;
use std::path::{Path, PathBuf};

/// The crates whose items `quorate` exports.
const LIBRARIES: [&str; 3] = ["engine", "protocol", "replication"];

fn workspace() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn sources_in(path: &Path) -> Vec<(PathBuf, String)> {
    if path.is_file() {
        return vec![(path.to_owned(), fs::read_to_string(path).unwrap())];
    }
    let entries = fs::read_dir(path).unwrap();
    entries
        .flat_map(|entry| sources_in(&entry.unwrap().path()))
        .collect()
}

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

fn first_name(text: &str) -> &str {
    text.split(|letter| !is_in_name(letter)).next().unwrap()
}

/// How a use of each hidden function, constant or variant of `source` is spelled.
fn hidden_spellings(source: &str) -> Vec<String> {
    let mut spellings = Vec::new();
    let (mut owner, mut is_block_hidden, mut is_marked) = ("", false, false);
    let lines: Vec<_> = source.lines().collect();
    for (number, line) in lines.iter().enumerate() {
        let code = line.trim_start();
        if code.starts_with("#[") || code.starts_with("//") {
            is_marked |= code == "#[doc(hidden)]";
            continue;
        }
        let is_hidden = std::mem::take(&mut is_marked);
        let after = |words: &[&str]| words.iter().find_map(|word| code.strip_prefix(word));
        if let Some(block) = after(&["impl ", "pub enum "]) {
            (owner, is_block_hidden) = (first_name(block), is_hidden);
        } else if *line == "}" {
            (owner, is_block_hidden) = ("", false);
        } else if !is_hidden && !is_block_hidden {
            continue;
        } else if let Some(item) = after(&["pub fn ", "pub async fn ", "pub const fn "]) {
            let name = first_name(item);
            let is_method = item.contains("self") || lines[number + 1].ends_with("self,");
            spellings.extend(is_method.then(|| format!(".{name}(")));
            spellings.push(qualified(owner, name));
        } else if let Some(item) = after(&["pub const "]) {
            spellings.push(qualified(owner, first_name(item)));
        } else if is_hidden && code.starts_with(char::is_uppercase) {
            spellings.push(qualified(owner, first_name(code)));
        }
    }
    spellings
}

fn qualified(owner: &str, name: &str) -> String {
    match owner {
        "" => name.to_owned(),
        _ => format!("{owner}::{name}"),
    }
}

/// Whether `source` has `spelling`, other than as part of a longer name.
fn mentions(source: &str, spelling: &str) -> bool {
    source.match_indices(spelling).any(|(start, _)| {
        let (before, after) = (&source[..start], &source[start + spelling.len()..]);
        spelling.starts_with('.')
            || !(before.ends_with(is_in_name) || after.starts_with(is_in_name))
    })
}

#[test]
fn the_program_depends_on_no_crate_of_ours_but_quorate() {
    let manifest = fs::read_to_string(workspace().join("cli/Cargo.toml")).unwrap();
    let section = manifest
        .lines()
        .skip_while(|line| *line != "[dependencies]");
    let ours: Vec<_> = section
        .skip(1)
        .take_while(|line| !line.starts_with('['))
        .filter_map(|line| line.split([' ', '.']).next())
        .filter(|name| name.starts_with("quorate"))
        .collect();
    assert_eq!(ours, ["quorate"]);
}

#[test]
fn the_program_uses_no_hidden_item() {
    let hidden: Vec<_> = LIBRARIES
        .iter()
        .flat_map(|library| sources_in(&workspace().join(library).join("src")))
        .flat_map(|(_, source)| hidden_spellings(&source))
        .collect();
    for known in ["Error::invalid", ".bare_message(", ".link("] {
        let is_found = hidden.iter().any(|spelling| spelling == known);
        assert!(is_found, "{known} is hidden, and the scan missed it");
    }
    for (path, source) in sources_in(&workspace().join("cli/src")) {
        for spelling in &hidden {
            assert!(
                !mentions(&source, spelling),
                "{} uses {spelling}, which is not part of the library's API",
                path.display()
            );
        }
    }
}
