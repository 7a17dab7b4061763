//! Turns arbitrary bytes into choices, so that seeded tests and the fuzzer drive the same script.

use std::ops::Bound;

pub(crate) type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

pub(crate) struct Input<'a>(pub &'a [u8]);

impl Input<'_> {
    pub(crate) fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        usize::from(self.byte()) % bound
    }

    /// Few enough to collide, with the bytes and lengths at which comparisons go wrong.
    pub(crate) fn key(&mut self) -> Vec<u8> {
        let choice = usize::from(self.byte());
        let mut key = vec![b'k'; [0, 0, 0, 0, 0, 14, 18, 200][choice / 32]];
        let letters = [0, 1, b'k', 0xFE, 0xFF];
        key.extend((0..choice % 4).map(|_| letters[self.below(letters.len())]));
        key
    }

    /// Mostly small, but also around the size at which a value goes into a value file.
    pub(crate) fn value(&mut self) -> Vec<u8> {
        let lengths = [0, 1, 1, 19, 20, 20, 100, 100, 100, 700, 8191, 8192, 40_000];
        let (length, pattern) = (
            lengths[self.below(lengths.len())],
            [self.byte(), self.byte()],
        );
        let mut value = pattern.repeat(length / 2 + 1);
        value.truncate(length);
        value
    }

    pub(crate) fn maybe_value(&mut self) -> Option<Vec<u8>> {
        (self.below(4) > 0).then(|| self.value())
    }

    pub(crate) fn bounds(&mut self) -> Bounds {
        let mut bound = || match self.below(3) {
            0 => Bound::Unbounded,
            1 => Bound::Included(self.key()),
            _ => Bound::Excluded(self.key()),
        };
        (bound(), bound())
    }
}
