//! Typed keyspaces.

use std::collections::BTreeMap;
use std::fmt::Debug;

use quorate_engine::ErrorKind::Invalid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::input::Input;
use crate::support::{kind, noise, seeds, temporary};

/// Stores distinct keys, given in their natural order, and reads them back in that order.
fn keeps_order<K: Clone + Debug + PartialEq + Serialize + DeserializeOwned>(keys: &[K]) {
    let typed = temporary().typed::<K, usize>();
    for (rank, key) in keys.iter().enumerate().rev() {
        typed.insert(key, &rank).unwrap();
    }
    let rows: Vec<_> = typed.iter().map(Result::unwrap).collect();
    assert_eq!(rows, keys.iter().cloned().zip(0..).collect::<Vec<_>>());
    let middle = keys.len() / 2;
    assert_eq!(typed.range(..&keys[middle]).count(), middle);
    assert_eq!(typed.get(&keys[middle]).unwrap(), Some(middle));
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Shape {
    Unit,
    Newtype(String),
    Tuple(i16, Vec<u8>),
    Struct {
        flag: Option<bool>,
        map: BTreeMap<char, u8>,
    },
}

#[test]
fn keys_keep_their_natural_order() {
    keeps_order(&[0, 1, 255, 256, u64::MAX]);
    keeps_order(&[i128::MIN, -256, -1, 0, 1, i128::MAX]);
    keeps_order(&[
        f64::NEG_INFINITY,
        -2.5,
        -1e-300,
        0.0,
        1e-300,
        2.5,
        f64::INFINITY,
    ]);
    keeps_order(&[-1.5_f32, -0.5, 0.0, 7.0]);
    keeps_order(&["", "\0", "\0\0", "\x01", "\x02", "a", "a\0", "ab", "é"].map(String::from));
    seeds(5, |seed| {
        let script = noise(seed, 3000);
        let input = &mut Input(&script);
        let text = |input: &mut Input| String::from_utf8_lossy(&input.key()).into_owned();
        let mut keys = Vec::new();
        while !input.0.is_empty() {
            let shape = match input.below(4) {
                0 => Shape::Unit,
                1 => Shape::Newtype(text(input)),
                2 => Shape::Tuple(input.below(3) as i16 - 1, input.key()),
                _ => Shape::Struct {
                    flag: [None, Some(false), Some(true)][input.below(3)],
                    map: input
                        .key()
                        .into_iter()
                        .map(|byte| (byte.into(), byte))
                        .collect(),
                },
            };
            keys.push((shape, text(input), input.byte() as i8));
        }
        keys.sort();
        keys.dedup();
        keeps_order(&keys);
    });
}

#[test]
fn a_prefix_of_a_tuple_is_a_whole_field_and_of_a_string_any_start() {
    let db = temporary();
    let pairs = db.keyspace("pairs").unwrap().typed::<(String, u8), ()>();
    let words = db.keyspace("words").unwrap().typed::<String, ()>();
    for word in ["an", "ann", "an\0", "bo"] {
        pairs.insert(&(word.into(), 0), &()).unwrap();
        words.insert(word, &()).unwrap();
    }
    assert_eq!(
        (
            pairs.scan_prefix("an").count(),
            words.scan_prefix("an").count()
        ),
        (1, 3)
    );
}

#[test]
fn what_could_not_be_read_back_is_refused_and_a_wrong_type_is_an_error() {
    #[derive(Clone, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Number(u8),
    }
    let db = temporary();
    assert_eq!(
        kind(db.typed::<u8, Untagged>().insert(&1, &Untagged::Number(1))),
        Some(Invalid)
    );
    assert_eq!(
        kind(db.typed::<Untagged, u8>().insert(&Untagged::Number(1), &1)),
        Some(Invalid)
    );
    assert!(db.is_empty().unwrap());

    let counts = db.typed::<u8, u64>();
    assert_eq!(
        counts
            .update_and_fetch(&1, |old| old.or(Some(1000)))
            .unwrap(),
        Some(1000)
    );
    assert_eq!(kind(db.typed::<u8, u8>().get(&1)), Some(Invalid));
    assert_eq!(kind(db.typed::<String, u64>().first()), Some(Invalid));
}
