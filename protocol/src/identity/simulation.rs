//! Stand-in signatures for the simulator, which cannot afford Ed25519 over thousands of seeds.
//!
//! They are a hash keyed by the *public* key. That detects a changed message or the wrong signer,
//! but anyone can forge one.

use std::cell::Cell;

thread_local! {
    static CHEAP: Cell<bool> = const { Cell::new(false) };
}

/// Makes every key that this thread creates or checks from now on a stand-in.
pub fn use_cheap_signatures() {
    CHEAP.set(true);
}

pub(super) fn is_on() -> bool {
    CHEAP.get()
}

pub(super) fn sign(public_key: &[u8; 32], message: &[u8]) -> [u8; 64] {
    let mut signature = [0; 64];
    signature[..32].copy_from_slice(blake3::keyed_hash(public_key, message).as_bytes());
    signature
}
