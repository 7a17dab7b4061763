//! Valid encodings of everything, and the keys and catalog against which they are checked.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use quorate_fuzz::workload::{self, KEYSPACE};
use quorate_protocol::catalog::{Catalog, Dealing, FeatureLevel, KeyspaceEntry};
use quorate_protocol::causal::{CausalRequest, StoreBatch};
use quorate_protocol::codec::{decode, encode};
use quorate_protocol::gossip::{self, Conviction};
use quorate_protocol::identity::{Chain, Credential, Signature};
use quorate_protocol::ids::{Digest, KeyEpoch, NodeId, Time};
use quorate_protocol::node::{GetRelease, NodeRequest, NodeStatus, Release};
use quorate_protocol::policy::{Layout, Policy};
use quorate_protocol::quorum::intent::Content;
use quorate_protocol::quorum::part::Part;
use quorate_protocol::quorum::version::Version;
use quorate_protocol::runtime::{
    CatalogRequest, Envelope, InKeyspace, Propose, Refusal, Service, ShareFiles,
};
use quorate_protocol::secrecy::{Cipher, Keyring, deal, read_share};
use quorate_protocol::voting::message::{self as voting, PeerMessage};
use quorate_replication::folder::{ClientFile, NodeFolder, Redirects};
use quorate_replication::net::Frame;
use quorate_simulator::{self as simulator, Cluster, Verdict};

use crate::frames::{self, write_frame};
use crate::table::Pieces;

pub static SAMPLES: LazyLock<Samples> = LazyLock::new(Samples::gather);

/// All clusters of four come from one seed, so they have the same certificates.
pub struct Samples {
    pub encodings: Vec<Bytes>,
    pub now: Time,
    pub admin: Arc<Credential>,
    pub catalog: Arc<Catalog>,
    pub status: NodeStatus,
    pub causal: Arc<KeyspaceEntry>,
    pub dealing: Dealing,
    pub cipher: Cipher,
    pub node_folder: BTreeMap<String, Vec<u8>>,
}

/// One encoding for each length and start. The rest differ mostly in their hashes.
#[derive(Default)]
struct Pool(BTreeMap<(Vec<u8>, usize), Bytes>);

impl Samples {
    fn gather() -> Self {
        let mut pool = Pool::default();
        workload::clusters().for_each(|cluster| pool.add_traffic(cluster));
        pool.add_pieces();
        pool.add_texts();
        pool.add_releases();

        let secret = Policy::quorum().secret(2).write_secret(2);
        let builder = Cluster::builder(1).nodes(4);
        let builder = builder.keyspace(KEYSPACE, Policy::causal().untrusted_writers(true));
        let mut cluster = builder.keyspace("secret", secret).build();
        let (dealing, cipher) = pool.add_secrets(&mut cluster);
        let node_folder = pool.add_credentials(&cluster);
        let status = cluster.status(NodeId(1));
        pool.add(encode(&status));
        pool.add(encode(&cluster.catalog()));
        pool.add(Version::default().to_bytes().to_vec());
        let catalog = cluster.first_catalog();
        Self {
            encodings: pool.0.into_values().collect(),
            now: cluster.now(),
            admin: cluster.admin(),
            causal: Arc::clone(catalog.keyspace_named(KEYSPACE).unwrap()),
            catalog,
            status,
            dealing,
            cipher,
            node_folder,
        }
    }
}

impl Pool {
    fn add(&mut self, encoding: impl Into<Bytes>) {
        let encoding: Bytes = encoding.into();
        let start = encoding.iter().take(2).map(|&byte| byte.min(16)).collect();
        self.0.entry((start, encoding.len())).or_insert(encoding);
    }

    /// For the one sample of its kind, which another of the same length must not displace.
    fn keep(&mut self, encoding: impl Into<Bytes>) {
        let encoding: Bytes = encoding.into();
        self.0.insert((encoding.to_vec(), 0), encoding);
    }

    fn add_traffic(&mut self, mut cluster: Cluster) {
        let traffic = Rc::new(RefCell::new(Vec::new()));
        let shared = Rc::clone(&traffic);
        cluster.intercept(move |message| {
            shared.borrow_mut().push(message.content.clone());
            Verdict::Deliver
        });
        workload::play(&mut cluster);
        for content in traffic.take() {
            let frame = match content {
                simulator::Content::Request(request) => {
                    self.add(request.body.clone());
                    self.add_contents(&request);
                    Frame::Request(1, request)
                }
                simulator::Content::Reply { answer, .. } => {
                    self.add(answer.clone().unwrap_or_else(|why| encode(&why)));
                    Frame::Answer(1, answer)
                }
            };
            let frame = write_frame(frame);
            if frame.len() < 64 {
                self.add(frame);
            }
        }
        let frames = [
            Frame::Welcome,
            Frame::Heartbeat,
            Frame::Goodbye(Refusal::Overloaded),
        ];
        self.keep(frames.map(write_frame).concat());
    }

    /// Adds what is signed within a request.
    fn add_contents(&mut self, Envelope { service, body, .. }: &Envelope) {
        match service {
            Service::Catalog => {
                if let Ok(CatalogRequest::Propose(Propose(proposal))) = decode(body) {
                    self.add(encode(&proposal));
                }
            }
            Service::Gossip => {
                if let Ok(PeerMessage::Gossip(gossip::Message::Push(events), _)) = decode(body) {
                    for event in events {
                        self.add(encode(&event));
                        let (first, second) = (event.header.clone(), event.header);
                        self.add(encode(&Conviction { first, second }));
                        self.add(event.payload);
                    }
                }
            }
            Service::Voting => {
                if let Ok(voting::VotingRequest::Ask(ask)) = decode(body)
                    && let Some(submission) = ask.submission
                {
                    let encoded = encode(&submission);
                    self.add(decode::<(Bytes, Chain, Signature)>(&encoded).unwrap().0);
                    self.add(encoded);
                }
            }
            Service::Causal => {
                if let Ok(InKeyspace { request, .. }) = decode(body)
                    && let CausalRequest::StoreBatch(StoreBatch { batch, .. }) = request
                {
                    self.add(encode(&batch));
                    self.add(encode(&(1_u32, &batch, &batch)));
                }
            }
            _ => {}
        }
    }

    fn add_pieces(&mut self) {
        let value = Bytes::from_static(b"a value that is cut into pieces");
        for layout in [Layout::Copies, Layout::Fragments(4), Layout::Dispersed(2)] {
            for faulty in 0..2 {
                let (policy, nodes) = (Policy::quorum().layout(layout).faulty(faulty), 5);
                let content = Content {
                    len: value.len() as u32,
                    key_epoch: KeyEpoch(0),
                    digest: (faulty > 0).then(|| Digest::of(&value)),
                };
                let parts = Part::split(&policy.check(nodes).unwrap(), nodes, &value);
                let parts = (1..).map(NodeId).zip(parts).skip(2).collect();
                self.keep(encode(&(&policy, nodes, nodes + 1)));
                self.keep(encode::<Pieces>(&(policy, nodes, content, parts)));
            }
        }
    }

    /// What members of the first release, of this one and of a later one send.
    fn add_releases(&mut self) {
        self.keep(encode(&NodeRequest::GetRelease(GetRelease)));
        self.keep(encode(&Release::FIRST));
        self.keep(encode(&Release::THIS));
        self.keep(frames::of_a_later_release());

        let catalog_at = |level| Cluster::builder(1).nodes(4).level(level).build().catalog();
        for level in FeatureLevel::supported() {
            self.keep(encode(&catalog_at(level)));
        }
        self.keep(with_later_fields(&catalog_at(FeatureLevel::EXTENSIBLE)));
    }

    fn add_texts(&mut self) {
        let texts = "read:default admin:* causal voting copies dispersed:2 fragments:3 direct \
                     db1.invalid:7400 [::1]:7400";
        texts.split(' ').for_each(|text| self.keep(text));
        self.keep(format!("7-{}", "ab".repeat(32)));
    }

    fn add_secrets(&mut self, cluster: &mut Cluster) -> (Dealing, Cipher) {
        let (link, keyspace) = (cluster.client().link, cluster.keyspace("secret"));
        cluster.run(deal(&link, keyspace)).unwrap();
        let entry = Arc::clone(link.catalog().keyspace(keyspace).unwrap());
        let mut shares = Vec::new();
        for node in [NodeId(1), NodeId(2)] {
            let files = cluster.disk(node).shares;
            let file = files.read(&files.names().unwrap()[0]).unwrap().unwrap();
            shares.push(read_share(&file).unwrap().1);
            self.keep(file.to_vec());
        }
        self.keep(encode(&shares));

        let writer = cluster.issue_client("writer", &["write:*"]);
        let writer = cluster.client_as(writer).link;
        writer.adopt(link.catalog());
        let sealer = cluster.run(Keyring::new().sealer(&writer.operation(keyspace), &entry));
        let cipher = cluster.run(Keyring::new().cipher(&link.operation(keyspace), &entry));
        let (sealer, cipher) = (sealer.unwrap(), cipher.unwrap());
        self.keep(sealer.seal(b"key", "value".into()));
        self.keep(cipher.seal(b"key", "value".into()));
        (*entry.keys.current().unwrap(), cipher)
    }

    /// Returns the files of a node's folder.
    fn add_credentials(&mut self, cluster: &Cluster) -> BTreeMap<String, Vec<u8>> {
        let (admin, catalog) = (cluster.admin(), cluster.first_catalog());
        let node = cluster.credential(NodeId(1));
        for credential in [&admin, &node] {
            self.keep(encode(&credential.chain));
            self.keep(credential.chain.der()[0].clone());
        }
        self.keep(admin.root.der().to_vec());
        self.keep(admin.key.to_pkcs8().to_vec());

        let temporary = tempfile::tempdir().unwrap();
        let folder = temporary.path().join("node");
        NodeFolder::create(&folder, &node, &catalog, "n1.invalid:7400").unwrap();
        let mut redirects = Redirects::default();
        redirects
            .insert("n1.invalid:7400", "n9.invalid:7400")
            .unwrap();
        let client = ClientFile {
            credential: admin,
            catalog,
            redirects,
        };
        let path = temporary.path().join("admin.toml");
        client.create(&path).unwrap();
        self.keep(fs::read(path).unwrap());

        let mut files = BTreeMap::new();
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let contents = fs::read(entry.path()).unwrap();
            self.keep(contents.clone());
            files.insert(entry.file_name().into_string().unwrap(), contents);
        }
        files
    }
}

/// The encoding of `catalog` at a later level, with a field for the cluster, a member and a
/// keyspace. This release cannot make such a catalog, but must read one.
fn with_later_fields(catalog: &Catalog) -> Vec<u8> {
    let (head, whole) = (encode(&(catalog.cluster, catalog.epoch)), encode(catalog));
    // The extensible form, the level, the style, and the number of fields.
    let (present, later) = ([2, 2, 0, 0], [2, 9, 0, 3]);
    let tail = whole[head.len()..].strip_prefix(&present).unwrap();
    let fields = [&[0, 1, 1, b'c'][..], &[1, 1, 1, 1, b'm'], &[2, 1, 1, 0]].concat();
    let encoding = [&head[..], &later, &fields, tail].concat();
    assert_eq!(encode(&decode::<Catalog>(&encoding).unwrap()), encoding);
    encoding
}
