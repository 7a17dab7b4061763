//! Finds the encodable types that no frozen sample reaches, by reading the sources.

use std::fs;
use std::path::Path;

use super::frozen::asked_to_write;
use super::names;
use super::types::AREAS;

/// This module's types are written by name, as JSON, and never encoded by position.
const WRITTEN_BY_NAME: &str = "health";

#[derive(Debug, PartialEq)]
struct Encodable {
    area: &'static str,
    name: String,
    how: How,
}

#[derive(Debug, PartialEq)]
enum How {
    Derived,
    /// By hand, or as another type, so the walker sees it only as the type of a field.
    Indirectly,
    OnlyEncoded,
}

fn scan(area: &'static str, path: &Path, found: &mut Vec<Encodable>) {
    if path.file_stem().unwrap() == "golden" {
        return;
    }
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            scan(area, &entry.unwrap().path(), found);
        }
        return;
    }
    let source = fs::read_to_string(path).unwrap();
    let lines = source.lines().take_while(|line| *line != "mod tests {");
    let code: Vec<_> = lines.filter(|it| !it.trim().starts_with("//")).collect();
    let code = code.join(" ");
    let mut add = |rest: &str, how| {
        let name = rest.split([' ', '(', '<', ';']).next().unwrap().to_owned();
        // A macro's types have no name here.
        if !name.starts_with('$') {
            found.push(Encodable { area, name, how });
        }
    };
    for item in code.split("#[derive(").skip(1) {
        let keywords = [" struct ", " enum "].map(|keyword| item.split_once(keyword));
        let first = keywords.into_iter().flatten().min_by_key(|it| it.0.len());
        let (attributes, rest) = first.unwrap();
        if attributes.contains("serde(transparent") || attributes.contains("from = ") {
            add(rest, How::Indirectly);
        } else if attributes.contains("Deserialize") {
            add(rest, How::Derived);
        } else if attributes.contains("Serialize") {
            add(rest, How::OnlyEncoded);
        }
    }
    for item in code.split("requests! {").skip(1) {
        add(item.split_once(" enum ").unwrap().1, How::Derived);
    }
    for item in code.split("Deserialize<'de> for ").skip(1) {
        add(item, How::Indirectly);
    }
}

#[test]
fn every_encodable_type_is_in_a_frozen_sample() {
    if asked_to_write().is_some() {
        return; // The other tests are rewriting the names that this one reads.
    }
    let mut found = Vec::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        if module != WRITTEN_BY_NAME {
            let area = AREAS.into_iter().find(|area| *area == module);
            scan(area.unwrap_or("common"), &path, &mut found);
        }
    }
    assert!(found.len() > 100, "the scan has lost its way");

    let everywhere = AREAS.map(names::read).concat() + &names::read("common");
    let is_pinned = |this: &Encodable| {
        let (plain, generic) = (format!("{} at ", this.name), format!("{}<", this.name));
        let own = names::read(this.area);
        let pinned = own.lines().filter(|line| line.starts_with(&plain)).count();
        match this.how {
            // Two modules of an area may use one name.
            How::Derived => {
                pinned >= found.iter().filter(|other| *other == this).count()
                    || everywhere.lines().any(|line| line.starts_with(&generic))
            }
            How::Indirectly => {
                let mut words = everywhere.split(|letter: char| !letter.is_alphanumeric());
                words.any(|word| word == this.name)
            }
            // What a quorum client signs is never decoded. Signed specimens pin its variants.
            How::OnlyEncoded => (this.area, &*this.name) == ("quorum", "Claim"),
        }
    };
    let missing: Vec<_> = found.iter().filter(|it| !is_pinned(it)).collect();
    assert!(
        missing.is_empty(),
        "no frozen sample reaches these; pin them in their area's golden tests: {missing:#?}"
    );
}
