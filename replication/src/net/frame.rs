//! What a connection carries.
//!
//! ```text
//! header length: u16 | body length: u32 | header | body        (little-endian)
//! ```

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::timeout;

use quorate_protocol::codec::{Malformed, decode};
use quorate_protocol::ids::Epoch;
use quorate_protocol::runtime::{Answer, Envelope, MAX_MESSAGE_BYTES, Refusal, Service};

const LENGTHS_BYTES: usize = 6;
const MAX_HEADER_BYTES: usize = 48;
const READ_BYTES: usize = 32 << 10;

/// Each side sends something at least this often.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(2);
/// A connection on which nothing moves for this long is given up.
pub(super) const SILENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// The node's first frame, if it accepts the caller's certificate.
    Welcome,
    /// The node's last frame. It has not acted on requests that it has not welcomed.
    Goodbye(Refusal),
    Heartbeat,
    /// Number 0 wants no answer.
    Request(u64, Envelope),
    Answer(u64, Answer),
}

#[derive(Serialize, Deserialize)]
enum Header {
    Welcome,
    Goodbye,
    Heartbeat,
    Request(u64, Service, Epoch, Epoch),
    Reply(u64),
    Refusal(u64),
}

impl Frame {
    /// Appends all but the body to `buffer`, and returns the body, which may be too large to copy.
    pub fn encode_head(self, buffer: &mut Vec<u8>) -> Bytes {
        let refusal = |refusal: Refusal| quorate_protocol::codec::encode(&refusal);
        let (header, body) = match self {
            Self::Welcome => (Header::Welcome, Bytes::new()),
            Self::Goodbye(why) => (Header::Goodbye, refusal(why)),
            Self::Heartbeat => (Header::Heartbeat, Bytes::new()),
            Self::Request(number, envelope) => {
                let Envelope {
                    service,
                    epoch,
                    keyspace_epoch,
                    body,
                } = envelope;
                (
                    Header::Request(number, service, epoch, keyspace_epoch),
                    body,
                )
            }
            Self::Answer(number, Ok(reply)) => (Header::Reply(number), reply),
            Self::Answer(number, Err(why)) => (Header::Refusal(number), refusal(why)),
        };
        let mut space = [0; MAX_HEADER_BYTES];
        let header = postcard::to_slice(&header, &mut space).expect("every header fits");
        buffer.put_u16_le(header.len() as u16);
        buffer.put_u32_le(u32::try_from(body.len()).unwrap_or(u32::MAX));
        buffer.put_slice(header);
        body
    }

    pub fn decode(header: &[u8], body: Bytes) -> Result<Self, Malformed> {
        Ok(match decode(header)? {
            Header::Welcome => Self::Welcome,
            Header::Goodbye => Self::Goodbye(decode(&body)?),
            Header::Heartbeat => Self::Heartbeat,
            Header::Request(number, service, epoch, keyspace_epoch) => Self::Request(
                number,
                Envelope {
                    service,
                    epoch,
                    keyspace_epoch,
                    body,
                },
            ),
            Header::Reply(number) => Self::Answer(number, Ok(body)),
            Header::Refusal(number) => Self::Answer(number, Err(decode(&body)?)),
        })
    }

    /// Roughly the memory that it holds.
    pub(super) fn size_bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Request(_, Envelope { body, .. }) | Self::Answer(_, Ok(body)) => body.len(),
                _ => 0,
            }
    }
}

pub struct FrameReader<R> {
    stream: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(stream: R) -> Self {
        let buffer = BytesMut::new();
        Self { stream, buffer }
    }

    /// The size of the next frame's body, so that memory can be set aside before it is read.
    pub async fn peek_size(&mut self) -> io::Result<usize> {
        Ok(self.peek_lengths().await?.1)
    }

    pub async fn next(&mut self) -> io::Result<Frame> {
        let (header_bytes, body_bytes) = self.peek_lengths().await?;
        self.fill(LENGTHS_BYTES + header_bytes + body_bytes).await?;
        self.buffer.advance(LENGTHS_BYTES);
        let header = self.buffer.split_to(header_bytes);
        let body = self.buffer.split_to(body_bytes).freeze();
        if body_bytes > READ_BYTES {
            // Otherwise an idle connection would keep the large allocation alive.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Frame::decode(&header, body).map_err(|_| garbage("a frame cannot be decoded"))
    }

    async fn peek_lengths(&mut self) -> io::Result<(usize, usize)> {
        self.fill(LENGTHS_BYTES).await?;
        let mut lengths = &self.buffer[..];
        let (header, body) = (lengths.get_u16_le().into(), lengths.get_u32_le() as usize);
        if header > MAX_HEADER_BYTES || body > MAX_MESSAGE_BYTES {
            return Err(garbage("a frame is too long"));
        }
        Ok((header, body))
    }

    async fn fill(&mut self, wanted_bytes: usize) -> io::Result<()> {
        while self.buffer.len() < wanted_bytes {
            let missing = wanted_bytes - self.buffer.len();
            if self.buffer.capacity() - self.buffer.len() < missing.max(READ_BYTES / 8) {
                self.buffer.reserve(missing.max(READ_BYTES));
            }
            if timeout(SILENCE, self.stream.read_buf(&mut self.buffer)).await?? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}

pub(super) fn garbage(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
