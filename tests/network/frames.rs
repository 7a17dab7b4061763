//! Frames, held to the bytes of the first release. The file of those bytes is never edited.

use bytes::Bytes;
use quorate_protocol::catalog::FeatureLevel;
use quorate_protocol::ids::Epoch;
use quorate_protocol::runtime::{Envelope, Refusal, Service};
use quorate_replication::net::{Frame, FrameReader, wire_version};

const FROZEN: &str = include_str!("../fixtures/format-1/frames.hex");

fn specimens() -> [(&'static str, Frame); 6] {
    let request = Envelope {
        service: Service::Quorum,
        epoch: Epoch(400),
        keyspace_epoch: Epoch(300),
        body: Bytes::from_static(b"request"),
    };
    let refusal = Refusal::Invalid("why".to_owned());
    [
        ("welcome", Frame::Welcome),
        ("goodbye", Frame::Goodbye(Refusal::Overloaded)),
        ("heartbeat", Frame::Heartbeat),
        ("request", Frame::Request(500, request)),
        ("reply", Frame::Answer(600, Ok("reply".into()))),
        ("refusal", Frame::Answer(700, Err(refusal))),
    ]
}

#[tokio::test]
async fn frames_are_written_and_read_as_the_first_release_did() {
    assert_eq!(wire_version(FeatureLevel::FIRST), b"quorate/1");
    let mut lines = Vec::new();
    for (label, frame) in specimens() {
        // A new kind of frame needs a specimen, in a file of a new format.
        let (Frame::Welcome
        | Frame::Goodbye(_)
        | Frame::Heartbeat
        | Frame::Request(..)
        | Frame::Answer(..)) = frame;
        let mut bytes = Vec::new();
        let body = frame.clone().encode_head(&mut bytes);
        bytes.extend(body);
        assert_eq!(FrameReader::new(&bytes[..]).next().await.ok(), Some(frame));
        let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        lines.push(format!("{label}: {digits}"));
    }
    assert_eq!(lines, FROZEN.lines().collect::<Vec<_>>());
}

#[test]
fn a_refusal_of_a_later_release_leaves_its_request_in_doubt() {
    let unknown = || Bytes::from_static(&[99, 1, 2]);
    assert_eq!(
        Frame::decode(&[5, 7], unknown()),
        Ok(Frame::Answer(7, Err(Refusal::Lost)))
    );
    assert_eq!(
        Frame::decode(&[1], unknown()),
        Ok(Frame::Goodbye(Refusal::Lost))
    );
}
