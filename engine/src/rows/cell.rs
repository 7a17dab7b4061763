//! A *cell* is a value as it is stored: inline or as a pointer, with an optional expiry time.
//!
//! ```text
//! flags (u8) | if flags & 1: expiry, ms since 1970 (u64) | the value, or if flags & 2 a pointer:
//!                 file (u64) | offset (u64) | length (u32) | in a kept segment: checksum (u32)
//! ```

use std::time::SystemTime;

use super::Bytes;
use crate::Value;

const EXPIRES: u8 = 1;
const POINTS: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cell(pub Bytes);

/// Where in the value files a large value's entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pointer {
    pub file: u64,
    pub offset: u64,
    pub length: u32,
    /// Set for a value in a kept log segment, where no entry header holds its checksum.
    pub checksum: Option<u32>,
}

impl Cell {
    pub(crate) fn new(value: &[u8], expiry_ms: Option<u64>) -> Self {
        Self::with_flags(0, value, expiry_ms)
    }

    pub(crate) fn pointing(to: Pointer, expiry_ms: Option<u64>) -> Self {
        let (file, offset) = (to.file.to_le_bytes(), to.offset.to_le_bytes());
        let mut body = [&file[..], &offset, &to.length.to_le_bytes()].concat();
        body.extend(to.checksum.into_iter().flat_map(u32::to_le_bytes));
        Self::with_flags(POINTS, &body, expiry_ms)
    }

    fn with_flags(flags: u8, body: &[u8], expiry_ms: Option<u64>) -> Self {
        let Some(expiry_ms) = expiry_ms else {
            return Self(Bytes::fused(&[flags], body));
        };
        let mut header = [flags | EXPIRES; 9];
        header[1..].copy_from_slice(&expiry_ms.to_le_bytes());
        Self(Bytes::fused(&header, body))
    }

    #[inline]
    fn has(&self, flag: u8) -> bool {
        self.0.first().is_some_and(|flags| flags & flag != 0)
    }

    #[inline]
    fn header_bytes(&self) -> usize {
        if self.has(EXPIRES) { 9 } else { 1 }
    }

    #[inline]
    pub(crate) fn expiry_ms(&self) -> Option<u64> {
        let expiry = self.has(EXPIRES).then(|| self.0[1..].first_chunk())??;
        Some(u64::from_le_bytes(*expiry))
    }

    /// Asks for the time only if the cell can expire.
    #[inline]
    pub(crate) fn is_live(&self, now_ms: impl FnOnce() -> u64) -> bool {
        self.expiry_ms().is_none_or(|expiry| now_ms() < expiry)
    }

    #[inline]
    pub(crate) fn pointer(&self) -> Option<Pointer> {
        let (file, rest) = self.has(POINTS).then(|| self.body())?.split_first_chunk()?;
        let (offset, rest) = rest.split_first_chunk()?;
        let (length, checksum) = rest.split_first_chunk()?;
        Some(Pointer {
            file: u64::from_le_bytes(*file),
            offset: u64::from_le_bytes(*offset),
            length: u32::from_le_bytes(*length),
            checksum: checksum.first_chunk().copied().map(u32::from_le_bytes),
        })
    }

    pub(crate) fn body(&self) -> &[u8] {
        self.0.get(self.header_bytes()..).unwrap_or_default()
    }

    /// The value of a cell that holds it inline.
    #[inline]
    pub(crate) fn into_value(self) -> Value {
        Value::after(self.header_bytes(), self.0)
    }
}

pub(crate) fn now_ms() -> u64 {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_1970.as_millis() as u64
}
