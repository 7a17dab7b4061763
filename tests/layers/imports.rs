//! Reads from the sources which module of a crate uses which.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A module or item, from the crate's root: `["quorum", "client"]`.
pub type Name = Vec<String>;

/// The code of each module of one crate, without comments and unit tests.
#[derive(Default)]
pub struct Crate(BTreeMap<Name, String>);

impl Crate {
    pub fn read(sources: &Path) -> Self {
        let mut this = Self::default();
        this.add_folder(&[], sources);
        this
    }

    fn add_folder(&mut self, module: &[String], folder: &Path) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let stem = path.file_stem().unwrap().to_str().unwrap();
            let child = [module, &[stem.to_owned()]].concat();
            match stem {
                "golden" | "tests" | "main" => {}
                _ if path.is_dir() => self.add_folder(&child, &path),
                "mod" | "lib" => self.add(module.to_vec(), &fs::read_to_string(path).unwrap()),
                _ => self.add(child, &fs::read_to_string(path).unwrap()),
            }
        }
    }

    pub fn add(&mut self, module: Name, source: &str) {
        let lines = source
            .lines()
            .take_while(|line| !line.ends_with("mod tests {"));
        let code = lines.map(|line| line.split("//").next().unwrap());
        self.0.insert(module, code.collect::<Vec<_>>().join("\n"));
    }

    /// Each pair of sibling modules of which the first, or a module within it, uses the second.
    pub fn uses(&self) -> BTreeSet<(Name, Name)> {
        let mut uses = BTreeSet::new();
        for (user, code) in &self.0 {
            for path in paths(code, "crate::").chain(paths(code, "super::")) {
                let used = self.home_of(absolute(user, &path));
                let shared = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
                if shared < user.len().min(used.len()) {
                    uses.insert((user[..=shared].to_vec(), used[..=shared].to_vec()));
                }
            }
        }
        uses
    }

    /// The module that defines `item`, through any `use` by which another module offers it.
    fn home_of(&self, item: Name) -> Name {
        let is_module = |length: &usize| self.0.contains_key(&item[..*length]);
        let length = (0..=item.len()).rev().find(is_module).unwrap_or(0);
        let (module, rest) = item.split_at(length);
        let code = self.0.get(module).map_or("", String::as_str);
        let imported = paths(code, "use ")
            .filter(|path| path.last() == rest.first())
            .map(|path| absolute(module, &path[1..]))
            .find(|source| *source != item && self.0.contains_key(&source[..source.len() - 1]));
        imported.map_or(module.to_vec(), |source| self.home_of(source))
    }
}

fn absolute(module: &[String], path: &[String]) -> Name {
    let mut name = module.to_vec();
    for segment in path {
        match segment.as_str() {
            "crate" => name.clear(),
            "super" => drop(name.pop()),
            "self" => {}
            _ => name.push(segment.clone()),
        }
    }
    name
}

/// Every path in `code` that begins with `start`, with its braces multiplied out.
fn paths<'a>(code: &'a str, start: &'a str) -> impl Iterator<Item = Name> + 'a {
    let begins_a_path = |&(at, _): &(usize, &str)| {
        !code[..at].ends_with(|before: char| before.is_alphanumeric() || "_:".contains(before))
    };
    let starts = code.match_indices(start).filter(begins_a_path);
    starts.flat_map(move |(at, _)| {
        let first = vec![start.trim_end_matches([':', ' ']).to_owned()];
        tree(first, &mut &code[at + start.len()..])
    })
}

/// Consumes `a::b`, or `a::{b, c::{d, e}}`, from `text`.
fn tree(mut prefix: Name, text: &mut &str) -> Vec<Name> {
    let mut names = Vec::new();
    if text.starts_with('{') {
        while !text.starts_with('}') {
            *text = text[1..].trim_start();
            if !text.starts_with('}') {
                names.extend(tree(prefix.clone(), text));
                *text = &text[text.find([',', '}']).unwrap()..];
            }
        }
        *text = &text[1..];
        return names;
    }
    let end = text.find(|letter: char| !letter.is_alphanumeric() && letter != '_');
    let (word, rest) = text.split_at(end.unwrap_or(text.len()));
    prefix.push(word.to_owned());
    *text = rest.strip_prefix("::").unwrap_or(rest);
    if text.len() < rest.len() {
        return tree(prefix, text);
    }
    vec![prefix]
}
