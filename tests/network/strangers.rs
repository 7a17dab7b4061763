//! Callers with no certificate, the wrong one, or malformed and abusive traffic.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use quorate::{Client, ErrorKind};
use quorate_protocol::catalog::FeatureLevel;
use quorate_protocol::codec::encode;
use quorate_protocol::ids::Epoch;
use quorate_protocol::node::{GetStatus, NodeRequest};
use quorate_protocol::runtime::{CatalogRequest, Since};
use quorate_protocol::runtime::{Envelope, Refusal, Service};
use quorate_replication::folder::ClientFile;
use quorate_replication::net::{Frame, FrameReader, Tls};
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::support::Cluster;

async fn dial(cluster: &Cluster, tls: &Tls) -> io::Result<impl AsyncRead + AsyncWrite + use<>> {
    let (mut stream, _) = tls.connect(&cluster.nodes[0].address().to_string()).await?;
    assert_eq!(FrameReader::new(&mut stream).next().await?, Frame::Welcome);
    Ok(stream)
}

fn request(number: u64, service: Service, body: Bytes) -> Vec<u8> {
    let envelope = Envelope {
        service,
        epoch: Epoch(1),
        keyspace_epoch: Epoch(1),
        body,
    };
    let mut bytes = Vec::new();
    let body = Frame::Request(number, envelope).encode_head(&mut bytes);
    [bytes, body.into()].concat()
}

/// All that the node sends before it hangs up.
async fn read_until_closed(mut stream: impl AsyncRead + Unpin) -> Vec<u8> {
    let mut bytes = Vec::new();
    let closed = timeout(Duration::from_secs(60), stream.read_to_end(&mut bytes)).await;
    closed.expect("the node hangs up").ok();
    bytes
}

fn assert_serves(cluster: &Cluster) {
    let shared = cluster.keyspace();
    shared.insert("still", "here").unwrap();
    assert_eq!(shared.get("still").unwrap().unwrap(), "here");
}

#[test]
fn a_client_of_another_cluster_is_not_permitted() {
    let (ours, theirs) = (Cluster::start(1), Cluster::start(1));
    let [from, to] = [&theirs, &ours].map(|cluster| cluster.nodes[0].address().to_string());
    ClientFile::update(&theirs.path("admin.toml"), |file| {
        file.redirects.insert(&from, &to)
    })
    .unwrap();
    let stranger = Client::connect(theirs.path("admin.toml")).unwrap();
    let error = stranger
        .keyspace("default")
        .unwrap()
        .insert("k", "v")
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_happened()),
        (ErrorKind::NotPermitted, false)
    );
    let embedded = ours.nodes[0].client(theirs.path("admin.toml"));
    assert_eq!(embedded.unwrap_err().kind(), ErrorKind::NotPermitted);
    assert_eq!(ours.keyspace().get("k").unwrap(), None);
}

#[tokio::test]
async fn the_node_refuses_a_foreign_certificate_from_a_caller_that_trusts_it() {
    let (ours, theirs) = (Cluster::start(1), Cluster::start(1));
    assert!(dial(&ours, &Tls::new(&ours.admin()).unwrap()).await.is_ok());
    let mut stranger = theirs.admin();
    stranger.root = ours.admin().root;
    let error = dial(&ours, &Tls::new(&stranger).unwrap())
        .await
        .err()
        .unwrap();
    assert!(error.to_string().contains("AccessDenied"), "{error}");
}

#[tokio::test]
async fn there_is_no_plaintext_mode() {
    let cluster = Cluster::start(1);
    let mut socket = TcpStream::connect(cluster.nodes[0].address())
        .await
        .unwrap();
    socket
        .write_all(&request(
            1,
            Service::Node,
            encode(&NodeRequest::GetStatus(GetStatus)),
        ))
        .await
        .unwrap();
    const TLS_ALERT_BYTES: usize = 7;
    assert!(read_until_closed(socket).await.len() <= TLS_ALERT_BYTES);
}

#[tokio::test]
async fn an_unknown_wire_version_is_refused() {
    let cluster = Cluster::start(1);
    let newer = Tls::offering([FeatureLevel(99)], &cluster.admin()).unwrap();
    let error = dial(&cluster, &newer).await.err().unwrap();
    assert!(
        error.to_string().contains("NoApplicationProtocol"),
        "{error}"
    );
}

#[tokio::test]
async fn the_highest_wire_version_that_both_ends_offer_is_used() {
    let cluster = Cluster::start(1);
    let address = cluster.nodes[0].address().to_string();
    for (offered, agreed) in [(&[1][..], 1), (&[1, 2], 2), (&[99, 2, 1], 2)] {
        let levels = offered.iter().copied().map(FeatureLevel);
        let tls = Tls::offering(levels, &cluster.admin()).unwrap();
        let (_, node) = tls.connect(&address).await.unwrap();
        assert_eq!(node.level, FeatureLevel(agreed));
    }
}

#[tokio::test]
async fn what_a_later_release_sends_costs_only_its_own_request() {
    let cluster = Cluster::start(1);
    let tls = Tls::new(&cluster.admin()).unwrap();
    let mut stream = dial(&cluster, &tls).await.unwrap();
    let frames = [
        // The first kind of frame that is not known, with a field and a body.
        vec![2, 0, 1, 0, 0, 0, 6, 42, 42],
        // Request 1, for service 99.
        vec![5, 0, 1, 0, 0, 0, 3, 1, 99, 1, 1, 0],
        request(2, Service::Quorum, Bytes::from_static(&[1, 99])),
        request(3, Service::Node, encode(&NodeRequest::GetStatus(GetStatus))),
    ];
    stream.write_all(&frames.concat()).await.unwrap();
    stream.flush().await.unwrap();
    let (mut frames, mut answers) = (FrameReader::new(stream), Vec::new());
    while answers.len() < 3 {
        if let Frame::Answer(number, answer) = frames.next().await.unwrap() {
            answers.push((
                number,
                answer.err().map(|why| why.to_string().contains("upgrade")),
            ));
        }
    }
    assert_eq!(answers, [(1, Some(true)), (2, Some(true)), (3, None)]);
}

#[tokio::test]
async fn a_caller_of_the_first_release_is_told_to_upgrade() {
    let cluster = Cluster::start(1);
    let tls = Tls::offering([FeatureLevel::FIRST], &cluster.admin()).unwrap();
    let mut stream = dial(&cluster, &tls).await.unwrap();
    let since = encode(&CatalogRequest::Since(Since(Epoch(0))));
    stream
        .write_all(&request(1, Service::Catalog, since))
        .await
        .unwrap();
    stream.flush().await.unwrap();
    let mut frames = FrameReader::new(stream);
    loop {
        if let Frame::Answer(_, answer) = frames.next().await.unwrap() {
            break assert!(
                matches!(answer, Err(Refusal::NotPermitted(why)) if why.contains("upgrade"))
            );
        }
    }
}

#[tokio::test]
async fn an_overlong_or_garbled_frame_ends_only_its_own_connection() {
    let cluster = Cluster::start(1);
    let tls = Tls::new(&cluster.admin()).unwrap();
    for frame in [
        &[1, 0, 255, 255, 255, 255, 2][..],
        &[255; 6],
        &[1, 0, 0, 0, 0, 0, 3],
        &[2, 0, 0, 0, 0, 0, 5, 255],
        &[0; 6],
    ] {
        let mut stream = dial(&cluster, &tls).await.unwrap();
        stream.write_all(frame).await.unwrap();
        assert_eq!(read_until_closed(stream).await, b"");
    }
    assert_serves(&cluster);
}

#[tokio::test]
async fn garbled_requests_do_not_upset_the_node() {
    use Service::*;
    let cluster = Cluster::start(1);
    let mut stream = dial(&cluster, &Tls::new(&cluster.admin()).unwrap())
        .await
        .unwrap();
    let mut random = rand::rngs::StdRng::seed_from_u64(14);
    for service in [
        Node, Catalog, Gossip, Voting, Quorum, Counter, Causal, Secrecy,
    ] {
        for _ in 0..200 {
            let length = random.random_range(0..24);
            let body = (0..length).map(|_| random.random_range(0..6)).collect();
            stream.write_all(&request(1, service, body)).await.unwrap();
        }
    }
    stream
        .write_all(&request(
            2,
            Node,
            encode(&NodeRequest::GetStatus(GetStatus)),
        ))
        .await
        .unwrap();
    stream.flush().await.unwrap();
    let mut frames = FrameReader::new(stream);
    loop {
        match frames.next().await.unwrap() {
            Frame::Answer(_, Err(Refusal::Storage(why))) => {
                panic!("a request broke its group: {why}")
            }
            Frame::Answer(2, answer) => break assert!(answer.is_ok()),
            _ => {}
        }
    }
    assert_serves(&cluster);
}

#[tokio::test]
async fn stalled_handshakes_and_half_sent_requests_keep_nobody_out() {
    let cluster = Cluster::start(1);
    let mut stalled = Vec::new();
    for _ in 0..300 {
        stalled.push(
            TcpStream::connect(cluster.nodes[0].address())
                .await
                .unwrap(),
        );
    }
    let tls = Tls::new(&cluster.admin()).unwrap();
    let mut slow = Vec::new();
    for _ in 0..20 {
        let mut stream = dial(&cluster, &tls).await.unwrap();
        // The start of a request of 128 MiB.
        stream.write_all(&[5, 0, 0, 0, 0, 8, 3]).await.unwrap();
        slow.push(stream);
    }
    assert_serves(&cluster);
    assert_eq!(read_until_closed(stalled.swap_remove(0)).await, b"");
}

#[tokio::test]
async fn a_key_with_too_many_connections_is_told_so() {
    let cluster = Cluster::start(1);
    let tls = Tls::new(&cluster.admin()).unwrap();
    let address = cluster.nodes[0].address().to_string();
    let mut open = Vec::new();
    let goodbye = loop {
        assert!(open.len() < 400, "connections have no limit");
        let (mut stream, _) = tls.connect(&address).await.unwrap();
        match FrameReader::new(&mut stream).next().await.unwrap() {
            Frame::Welcome => open.push(stream),
            frame => break frame,
        }
    };
    assert_eq!(goodbye, Frame::Goodbye(Refusal::Overloaded));
}

#[tokio::test]
async fn a_caller_that_never_reads_its_answers_is_cut_off() {
    let cluster = Cluster::start(1);
    let tls = Tls::new(&cluster.admin()).unwrap();
    let mut stream = dial(&cluster, &tls).await.unwrap();
    let requests = request(
        1,
        Service::Catalog,
        encode(&CatalogRequest::Since(Since(Epoch(0)))),
    )
    .repeat(1000);
    let flood = async {
        while stream.write_all(&requests).await.is_ok() && stream.flush().await.is_ok() {
            tokio::time::sleep(Duration::from_millis(200)).await;
            assert_serves(&cluster);
        }
    };
    let ended = timeout(Duration::from_secs(120), flood).await;
    ended.expect("the node hangs up");
}
