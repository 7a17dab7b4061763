//! The engine's data model: one ordered map from stored keys to cells, and the writes to it.
//! Nothing here does I/O.

mod cell;
pub mod keys;
mod merge;
mod span;
mod write;

pub use byteview::ByteView as Bytes;
pub use cell::{Cell, Pointer, now_ms};
pub use merge::{Cursor, Merge};
pub use span::{Direction, Span};
pub use write::Write;

/// A stored key with its cell, or with `None` if a layer says that the key was removed.
pub type Row = (Bytes, Option<Cell>);
