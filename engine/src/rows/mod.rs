//! The engine's data model: one ordered map from stored keys to cells, and the writes to it.
//! Nothing here does I/O.

mod cell;
pub(crate) mod keys;
mod merge;
mod span;
mod write;

pub(crate) use byteview::ByteView as Bytes;
pub(crate) use cell::{Cell, Pointer, now_ms};
pub(crate) use merge::{Cursor, Merge};
pub(crate) use span::{Direction, Span};
pub(crate) use write::Write;

/// A stored key with its cell, or with `None` for a tombstone.
pub(crate) type Row = (Bytes, Option<Cell>);
