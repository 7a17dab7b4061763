//! The wire format: a connection carries frames, in both directions.
//!
//! ```text
//! header length: u16 | body length: u32 | header | body        (little-endian)
//! ```
//!
//! The header is a [`Header`] in postcard. The body is a request, a reply or a refusal.
//!
//! A later release may add kinds of frame, services and refusals, within the same limits on length.
//! Here each costs at most its own request, and not the connection.

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::timeout;

use quorate_protocol::codec::{Malformed, decode, encode};
use quorate_protocol::ids::Epoch;
use quorate_protocol::runtime::{Answer, Envelope, MAX_MESSAGE_BYTES, Refusal, Service};

const LENGTHS_BYTES: usize = 6;
const MAX_HEADER_BYTES: usize = 48;
/// The least by which the read buffer grows.
const READ_BYTES: usize = 32 << 10;

/// Each side sends something at least this often.
pub(super) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// A connection is closed when a read or a write makes no progress for this long.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(10);

/// The number of a request that wants no answer.
pub(super) const ONE_WAY: u64 = 0;

/// One unit on a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// The node's first frame, if it accepts the caller's certificate.
    Welcome,
    /// The node's last frame. If no `Welcome` came before it, the node has read no request.
    Goodbye(Refusal),
    /// Keeps an idle connection from timing out.
    Heartbeat,
    /// A request, with a number that the caller chose. Number 0 marks a one-way message.
    Request(u64, Envelope),
    /// The reply to the request of that number, or its refusal. Answers come in any order.
    Answer(u64, Answer),
}

/// Variants are encoded by position, so a new one goes last.
#[derive(Serialize, Deserialize)]
enum Header {
    Welcome,
    Goodbye,
    Heartbeat,
    /// The request's number, and its envelope's `service`, `epoch` and `keyspace_epoch`.
    Request(u64, Service, Epoch, Epoch),
    Reply(u64),
    Refusal(u64),
}

/// The position of [`Header::Request`].
const REQUEST_KIND: u32 = 3;
/// How many variants [`Header`] has.
const KNOWN_KINDS: u32 = 6;

impl Frame {
    /// Appends all but the body to `buffer`, and returns the body, which may be too large to copy.
    pub fn encode_head(self, buffer: &mut Vec<u8>) -> Bytes {
        let (header, body) = match self {
            Self::Welcome => (Header::Welcome, Bytes::new()),
            Self::Goodbye(why) => (Header::Goodbye, encode(&why)),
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
            Self::Answer(number, Err(why)) => (Header::Refusal(number), encode(&why)),
        };
        let mut space = [0; MAX_HEADER_BYTES];
        let header = postcard::to_slice(&header, &mut space).expect("every header fits");
        buffer.put_u16_le(header.len() as u16);
        buffer.put_u32_le(u32::try_from(body.len()).unwrap_or(u32::MAX));
        buffer.put_slice(header);
        body
    }

    /// The frame whose header and body these are.
    pub fn decode(header: &[u8], body: Bytes) -> Result<Self, Malformed> {
        let Ok(known) = decode(header) else {
            return Self::stand_in_for(header);
        };
        // A refusal of a later release says nothing here, not even that the node did not act.
        let refusal = || decode(&body).unwrap_or(Refusal::Lost);
        Ok(match known {
            Header::Welcome => Self::Welcome,
            Header::Goodbye => Self::Goodbye(refusal()),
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
            Header::Refusal(number) => Self::Answer(number, Err(refusal())),
        })
    }

    /// The known frame that has the effect which one of a later release should have: an unknown
    /// kind does nothing, and a request for an unknown service is one that the node cannot decode.
    fn stand_in_for(header: &[u8]) -> Result<Self, Malformed> {
        match postcard::take_from_bytes::<u32>(header) {
            Ok((KNOWN_KINDS.., _)) => Ok(Self::Heartbeat),
            Ok((REQUEST_KIND, fields)) => {
                let (number, _service, epoch, keyspace_epoch): (_, u32, _, _) = decode(fields)?;
                let undecodable = Envelope {
                    service: Service::Node,
                    epoch,
                    keyspace_epoch,
                    body: Bytes::new(),
                };
                Ok(Self::Request(number, undecodable))
            }
            _ => Err(Malformed),
        }
    }

    /// Roughly the memory that the frame holds, for the limits on queues.
    pub(super) fn size_bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Request(_, Envelope { body, .. }) | Self::Answer(_, Ok(body)) => body.len(),
                _ => 0,
            }
    }
}

/// Cuts a stream into frames. It refuses an overlong frame before it allocates for it.
pub struct FrameReader<R> {
    stream: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    /// `stream` must be at the start of a frame.
    pub fn new(stream: R) -> Self {
        let buffer = BytesMut::new();
        Self { stream, buffer }
    }

    /// The size of the next frame's body, so that memory can be reserved before it is read.
    pub async fn peek_size(&mut self) -> io::Result<usize> {
        Ok(self.peek_lengths().await?.1)
    }

    /// The next frame. Fails if the stream ends or stalls, or the frame is malformed.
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
        Frame::decode(&header, body).map_err(|_| invalid_data("a frame cannot be decoded"))
    }

    /// The lengths of the next frame's header and body.
    async fn peek_lengths(&mut self) -> io::Result<(usize, usize)> {
        self.fill(LENGTHS_BYTES).await?;
        let mut lengths = &self.buffer[..];
        let (header, body) = (lengths.get_u16_le().into(), lengths.get_u32_le() as usize);
        if header > MAX_HEADER_BYTES || body > MAX_MESSAGE_BYTES {
            return Err(invalid_data("a frame is too long"));
        }
        Ok((header, body))
    }

    async fn fill(&mut self, wanted_bytes: usize) -> io::Result<()> {
        while self.buffer.len() < wanted_bytes {
            let missing = wanted_bytes - self.buffer.len();
            if self.buffer.capacity() - self.buffer.len() < missing.max(READ_BYTES / 8) {
                self.buffer.reserve(missing.max(READ_BYTES));
            }
            if timeout(STALL_TIMEOUT, self.stream.read_buf(&mut self.buffer)).await?? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}

pub(super) fn invalid_data(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
