//! Every decoder of the protocol and replication crates on any bytes. The first byte picks one.
//!
//! None panics or makes a huge allocation, and what decodes can be encoded and decoded to the same.

#![no_main]

mod frames;
mod samples;
mod table;

use bytes::Bytes;
use quorate_fuzz::{allocator, sow};
use quorate_protocol::runtime::Random;
use rand::SeedableRng;

use samples::SAMPLES;
use table::{DECODERS, Decoder};

const SEEDS_PER_DECODER: usize = 40;

#[global_allocator]
static ALLOCATOR: allocator::Limited = allocator::Limited;

libfuzzer_sys::fuzz_target!(init: sow("decoders", seeds()), |input: &[u8]| {
    if let Some((&choice, bytes)) = input.split_first() {
        (decoder(choice).run)(bytes);
    }
});

// Half of the changes are to a field, and half are libFuzzer's own.
libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    if seed.is_multiple_of(2)
        && let Some((&choice, old)) = data[..size].split_first()
        && let Some(alter) = decoder(choice).alter
    {
        let mut new = Bytes::copy_from_slice(old);
        alter(&mut new, &mut Random::seed_from_u64(seed.into()));
        if new != old && new.len() < max_size {
            data[1..][..new.len()].copy_from_slice(&new);
            return 1 + new.len();
        }
    }
    libfuzzer_sys::fuzzer_mutate(data, size, max_size)
});

fn decoder(choice: u8) -> &'static Decoder {
    &DECODERS[usize::from(choice) % DECODERS.len()]
}

/// For each decoder, a spread of the samples that it accepts.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (choice, Decoder { run, .. }) in (0..).zip(DECODERS) {
        let accepted: Vec<_> = SAMPLES.encodings.iter().filter(|it| run(it)).collect();
        assert!(!accepted.is_empty(), "no sample suits decoder {choice}");
        let stride = accepted.len().div_ceil(SEEDS_PER_DECODER);
        let spread = accepted.iter().step_by(stride);
        seeds.extend(spread.map(|sample| [&[choice], &sample[..]].concat()));
    }
    seeds
}
