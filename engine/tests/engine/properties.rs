//! Random scripts, compared with a model and with sled.

use quorate_engine::Config;
use quorate_engine::simulation::SimulatedDisk;

use crate::model::{self, Place};
use crate::support::{STORES, noise, seeds, small};

#[test]
fn crashes_and_faults_leave_a_state_that_the_model_allows() {
    seeds(60, |seed| {
        let config = Config::new().memtable_bytes(4096 << (seed % 6));
        let config = config
            .cache_capacity(1 << (16 + seed % 5))
            .compression(seed % 7 == 0);
        let disk = Some(SimulatedDisk::new());
        model::run(&Place { config, disk }, &noise(seed, 3000));
    });
}

#[test]
#[should_panic(expected = "the reopened state is none of those allowed")]
fn the_model_catches_a_database_that_does_not_sync() {
    for seed in 0..10 {
        let config = Config::new().durability(quorate_engine::Durability::Buffered);
        let disk = Some(SimulatedDisk::new());
        model::run(&Place { config, disk }, &noise(seed, 3000));
    }
}

#[test]
fn every_store_behaves_as_the_model() {
    seeds(6, |seed| {
        for &store in STORES {
            let folder = tempfile::tempdir().unwrap();
            let config = small(&folder, store).compression(seed % 2 == 0);
            model::run(&Place { config, disk: None }, &noise(seed, 4000));
            assert!(quorate_engine::check(&folder).unwrap().is_sound());
        }
    });
}

#[cfg(feature = "sled")]
#[test]
fn the_calls_shared_with_sled_give_its_results() {
    use quorate_engine::{Batch, StoreKind, Swap, Value};

    use crate::model::input::Input;

    fn bytes(value: Option<impl AsRef<[u8]>>) -> Option<Vec<u8>> {
        value.map(|value| value.as_ref().to_vec())
    }
    fn row<V: AsRef<[u8]>>(row: Option<(V, V)>) -> Option<[Vec<u8>; 2]> {
        row.map(|(key, value)| [key, value].map(|part| part.as_ref().to_vec()))
    }
    fn all<V: AsRef<[u8]>, E: std::fmt::Debug>(
        rows: impl Iterator<Item = Result<(V, V), E>>,
    ) -> Vec<[Vec<u8>; 2]> {
        rows.filter_map(|found| row(Some(found.unwrap()))).collect()
    }
    /// Makes the same call on both, and compares what `$view` makes of the results.
    macro_rules! same {
        ($ours:ident, $sled:ident, $view:ident, $($call:tt)*) => {
            assert!($view($ours.$($call)*) == $view($sled.$($call)*), stringify!($($call)*))
        };
    }

    seeds(10, |seed| {
        let folder = tempfile::tempdir().unwrap();
        let ours = small(&folder, StoreKind::Lsm).open().unwrap().buffered();
        let sled = sled::Config::new().temporary(true).open().unwrap();
        let script = noise(seed, 4000);
        let input = &mut Input(&script);
        while !input.0.is_empty() {
            let (key, value) = (&input.key(), input.value());
            let extend = |old: Option<&[u8]>| old.map(|old| [&old[..old.len() / 2], key].concat());
            match input.below(24) {
                0..=7 => {
                    ours.insert(key, &value).unwrap();
                    sled.insert(key, value).unwrap();
                }
                8 => {
                    ours.remove(key).unwrap();
                    sled.remove(key).unwrap();
                }
                9 => {
                    let (mut batch, mut sled_batch) = (Batch::new(), sled::Batch::default());
                    let removed = input.key();
                    batch.insert(key, &value).remove(&removed);
                    sled_batch.insert(&key[..], value);
                    sled_batch.remove(removed);
                    ours.apply_batch(batch).unwrap();
                    sled.apply_batch(sled_batch).unwrap();
                }
                10 | 11 => {
                    let old = bytes(ours.get(key).unwrap()).filter(|_| input.below(3) > 0);
                    let (old, new) = (old.as_deref(), Some(&value[..]));
                    let expected = match sled.compare_and_swap(key, old, new).unwrap() {
                        Ok(()) => Swap::Done,
                        Err(mismatch) => Swap::Mismatch {
                            current: bytes(mismatch.current).map(Value::from),
                        },
                    };
                    assert!(ours.compare_and_swap(key, old, new).unwrap() == expected);
                }
                12 => same!(ours, sled, bytes, get(key).unwrap()),
                13 => same!(ours, sled, bytes, update_and_fetch(key, extend).unwrap()),
                14 => same!(ours, sled, bytes, fetch_and_update(key, extend).unwrap()),
                15 => same!(ours, sled, row, get_lt(key).unwrap()),
                16 => same!(ours, sled, row, get_gt(key).unwrap()),
                17 => same!(ours, sled, row, pop_min().unwrap()),
                18 => same!(ours, sled, row, pop_max().unwrap()),
                19 => same!(ours, sled, all, scan_prefix(key)),
                20 => same!(ours, sled, all, range(key.clone()..)),
                21 => same!(ours, sled, all, range(..=key.clone()).rev()),
                22 => {
                    same!(ours, sled, row, first().unwrap());
                    same!(ours, sled, row, last().unwrap());
                    assert_eq!(ours.len().unwrap(), sled.len() as u64);
                    assert_eq!(
                        ours.contains_key(key).unwrap(),
                        sled.contains_key(key).unwrap()
                    );
                }
                _ if input.below(8) == 0 => {
                    ours.clear().unwrap();
                    sled.clear().unwrap();
                }
                _ => assert_eq!(ours.is_empty().unwrap(), sled.is_empty()),
            }
        }
        same!(ours, sled, all, iter());
    });
}
