//! Pins the encoding of an area's types: frozen samples of every variant, and their names.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::frozen::{Frozen, round_trip};
use super::names;
use super::walker::{Shape, Walker};
use crate::codec::encode;
use crate::runtime::Request;

/// The top-level modules with a file of names to themselves. All others share `common`.
pub(super) const AREAS: [&str; 6] = ["causal", "counter", "gossip", "quorum", "secrecy", "voting"];
/// Enough for the most deeply nested variant to have its turn.
const SAMPLES_TRIED: usize = 500;

/// The area of a type. A shared generic type belongs to the area of its argument.
fn area_of(path: &str) -> &'static str {
    let paths = path.split(concat!(env!("CARGO_CRATE_NAME"), "::")).skip(1);
    let mut modules = paths.filter_map(|path| path.split("::").next());
    let area = modules.find_map(|module| AREAS.into_iter().find(|area| *area == module));
    area.unwrap_or("common")
}

pub(crate) struct Types {
    area: &'static str,
    frozen: Frozen,
    /// Has walked the frozen samples, and nothing else.
    walker: Walker,
}

impl Types {
    /// Checks the types that `list` pins, and every type of the area that they contain.
    pub(crate) fn check(area: &'static str, list: impl FnOnce(&mut Self)) {
        let mut types = Self {
            area,
            frozen: Frozen::open(area),
            walker: Walker::default(),
        };
        list(&mut types);
        for shape in types.own_shapes(&types.walker) {
            let (path, unseen) = (shape.path, shape.unseen_variants());
            assert!(unseen.is_empty(), "no frozen sample has {path} {unseen:?}");
        }
        names::check(area, &types.names(&types.walker));
    }

    /// `label` says what the bytes are for. It is frozen with them, whatever `T` comes to be called.
    #[track_caller]
    pub(crate) fn pin<T: Serialize + DeserializeOwned>(&mut self, label: &str) {
        let frozen = self.read::<T>(label);
        if self.frozen.is_freezing() {
            self.freeze::<T>(label, frozen);
        } else {
            assert!(frozen > 0, "{label:?} has no frozen sample");
        }
    }

    /// Pins what nodes answer to the request `Q`.
    #[track_caller]
    pub(crate) fn pin_reply<Q: Request>(&mut self, label: &str) {
        self.pin::<Q::Reply>(label);
    }

    /// Pins a sample that cannot be invented, because its type checks what it decodes. `make` runs
    /// only to freeze it.
    #[track_caller]
    pub(crate) fn pin_made<T>(&mut self, label: &str, make: impl FnOnce() -> T)
    where
        T: Serialize + DeserializeOwned,
    {
        self.frozen.load(label, make);
        self.read::<T>(label);
    }

    /// Returns how many samples have this label.
    #[track_caller]
    fn read<T: Serialize + DeserializeOwned>(&mut self, label: &str) -> usize {
        let samples = self.frozen.all(label);
        for (number, bytes) in samples.iter().enumerate() {
            round_trip::<T>(label, bytes);
            self.walker.read::<T>(format!("{label} {number}"), bytes);
        }
        samples.len()
    }

    /// Keeps the invented samples that reach something new.
    fn freeze<T: Serialize + DeserializeOwned>(&mut self, label: &str, mut frozen: usize) {
        let (mut inventor, mut reached) = (Walker::default(), self.names(&self.walker));
        for sample in (0..SAMPLES_TRIED).filter_map(|_| inventor.invent::<T>()) {
            let (mut walker, bytes) = (self.walker.clone(), encode(&sample));
            walker.read::<T>(format!("{label} {frozen}"), &bytes);
            let names = self.names(&walker);
            if frozen == 0 || names != reached {
                self.frozen.add(label, bytes.to_vec());
                (self.walker, reached, frozen) = (walker, names, frozen + 1);
            }
        }
        assert!(frozen > 0, "{label:?} cannot be invented; use `pin_made`");
    }

    fn own_shapes<'a>(&self, walker: &'a Walker) -> impl Iterator<Item = &'a Shape> + use<'a> {
        let (area, shapes) = (self.area, walker.shapes().iter());
        shapes.filter(move |shape| area_of(shape.path) == area)
    }

    fn names(&self, walker: &Walker) -> String {
        names::render(self.own_shapes(walker))
    }
}
