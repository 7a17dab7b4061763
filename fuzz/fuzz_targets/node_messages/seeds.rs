//! Cuts the recordings into short scripts, and adds the requests that the workload never makes.

use std::collections::BTreeSet;

use quorate_fuzz::recording::{Act, Kind, Request, Scene};
use quorate_fuzz::workload::KEYSPACE;
use quorate_protocol::catalog::FeatureLevel;
use quorate_protocol::codec::encode;
use quorate_protocol::gossip::{Event, Head, Message};
use quorate_protocol::ids::NodeId;
use quorate_protocol::node::{GetRelease, GetStatus, NodeRequest, Renew};
use quorate_protocol::quorum::message::{self as quorum, Fault};
use quorate_protocol::runtime::{InKeyspace, Service, Span};
use quorate_protocol::voting::batch::{Position, Settled};
use quorate_protocol::voting::message::{self as voting, PeerMessage};
use quorate_protocol::voting::query::{Query, Subject};
use quorate_protocol::{causal, secrecy};

use crate::{SCENES, Script};

const MAX_ACTS: usize = 200;

pub fn all() -> Vec<Script> {
    let mut scripts = Vec::new();
    let mut seen = BTreeSet::new();
    for (number, scene) in (0..).zip(SCENES.iter()) {
        let mut add = |acts: &[Act]| {
            let (scene, acts) = (number, acts.to_vec());
            scripts.push(Script { scene, acts });
        };
        add(&scene.acts[..scene.acts.len().min(MAX_ACTS)]);
        for (index, act) in scene.acts.iter().enumerate() {
            let Kind::Request(request) = &act.kind else {
                continue;
            };
            if seen.insert((scene.catalog.digest(), sort_of(request))) {
                add(&scene.acts[index..=index]);
                add(&scene.acts[index.saturating_sub(MAX_ACTS)..=index]);
            }
        }
        for request in rare_requests(scene) {
            let kind = Kind::Request(request);
            add(&[Act { pause_ns: 0, kind }]);
        }
    }
    scripts
}

/// A body starts with small numbers: its keyspace, and the tags of its enums.
fn sort_of(request: &Request) -> (Service, Vec<u8>) {
    let tags = request.body.iter().take(3).take_while(|&&byte| byte < 16);
    (request.service, tags.copied().collect())
}

/// Some are for another kind of keyspace than the scene has, which is a test too.
fn rare_requests(scene: &Scene) -> Vec<Request> {
    let entry = scene.catalog.keyspace_named(KEYSPACE).unwrap();
    let (keyspace, node) = (entry.id, NodeId(2));
    let administrator = scene.first_catalog.members.len() as u8;
    let chain = scene.member(scene.node).unwrap().chain.clone();
    let accusation = quorum::QuorumRequest::Accuse(quorum::Accuse {
        node,
        fault: Fault::WrongPiece,
        key: Some("long".into()),
    });
    let ask = |request| encode(&InKeyspace { keyspace, request });
    let tell = |request| encode(&InKeyspace { keyspace, request });
    let from_client = [
        (Service::Node, encode(&NodeRequest::GetStatus(GetStatus))),
        (Service::Node, encode(&NodeRequest::GetRelease(GetRelease))),
        (Service::Node, encode(&NodeRequest::Renew(Renew(chain)))),
        (
            Service::Voting,
            encode(&voting::VotingRequest::Undone(voting::Undone)),
        ),
        (Service::Quorum, ask(accusation)),
        (
            Service::Quorum,
            ask(quorum::QuorumRequest::Validate(quorum::Validate(
                <_>::default(),
            ))),
        ),
        (
            Service::Causal,
            tell(causal::CausalRequest::GetCoverage(causal::GetCoverage)),
        ),
        (
            Service::Secrecy,
            encode(&secrecy::SecrecyRequest::Complain(secrecy::Complain {
                keyspace,
                node,
            })),
        ),
    ];

    let position = Position::default();
    let inquire = |subject| {
        let fresh = None;
        PeerMessage::Inquire(Query { subject, fresh })
    };
    let from_peer = [
        inquire(Subject::Effects(position)),
        inquire(Subject::Copy(None)),
        inquire(Subject::Rows(keyspace, Span::ALL, 10)),
        PeerMessage::Vouch(position, Settled::new()),
        PeerMessage::Vouched(position, [(node, Some(Head::default()))].into()),
        PeerMessage::Gossip(Message::Push(Vec::<Event>::new()), None),
        PeerMessage::Fetch(Vec::new()),
    ];

    let request = |caller, service, body| Request {
        caller,
        level: FeatureLevel::HIGHEST,
        wants_reply: true,
        service,
        epoch: scene.catalog.epoch,
        keyspace_epoch: entry.changed,
        body,
    };
    let from_client = from_client.map(|(service, body)| request(administrator, service, body));
    let from_peer = from_peer.map(|message| request(1, Service::Gossip, encode(&message)));
    from_client.into_iter().chain(from_peer).collect()
}
