//! A frame: the records of one write. It is recovered whole or not at all.
//!
//! ```text
//!  0  u32  CRC-32 of the frame's offset in its file (u64) and of bytes 4 to 48
//!  4  u32  the log's salt
//!  8  u32  CRC-32 of the payload
//! 12  u32  number of records
//! 16  u64  bytes of payload
//! 24  u64  position of the first record
//! 32  u64  position through which the log was synced before this write
//! 40  u64  size that the file had durably before this write
//! 48       payload: for each record, its length (u32) and its bytes          little-endian
//! ```
//!
//! A user's value may itself contain a frame. The salt, which is random for each log, and the
//! offset in the checksum keep recovery from taking that for a real one.

pub(crate) const HEADER_BYTES: usize = 48;
/// The length prefix of each record.
pub(crate) const LENGTH_BYTES: usize = 4;
pub(crate) static ZEROS: [u8; 4096] = [0; 4096];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub salt: u32,
    pub payload_checksum: u32,
    pub records: u32,
    pub payload_bytes: u64,
    pub first: u64,
    pub synced: u64,
    pub durable_size: u64,
}

impl Header {
    pub(crate) fn encode(&self, offset: u64) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[4..8].copy_from_slice(&self.salt.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.payload_checksum.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.records.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.payload_bytes.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.first.to_le_bytes());
        bytes[32..40].copy_from_slice(&self.synced.to_le_bytes());
        bytes[40..48].copy_from_slice(&self.durable_size.to_le_bytes());
        let checksum = checksum(offset, &bytes[4..]);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The header that `bytes` start with, if it is intact and was written at `offset`.
    pub(crate) fn decode(bytes: &[u8], offset: u64) -> Option<Self> {
        let bytes = bytes.get(..HEADER_BYTES)?;
        let u32_at = |at: usize| Some(u32::from_le_bytes(*bytes[at..].first_chunk()?));
        let u64_at = |at: usize| Some(u64::from_le_bytes(*bytes[at..].first_chunk()?));
        let header = Self {
            salt: u32_at(4)?,
            payload_checksum: u32_at(8)?,
            records: u32_at(12)?,
            payload_bytes: u64_at(16)?,
            first: u64_at(24)?,
            synced: u64_at(32)?,
            durable_size: u64_at(40)?,
        };
        header.first.checked_add(header.records.into())?;
        (header.records > 0 && u32_at(0)? == checksum(offset, &bytes[4..])).then_some(header)
    }

    /// Whether `payload` has the length, checksum and record count that this header states.
    pub(crate) fn matches(&self, payload: &[u8]) -> bool {
        payload.len() as u64 == self.payload_bytes
            && crc32fast::hash(payload) == self.payload_checksum
            && records(payload).count() == self.records as usize
    }

    /// The position after the frame's last record.
    pub(crate) fn next(&self) -> u64 {
        self.first + u64::from(self.records)
    }

    pub(crate) fn frame_bytes(&self) -> u64 {
        self.payload_bytes.saturating_add(HEADER_BYTES as u64)
    }
}

fn checksum(offset: u64, fields: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    hasher.update(fields);
    hasher.finalize()
}

/// A frame being built: room for the header, then the records appended so far.
#[derive(Default)]
pub(crate) struct FrameBuffer {
    pub bytes: Vec<u8>,
    pub records: u32,
}

impl FrameBuffer {
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        pad_with_zeros(&mut self.bytes, HEADER_BYTES);
        let start = self.bytes.len() + LENGTH_BYTES;
        self.bytes.extend_from_slice(&[0; LENGTH_BYTES]);
        write(&mut self.bytes);
        let length =
            u32::try_from(self.bytes.len() - start).expect("callers keep a record under 4 GiB");
        self.bytes[start - LENGTH_BYTES..start].copy_from_slice(&length.to_le_bytes());
        self.records += 1;
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(8 << 20);
        self.records = 0;
    }
}

/// The records of a payload, up to the first that does not fit.
pub(crate) fn records(mut payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = payload.split_first_chunk()?;
        let (record, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        payload = rest;
        Some(record)
    })
}

/// Grows `bytes` to `size`. Unlike `Vec::resize`, this is fast in unoptimised builds too.
pub(crate) fn pad_with_zeros(bytes: &mut Vec<u8>, size: usize) {
    while bytes.len() < size {
        bytes.extend_from_slice(&ZEROS[..ZEROS.len().min(size - bytes.len())]);
    }
}
