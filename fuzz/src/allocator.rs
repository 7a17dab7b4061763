//! Turns a huge allocation into a crash.
//!
//! libFuzzer's own limit needs a sanitizer, and memory that is never touched does not count as
//! resident.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

static LIMIT_BYTES: AtomicUsize = AtomicUsize::new(16 << 20);

/// The system's allocator, except that any one allocation over the limit fails.
pub struct Limited;

/// Runs `work` under another limit.
pub fn with_limit(limit_bytes: usize, work: impl FnOnce()) {
    let usual = LIMIT_BYTES.swap(limit_bytes, Relaxed);
    work();
    LIMIT_BYTES.store(usual, Relaxed);
}

// SAFETY: every block comes from `System` and goes back to it, and an allocation may always fail.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > LIMIT_BYTES.load(Relaxed) {
            return std::ptr::null_mut();
        }
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}
