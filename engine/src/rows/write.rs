//! The writes of a commit, and their encoding as one log record.
//!
//! ```text
//! 1, key, cell      put
//! 2, key            tombstone
//! 3, start, end     range tombstone          each field is its length (LEB128), then its bytes
//! ```

use super::{Bytes, Cell, Span};

const PUT: u8 = 1;
const REMOVE: u8 = 2;
const REMOVE_SPAN: u8 = 3;

#[derive(Clone, Debug)]
pub(crate) enum Write {
    /// A put, or with `None` a tombstone.
    Key(Bytes, Option<Cell>),
    /// A range tombstone.
    RemoveSpan(Span),
}

impl Write {
    pub(crate) fn touches_key(&self, key: &[u8]) -> bool {
        match self {
            Self::Key(written, _) => **written == *key,
            Self::RemoveSpan(span) => span.contains(key),
        }
    }

    pub(crate) fn touches(&self, span: &Span) -> bool {
        match self {
            Self::Key(key, _) => span.contains(key),
            Self::RemoveSpan(removed) => !removed.intersection(span).is_empty(),
        }
    }

    /// An upper bound on the bytes that [`encode`](Self::encode) adds.
    pub(crate) fn encoded_bytes(&self) -> usize {
        11 + match self {
            Self::Key(key, cell) => key.len() + cell.as_ref().map_or(0, |cell| cell.0.len()),
            Self::RemoveSpan(span) => span.start.len() + span.end.len(),
        }
    }

    pub(crate) fn encode(&self, record: &mut Vec<u8>) {
        let (kind, first, second) = match self {
            Self::Key(key, Some(cell)) => (PUT, key, Some(&cell.0)),
            Self::Key(key, None) => (REMOVE, key, None),
            Self::RemoveSpan(span) => (REMOVE_SPAN, &span.start, Some(&span.end)),
        };
        record.push(kind);
        put_field(record, first);
        if let Some(second) = second {
            put_field(record, second);
        }
    }

    pub(crate) fn decode_all(mut record: &[u8]) -> Option<Vec<Self>> {
        let mut writes = Vec::new();
        while let Some(&kind) = record.split_off_first() {
            let first = take_field(&mut record).filter(|key| key.len() <= u16::MAX.into());
            let first = first.filter(|key| !key.is_empty())?;
            writes.push(match kind {
                PUT => Self::Key(first, Some(Cell(take_field(&mut record)?))),
                REMOVE => Self::Key(first, None),
                REMOVE_SPAN => Self::RemoveSpan(Span::new(first, take_field(&mut record)?)),
                _ => return None,
            });
        }
        Some(writes)
    }
}

fn put_field(record: &mut Vec<u8>, field: &[u8]) {
    let mut length = field.len();
    while length >= 0x80 {
        record.push(length as u8 | 0x80);
        length >>= 7;
    }
    record.push(length as u8);
    record.extend_from_slice(field);
}

fn take_field(record: &mut &[u8]) -> Option<Bytes> {
    let mut length = 0;
    for shift in [0, 7, 14, 21, 28] {
        let byte = *record.split_off_first()?;
        length |= usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return record.split_off(..length).map(Bytes::from);
        }
    }
    None
}
