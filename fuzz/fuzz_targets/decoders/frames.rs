//! Frames, of this release and of later ones.
//!
//! A reader puts a known frame in the place of an unknown one, so a round trip alone would pass
//! even if the reader took every frame for a heartbeat. Each is also compared with its bytes.

use std::sync::LazyLock;

use bytes::{Buf, Bytes};
use quorate_fuzz::allocator;
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::ids::Epoch;
use quorate_protocol::runtime::{Envelope, MAX_MESSAGE_BYTES, Refusal, Service};
use quorate_replication::net::{Frame, FrameReader};
use tokio::runtime::{Builder, Runtime};

// The number with which each kind of header starts.
const WELCOME: u32 = 0;
const GOODBYE: u32 = 1;
const HEARTBEAT: u32 = 2;
const REQUEST: u32 = 3;
const REPLY: u32 = 4;
const REFUSAL: u32 = 5;
const FIRST_UNKNOWN: u32 = 6;

const MAX_HEADER_BYTES: usize = 48;

/// Reads frames up to the first error. Returns whether there were any.
pub fn read_all(bytes: &[u8]) -> bool {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
    let mut has_any = false;
    let read = async {
        let (mut reader, mut rest) = (FrameReader::new(bytes), bytes);
        loop {
            let frame = reader.next().await.ok();
            assert_eq!(frame, take_expected(&mut rest));
            let Some(frame) = frame else { break };
            let written = write_frame(frame.clone());
            assert_eq!(FrameReader::new(&written[..]).next().await.unwrap(), frame);
            has_any = true;
        }
    };
    // A reader sets aside what a frame claims, up to the limit. Quotas bound the sum.
    allocator::with_limit(MAX_MESSAGE_BYTES + (1 << 20), || RUNTIME.block_on(read));
    has_any
}

/// The frame that a reader must make of the start of `stream`, or `None` if it must fail.
fn take_expected(stream: &mut &[u8]) -> Option<Frame> {
    let header_bytes = usize::from(stream.try_get_u16_le().ok()?);
    let body_bytes = stream.try_get_u32_le().ok()? as usize;
    if header_bytes > MAX_HEADER_BYTES || body_bytes > MAX_MESSAGE_BYTES {
        return None;
    }
    let header = stream.split_off(..header_bytes)?;
    let body = Bytes::copy_from_slice(stream.split_off(..body_bytes)?);
    let refusal = decode(&body).unwrap_or(Refusal::Lost);
    let (kind, fields) = postcard::take_from_bytes(header).ok()?;
    match kind {
        WELCOME => fields.is_empty().then_some(Frame::Welcome),
        GOODBYE => fields.is_empty().then_some(Frame::Goodbye(refusal)),
        HEARTBEAT => fields.is_empty().then_some(Frame::Heartbeat),
        REQUEST => {
            let (number, service, epoch, keyspace_epoch): (_, u32, _, _) = decode(fields).ok()?;
            let (service, body) = match decode(&encode(&service)) {
                Ok(known) => (known, body),
                Err(_) => (Service::Node, Bytes::new()),
            };
            let envelope = Envelope {
                service,
                epoch,
                keyspace_epoch,
                body,
            };
            Some(Frame::Request(number, envelope))
        }
        REPLY => Some(Frame::Answer(decode(fields).ok()?, Ok(body))),
        REFUSAL => Some(Frame::Answer(decode(fields).ok()?, Err(refusal))),
        FIRST_UNKNOWN.. => Some(Frame::Heartbeat),
    }
}

pub fn write_frame(frame: Frame) -> Vec<u8> {
    let mut bytes = Vec::new();
    let body = frame.encode_head(&mut bytes);
    [&bytes, &body[..]].concat()
}

/// A frame of an unknown kind, a request to an unknown service, and an unknown refusal.
pub fn of_a_later_release() -> Vec<u8> {
    let unknown = 100_u32;
    let headers = [
        encode(&(FIRST_UNKNOWN, 1_u64)),
        encode(&(REQUEST, 1_u64, unknown, Epoch(1), Epoch(1))),
        encode(&(REFUSAL, 1_u64)),
    ];
    let body = encode(&unknown);
    let frame = |header: Bytes| {
        let header_bytes = (header.len() as u16).to_le_bytes();
        let body_bytes = (body.len() as u32).to_le_bytes();
        [&header_bytes[..], &body_bytes, &header, &body].concat()
    };
    headers.map(frame).concat()
}
