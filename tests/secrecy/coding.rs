//! Every layout rebuilds a value from exactly the sets of pieces that it promises to.

use bytes::Bytes;
use quorate_protocol::coding::Code;
use quorate_protocol::policy::Layout;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::support::members;

fn noise(length: usize) -> Bytes {
    let mut value = vec![0; length];
    SmallRng::seed_from_u64(length as u64).fill_bytes(&mut value);
    value.into()
}

pub(crate) fn layouts(nodes: usize) -> impl Iterator<Item = Layout> {
    let coded = (1..=nodes).flat_map(|m| [Layout::Fragments(m), Layout::Dispersed(m)]);
    [Layout::Copies].into_iter().chain(coded)
}

#[test]
fn every_set_of_pieces_gives_the_value_or_nothing() {
    for nodes in 1..=7 {
        for layout in layouts(nodes) {
            let code = Code::new(layout, nodes);
            for value in [0, 1, nodes + 1, 100].map(noise) {
                let pieces = code.split(&value);
                for (index, piece) in pieces.iter().enumerate() {
                    assert_eq!(*piece, code.piece(&value, index));
                    assert_eq!(piece.len(), code.piece_len(value.len(), index));
                }
                let mut largest_failure = 0;
                for set in 0..1 << nodes {
                    let held: Vec<_> = members(set).map(|at| (at, pieces[at].clone())).collect();
                    let expected = code.can_join(members(set)).then_some(value.clone());
                    assert_eq!(code.join(value.len(), &held), expected, "{layout} {set:b}");
                    if expected.is_none() {
                        largest_failure = largest_failure.max(held.len());
                    }
                }
                assert_eq!(largest_failure + 1, code.needed(), "{layout} on {nodes}");
            }
        }
    }
}

#[test]
fn long_values_and_wide_layouts_are_rebuilt_from_the_last_pieces() {
    for (nodes, m, length) in [
        (5, 3, 3 << 20),
        (5, 3, (96 << 10) + 1),
        (64, 33, 70_001),
        (64, 63, 999),
    ] {
        let value = noise(length);
        for (layout, factor) in [
            (Layout::Dispersed(m), nodes as f64 / m as f64),
            (Layout::Fragments(m), m as f64),
        ] {
            let code = Code::new(layout, nodes);
            let pieces: Vec<_> = code.split(&value).into_iter().enumerate().collect();
            let stored: usize = pieces.iter().map(|(_, piece)| piece.len()).sum();
            assert!((stored as f64 - factor * length as f64).abs() <= nodes as f64);
            assert!(code.join(length, &pieces[nodes - code.needed()..]) == Some(value.clone()));
        }
    }
}

#[test]
fn pieces_that_cannot_be_right_are_set_aside() {
    let (code, value) = (Code::new(Layout::Dispersed(2), 4), noise(10));
    let pieces = code.split(&value);
    let mut held = vec![
        (3, pieces[3].clone()),
        (3, pieces[3].clone()),
        (4, pieces[0].clone()),
        (0, pieces[0].slice(1..)),
    ];
    assert_eq!(code.join(10, &held), None);
    assert_eq!(code.join(usize::MAX, &held), None);
    held.push((2, pieces[2].clone()));
    assert_eq!(code.join(10, &held), Some(value));
}

/// Pieces are on users' disks. With unit vectors as data, the parity is the matrix itself: the
/// inverses of 2, 3, 4 and of 3, 2, 5 modulo 0x11d.
#[test]
fn the_stored_format_is_fixed() {
    let units = Bytes::from_static(&[1, 0, 0, 0, 1, 0, 0, 0, 1]);
    let pieces = Code::new(Layout::Dispersed(3), 5).split(&units);
    assert_eq!(pieces[3..], [&[0x8e, 0xf4, 0x47][..], &[0xf4, 0x8e, 0xa7]]);
    let pieces = Code::new(Layout::Fragments(3), 5).split(&Bytes::from_static(b"abcde"));
    assert_eq!(pieces, ["abc", "bcd", "cde", "dea", "eab"]);
}
