//! Turns Ctrl-C and SIGTERM into a failure at the next step, so that the demo cleans up first.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};

use crate::failure::{Failure, Outcome, Status};

/// The signal that has come, or 0.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Runs `work`. If a signal has come by its end, the signal then ends the process as usual.
pub(crate) fn defer(work: impl FnOnce() -> Outcome) -> Outcome {
    for signal in [SIGINT, SIGTERM] {
        // Without the handler, the signal merely leaves a temporary folder behind.
        let _ = signal_hook::flag::register_usize(signal, SIGNAL.clone(), signal as usize);
    }
    let outcome = work();
    if let signal @ 1.. = SIGNAL.load(Ordering::Relaxed) {
        let _ = signal_hook::low_level::emulate_default_handler(signal as i32);
    }
    outcome
}

/// Fails if a signal has come.
pub(crate) fn check() -> Outcome {
    match SIGNAL.load(Ordering::Relaxed) {
        0 => Ok(()),
        _ => Err(Failure::new(Status::Unavailable, "interrupted")),
    }
}
