//! The files that say which field or variant each part of the frozen samples stands for.
//!
//! ```text
//! Target at request 2, byte 4          an enum, and where in the samples it first occurs
//!   1 Span                             a variant, by its position
//! Target::Span at request 3, byte 5    a variant's fields, or a struct's
//!   +9 limit: usize                    a field, by its offset from that place
//! ```
//!
//! The samples never change, so a name that is found at another offset from the same place has
//! moved. That holds whatever its owner is called, and whether that is a variant or a struct.

use std::fs;

use super::frozen::{asked_to_write, fixtures};
use super::walker::{Fields, Shape, short_name};

pub(super) fn read(area: &str) -> String {
    fs::read_to_string(fixtures().join(format!("names/{area}.txt"))).unwrap_or_default()
}

pub(super) fn render<'a>(shapes: impl Iterator<Item = &'a Shape>) -> String {
    let block = |owner: &str, Fields { start, list }: &Fields| {
        let mut text = format!("{owner} at {}, byte {}\n", start.sample, start.offset);
        for (offset, name, kind) in list {
            text += &format!("  +{offset} {name}: {kind}\n");
        }
        text
    };
    let mut text = String::new();
    for shape in shapes {
        let name = short_name(shape.path);
        text += &block(&name, &shape.fields);
        for &position in shape.seen_variants.keys() {
            text += &format!("  {position} {}\n", shape.variants[position]);
        }
        for (&position, fields) in &shape.seen_variants {
            if !fields.list.is_empty() {
                text += &block(&format!("{name}::{}", shape.variants[position]), fields);
            }
        }
    }
    text
}

/// Asserts that the committed names are today's, or rewrites them if asked to and none has moved.
pub(super) fn check(area: &str, today: &str) {
    let committed = read(area);
    let moves = moves(&committed, today);
    assert!(
        moves.is_empty(),
        "the format of {area} has changed: {moves:#?}\nIf one member has only been given the \
         former name of another, rename that other in names/{area}.txt first."
    );
    if asked_to_write().is_some() {
        fs::create_dir_all(fixtures().join("names")).unwrap();
        return fs::write(fixtures().join(format!("names/{area}.txt")), today).unwrap();
    }
    let only_in = |one: &str, other: &str| -> Vec<String> {
        let is_absent = |line: &&str| !other.lines().any(|other| other == *line);
        one.lines().filter(is_absent).map(str::to_owned).collect()
    };
    assert!(
        committed.lines().eq(today.lines()),
        "names/{area}.txt has {:#?} and the code has {:#?}\nIf these are only renames, run \
         `QUORATE_GOLDEN=names cargo test --workspace --lib golden` and review the diff.",
        only_in(&committed, today),
        only_in(today, &committed),
    );
}

/// A field or a variant.
struct Member<'a> {
    owner: &'a str,
    place: &'a str,
    position: &'a str,
    /// A field without a name goes by its type.
    name: &'a str,
}

fn members(text: &str) -> Vec<Member<'_>> {
    let (mut members, mut heading) = (Vec::new(), ("", ""));
    for line in text.lines() {
        let Some(member) = line.strip_prefix("  ") else {
            heading = line.split_once(" at ").unwrap();
            continue;
        };
        let (position, rest) = member.split_once(' ').unwrap();
        let name = match rest.split_once(':') {
            Some(("_", _)) | None => rest,
            Some((name, _)) => name,
        };
        let (owner, place) = heading;
        members.push(Member {
            owner,
            place,
            position,
            name,
        });
    }
    members
}

fn moves(committed: &str, today: &str) -> Vec<String> {
    let committed = members(committed);
    let moved = members(today).into_iter().filter(|new| {
        let is_same = |old: &&Member| (old.place, old.name) == (new.place, new.name);
        let mut olds = committed.iter().filter(is_same).peekable();
        olds.peek().is_some() && olds.all(|old| old.position != new.position)
    });
    let describe = |it: Member| format!("`{}` of `{}` is at {}", it.name, it.owner, it.position);
    moved.map(describe).collect()
}

mod tests {
    use super::moves;

    const INLINE: &str = "\
Ask at request 0, byte 0
  0 Ping
  1 Scan
Ask::Scan at request 1, byte 1
  +0 low: u64
  +5 high: u64
";
    const AS_A_STRUCT: &str = "\
Request at request 0, byte 0
  0 Ping
  1 Scan
Request::Scan at request 1, byte 1
  +0 _: Range
Range at request 1, byte 1
  +0 low: u64
  +5 high: u64
";

    fn swap(text: &str, one: &str, other: &str) -> String {
        let text = text.replace(one, "\0").replace(other, one);
        text.replace('\0', other)
    }

    #[test]
    fn renaming_and_regrouping_move_nothing() {
        assert_eq!(moves(INLINE, &INLINE.replace("low", "start")), [""; 0]);
        assert_eq!(moves(INLINE, AS_A_STRUCT), [""; 0]);
    }

    #[test]
    fn members_cannot_trade_places_even_as_their_owner_changes() {
        assert_eq!(
            moves(INLINE, &swap(AS_A_STRUCT, "low", "high")),
            ["`high` of `Range` is at +0", "`low` of `Range` is at +5"]
        );
        assert_eq!(
            moves(INLINE, &swap(AS_A_STRUCT, "Ping", "Scan")),
            ["`Scan` of `Request` is at 0", "`Ping` of `Request` is at 1"]
        );
    }
}
