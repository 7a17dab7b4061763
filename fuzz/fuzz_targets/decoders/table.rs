//! The decoders, each with the checks that first meet what it has decoded.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use quorate_fuzz::fields::{alter, edit};
use quorate_protocol::catalog::{Catalog, Proof, Proposal, check_address};
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::gossip::{Conviction, Event};
use quorate_protocol::identity::{Chain, Root, SecretKey};
use quorate_protocol::ids::{NodeId, Time};
use quorate_protocol::node::{NodeRequest, NodeStatus, Release};
use quorate_protocol::quorum::intent::Content;
use quorate_protocol::quorum::message as quorum;
use quorate_protocol::quorum::outcome::{Commit, Row};
use quorate_protocol::quorum::part::{Part, rebuild};
use quorate_protocol::quorum::signed::Stamp;
use quorate_protocol::quorum::version::Version;
use quorate_protocol::runtime::{CatalogRequest, InKeyspace, Random, Refusal};
use quorate_protocol::secrecy::{self, Half, Held, Share, read_share};
use quorate_protocol::voting::batch::{Payload, realm};
use quorate_protocol::voting::message as voting;
use quorate_protocol::voting::submission::{Contents, Submission};
use quorate_protocol::{causal, counter, health};
use quorate_replication::folder::{ClientFile, NodeFolder, read_chain};
use quorate_replication::{Consistency, Equivocation, Grant, Layout, Policy, Spread, SubmissionId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::frames;
use crate::samples::SAMPLES;

pub struct Decoder {
    /// Returns whether it accepted the bytes.
    pub run: fn(&[u8]) -> bool,
    /// Alters one field, if the input is the encoding of a type.
    pub alter: Option<fn(&mut Bytes, &mut Random)>,
}

pub const DECODERS: &[Decoder] = &[
    raw(frames::read_all),
    // Requests.
    plain::<NodeRequest>(),
    plain::<CatalogRequest>(),
    plain::<voting::PeerMessage>(),
    plain::<voting::VotingRequest>(),
    plain::<InKeyspace<quorum::QuorumRequest>>(),
    plain::<counter::CounterRequest>(),
    plain::<InKeyspace<causal::CausalRequest>>(),
    plain::<secrecy::SecrecyRequest>(),
    // Replies.
    plain::<Refusal>(),
    plain::<()>(),
    plain::<bool>(),
    plain::<Time>(),
    plain::<Bytes>(),
    plain::<Option<Bytes>>(),
    typed::<NodeStatus>(node_status),
    typed::<Release>(release),
    typed::<Proof>(catalog_proof),
    plain::<voting::AskReply>(),
    plain::<voting::NoticeReply>(),
    plain::<Vec<SubmissionId>>(),
    plain::<Stamp>(),
    plain::<quorum::View>(),
    plain::<quorum::PrepareReply>(),
    plain::<quorum::AcceptorState>(),
    plain::<quorum::ReplicaStatus>(),
    plain::<quorum::Journal>(),
    plain::<quorum::Summary>(),
    plain::<Vec<Commit>>(),
    plain::<Vec<Option<Part>>>(),
    plain::<Vec<(Bytes, Row)>>(),
    plain::<quorum::ValidateReply>(),
    plain::<counter::ProbeReply>(),
    plain::<Option<counter::RecordPage>>(),
    plain::<counter::PageSummary>(),
    plain::<causal::Listing>(),
    plain::<Vec<causal::Batch>>(),
    plain::<Vec<causal::SavedContext>>(),
    plain::<causal::Vouched>(),
    plain::<causal::Head>(),
    plain::<causal::Loaded>(),
    plain::<causal::Oldest>(),
    plain::<causal::Copied>(),
    plain::<causal::Coverage>(),
    plain::<Held>(),
    // What is signed, and what lies within.
    typed::<Event>(event),
    typed::<Conviction>(conviction),
    plain::<Payload>(),
    typed::<Submission>(submission),
    plain::<Contents>(),
    typed::<Proposal>(proposal),
    typed::<causal::Batch>(causal_batch),
    typed::<(u32, causal::Batch, causal::Batch)>(equivocation),
    // Values and keys.
    typed::<Pieces>(pieces),
    raw(share_file),
    typed::<Vec<Share>>(shares),
    raw(sealed_value),
    raw(version),
    // Credentials and configuration.
    typed::<Chain>(chain),
    raw(certificate),
    raw(private_key),
    plain::<Catalog>(),
    typed::<(Policy, usize, usize)>(policy),
    raw(credential_file),
    raw(certificate_file),
    raw(|bytes| node_file("node.toml", bytes)),
    raw(|bytes| node_file("key.pem", bytes)),
    raw(|bytes| node_file("root.pem", bytes)),
    raw(|bytes| node_file("catalog.pem", bytes)),
    raw(text::<Grant>),
    raw(text::<Consistency>),
    raw(text::<Layout>),
    raw(text::<Spread>),
    raw(text::<SubmissionId>),
    raw(|bytes| str::from_utf8(bytes).is_ok_and(|text| check_address(text).is_ok())),
];

const fn raw(run: fn(&[u8]) -> bool) -> Decoder {
    Decoder { run, alter: None }
}

const fn typed<T: Serialize + DeserializeOwned>(run: fn(&[u8]) -> bool) -> Decoder {
    Decoder {
        run,
        alter: Some(|bytes, random| edit::<T>(bytes, |value| alter(value, random))),
    }
}

const fn plain<T: Serialize + DeserializeOwned>() -> Decoder {
    typed::<T>(|bytes| round_trip::<T>(bytes).is_some())
}

/// The first encoding may differ from `bytes`: a map's entries can come in any order.
fn round_trip<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value = decode(bytes).ok()?;
    let encoded = encode(&value);
    assert_eq!(encode(&decode::<T>(&encoded).unwrap()), encoded);
    Some(value)
}

fn then<T: Serialize + DeserializeOwned, R>(bytes: &[u8], check: impl FnOnce(T) -> R) -> bool {
    round_trip(bytes).map(check).is_some()
}

fn text<T: FromStr + Display + PartialEq>(bytes: &[u8]) -> bool {
    let Some(value) = str::from_utf8(bytes)
        .ok()
        .and_then(|it| it.parse::<T>().ok())
    else {
        return false;
    };
    assert!(value.to_string().parse().ok() == Some(value));
    true
}

fn node_status(bytes: &[u8]) -> bool {
    then(bytes, |status| cluster_status(&status, Release::THIS))
}

fn release(bytes: &[u8]) -> bool {
    then(bytes, |release| cluster_status(&SAMPLES.status, release))
}

/// What an administrator is shown when every member gives these answers.
fn cluster_status(status: &NodeStatus, release: Release) -> health::Status {
    let catalog = Arc::clone(&SAMPLES.catalog);
    health::metrics(&catalog, status);
    let members = || catalog.members.keys().copied();
    let survey = health::Survey {
        answers: members().map(|node| (node, Ok(status.clone()))).collect(),
        releases: members().map(|node| (node, release)).collect(),
        catalog,
        asker: Arc::clone(&SAMPLES.admin.principal),
        began: SAMPLES.now,
        ended: SAMPLES.now,
    };
    survey.status()
}

fn catalog_proof(bytes: &[u8]) -> bool {
    then(bytes, |proof: Proof| {
        Proof::default().merge(&proof);
        proof.verify(&SAMPLES.catalog)
    })
}

fn event(bytes: &[u8]) -> bool {
    then(bytes, |event: Event| {
        let key = SAMPLES.catalog.members.get(&event.header.author)?.key;
        event.verify::<Payload>(realm(SAMPLES.catalog.cluster), &key)
    })
}

fn conviction(bytes: &[u8]) -> bool {
    then(bytes, |conviction: Conviction| {
        let key = SAMPLES.catalog.members.get(&conviction.culprit())?.key;
        Some(conviction.verify(realm(SAMPLES.catalog.cluster), &key))
    })
}

fn submission(bytes: &[u8]) -> bool {
    then(bytes, |it: Submission| it.authorize(&SAMPLES.admin.root))
}

/// Its author could have signed any change, so the change is tried whatever the signature.
fn proposal(bytes: &[u8]) -> bool {
    then(bytes, |proposal: Proposal| {
        let (catalog, admin) = (&SAMPLES.catalog, &SAMPLES.admin);
        catalog.outcome(&proposal);
        catalog.commit(&proposal, &admin.root).ok();
        catalog.apply(&proposal.change, &admin.principal)
    })
}

fn causal_batch(bytes: &[u8]) -> bool {
    then(bytes, |batch: causal::Batch| {
        batch.verify(&SAMPLES.admin.root, &SAMPLES.causal)
    })
}

fn equivocation(bytes: &[u8]) -> bool {
    Equivocation::check(bytes, &SAMPLES.admin.root, &SAMPLES.causal);
    round_trip::<(u32, causal::Batch, causal::Batch)>(bytes).is_some()
}

/// A keyspace's policy and number of nodes, and what those nodes claim to have of a value.
pub type Pieces = (Policy, usize, Content, Vec<(NodeId, Part)>);

fn pieces(bytes: &[u8]) -> bool {
    let value = round_trip(bytes).and_then(|(policy, nodes, content, parts): Pieces| {
        let value = rebuild(
            &policy.check(nodes).ok()?,
            &content,
            &parts,
            &mut Vec::new(),
        )?;
        assert_eq!(value.len(), content.len as usize);
        Some(value)
    });
    value.is_some()
}

fn share_file(bytes: &[u8]) -> bool {
    let Some((_, share)) = read_share(bytes) else {
        return false;
    };
    share.is_genuine(&SAMPLES.dealing, Half::Reading, Some(share.seat));
    true
}

fn shares(bytes: &[u8]) -> bool {
    then(bytes, |shares: Vec<Share>| {
        let points: Vec<_> = shares.iter().map(|it| (it.seat, &it.value)).collect();
        secrecy::combine(&points)
    })
}

fn sealed_value(bytes: &[u8]) -> bool {
    let (cipher, sealed) = (&SAMPLES.cipher, Bytes::copy_from_slice(bytes));
    cipher.open(b"key", cipher.epoch(), sealed).is_ok()
}

fn version(bytes: &[u8]) -> bool {
    let Some(version) = Version::from_bytes(bytes) else {
        return false;
    };
    assert_eq!(Version::from_bytes(&version.to_bytes()), Some(version));
    true
}

fn chain(bytes: &[u8]) -> bool {
    round_trip::<Chain>(bytes).is_some_and(|chain| SAMPLES.admin.root.verify(&chain).is_ok())
}

fn certificate(bytes: &[u8]) -> bool {
    let chain = Chain::from_der([bytes]);
    Root::from_der(bytes).is_ok() | SAMPLES.admin.root.verify(&chain).is_ok()
}

fn private_key(bytes: &[u8]) -> bool {
    let key = SecretKey::from_pkcs8(bytes);
    key.inspect(|key| assert_eq!(*key.to_pkcs8(), bytes))
        .is_some()
}

fn policy(bytes: &[u8]) -> bool {
    then(bytes, |(policy, nodes, later): (Policy, usize, usize)| {
        let checked = policy.check(nodes).ok()?;
        checked.describe();
        checked.for_nodes(later).ok()
    })
}

fn credential_file(bytes: &[u8]) -> bool {
    in_file(bytes, |path| ClientFile::read(path).is_ok())
}

fn certificate_file(bytes: &[u8]) -> bool {
    in_file(bytes, |path| read_chain(path).is_ok())
}

fn in_file(bytes: &[u8], read: impl FnOnce(&Path) -> bool) -> bool {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    read(file.path())
}

/// Opens a node's folder in which all other files are sound.
fn node_file(name: &str, bytes: &[u8]) -> bool {
    let folder = tempfile::tempdir().unwrap();
    for (other, sound) in &SAMPLES.node_folder {
        let contents = if other == name { bytes } else { sound };
        fs::write(folder.path().join(other), contents).unwrap();
    }
    NodeFolder::open(folder.path()).is_ok()
}
