//! Reads the frames of one segment, which may be torn or damaged.

use crate::Result;
use crate::disk::File;
use crate::frame::{HEADER_BYTES, Header, ZEROS};

const READ_AHEAD_BYTES: usize = 1 << 20;

pub(crate) struct Reader {
    pub file: File,
    pub size: u64,
    /// `None` accepts any log's frames.
    pub salt: Option<u32>,
    window: Vec<u8>,
    window_start: u64,
}

impl Reader {
    pub(crate) fn new(file: File, salt: Option<u32>) -> Result<Self> {
        Ok(Self {
            size: file.size()?,
            file,
            salt,
            window: Vec::new(),
            window_start: 0,
        })
    }

    /// The frame at `offset` with its payload, if it is whole.
    pub(crate) fn frame(&mut self, offset: u64) -> Result<Option<(Header, &[u8])>> {
        let Some(header) = self.header(offset)? else {
            return Ok(None);
        };
        let payload = self.payload(offset, &header)?;
        Ok(header.matches(payload).then_some((header, payload)))
    }

    /// What follows the header at `offset`, unchecked.
    pub(crate) fn payload(&mut self, offset: u64, header: &Header) -> Result<&[u8]> {
        self.bytes(offset + HEADER_BYTES as u64, header.payload_bytes)
    }

    /// The first intact header at or after `offset`, with its own offset.
    pub(crate) fn find_header(&mut self, mut offset: u64) -> Result<Option<(u64, Header)>> {
        while offset < self.size {
            let (start, salt) = (offset, self.salt);
            let bytes = self.bytes(start, ZEROS.len() as u64)?;
            let candidates = bytes.len().saturating_sub(HEADER_BYTES - 1);
            offset += candidates.max(1) as u64;
            if bytes == &ZEROS[..bytes.len()] {
                continue;
            }
            let found = (0..candidates).find_map(|index| {
                let offset = start + index as u64;
                Some((offset, decode(&bytes[index..], offset, salt)?))
            });
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    pub(crate) fn is_zero_from(&mut self, offset: u64) -> Result<bool> {
        for offset in (offset..self.size).step_by(ZEROS.len()) {
            let bytes = self.bytes(offset, ZEROS.len() as u64)?;
            if bytes != &ZEROS[..bytes.len()] {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn header(&mut self, offset: u64) -> Result<Option<Header>> {
        let salt = self.salt;
        let bytes = self.bytes(offset, HEADER_BYTES as u64)?;
        Ok(decode(bytes, offset, salt))
    }

    /// `length` bytes from `offset`, or as many as the file has.
    fn bytes(&mut self, offset: u64, length: u64) -> Result<&[u8]> {
        let available = self.size.saturating_sub(offset);
        let length = length.min(available) as usize;
        if length == 0 {
            return Ok(&[]);
        }
        let window_end = self.window_start + self.window.len() as u64;
        if offset < self.window_start || offset + length as u64 > window_end {
            self.window = vec![0; available.min(length.max(READ_AHEAD_BYTES) as u64) as usize];
            self.window_start = offset;
            self.file.read_at(offset, &mut self.window)?;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..length])
    }
}

fn decode(bytes: &[u8], offset: u64, salt: Option<u32>) -> Option<Header> {
    match salt {
        Some(salt) if bytes.get(4..8)? != salt.to_le_bytes() => None,
        _ => Header::decode(bytes, offset),
    }
}
