//! Repeating a test over seeds, and replaying the one that failed.

use std::env;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::str::FromStr;

/// Runs `test` for `count` seeds, or for `QUORATE_SEEDS` of them, or for `QUORATE_SEED` alone.
/// `QUORATE_FIRST_SEED` moves the start. `name` selects the calling test on the command line.
pub fn seeds(name: &str, count: u64, mut test: impl FnMut(u64)) {
    let first = setting("QUORATE_FIRST_SEED").unwrap_or(0);
    let seeds = match setting::<u64>("QUORATE_SEED") {
        Some(seed) => seed..seed + 1,
        None => first..first + setting("QUORATE_SEEDS").unwrap_or(count),
    };
    for seed in seeds {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| test(seed))) {
            let binary = test_binary();
            eprintln!("seed {seed} failed; replay it with:");
            eprintln!("    QUORATE_SEED={seed} cargo test --test {binary} {name}");
            resume_unwind(panic);
        }
    }
}

/// The first seed for which `test` reports a violation: how a planted bug is shown to be caught.
pub fn first_failing_seed<E>(
    count: u64,
    mut test: impl FnMut(u64) -> Result<(), E>,
) -> Option<(u64, E)> {
    (0..count).find_map(|seed| test(seed).err().map(|violation| (seed, violation)))
}

pub(crate) fn setting<N: FromStr>(name: &str) -> Option<N> {
    let text = env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

/// Cargo names a test's executable after its target, with a hash after a dash.
fn test_binary() -> String {
    let path = env::current_exe().unwrap_or_default();
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    name.split('-').next().unwrap_or_default().to_owned()
}
