//! Nodes and clients inside a program: threads, runtimes, starting and stopping.

use quorate::{Client, Db, Error, ErrorKind, Node, NodeConfig, SharedKeyspace};
use quorate_protocol::codec::encode;
use quorate_protocol::runtime::{Service, Table};

use crate::support::Cluster;

#[test]
fn handles_can_be_shared_between_threads() {
    fn shareable<T: Clone + Send + Sync>(handle: &T) -> T {
        std::thread::scope(|scope| scope.spawn(|| handle.clone()).join().unwrap())
    }
    let cluster = Cluster::start(1);
    let node: Node = shareable(&cluster.nodes[0]);
    let client: Client = shareable(&node.client(cluster.path("admin.toml")).unwrap());
    let shared: SharedKeyspace = shareable(&client.keyspace("default").unwrap());
    drop(client);
    shared.insert("k", "v").unwrap();
    assert_eq!(cluster.keyspace().get("k").unwrap().unwrap(), "v");
}

#[tokio::test]
async fn blocking_calls_work_inside_a_runtime() {
    let cluster = Cluster::start(3);
    let shared = cluster.keyspace();
    // More calls than tokio lets a task make without yielding.
    for value in 0..=255 {
        shared.insert("k", [value]).unwrap();
    }
    assert_eq!(shared.get("k").unwrap().unwrap(), [255]);
}

#[tokio::test(flavor = "multi_thread")]
async fn async_calls_can_be_spawned() {
    let cluster = Cluster::start(3);
    let client = cluster.client();
    let task = tokio::spawn(async move {
        let shared = client.keyspace_async("default").await?;
        shared.insert_async("a", "1").await?;
        let copy = shared.transaction_async(async |transaction| {
            let value = transaction.get_async("a").await?;
            transaction.insert("b", value.unwrap_or_default())
        });
        copy.await?;
        let last = shared.iter().next_back_async().await.transpose()?;
        Ok::<_, Error>(last)
    });
    assert_eq!(task.await.unwrap().unwrap(), Some(("b".into(), "1".into())));
}

#[test]
fn a_stopped_node_frees_its_folder_and_keeps_its_data() {
    let mut cluster = Cluster::start(1);
    let client = cluster.nodes[0].client(cluster.path("admin.toml")).unwrap();
    let shared = client.keyspace("default").unwrap();
    assert_eq!(
        Node::start(cluster.path("n1")).unwrap_err().kind(),
        ErrorKind::Locked
    );
    for restart in 0..10 {
        shared.insert("k", [restart]).unwrap();
        cluster.nodes.clear();
        cluster.nodes.push(cluster.start_node(1));
        assert_eq!(shared.get("k").unwrap().unwrap(), [restart]);
    }
}

#[test]
fn a_node_refuses_tables_of_a_later_version() {
    let cluster = Cluster::start(1);
    cluster.nodes[0].stop();
    let db = Db::open(cluster.path("n1/data")).unwrap();
    let key = Table::new(Service::Node, 0).stored_key(b"version");
    db.insert(key, encode(&3_u32)).unwrap();
    drop(db);
    let error = Node::start(cluster.path("n1")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("use a newer release"), "{error}");
}

#[test]
fn a_tolerance_beyond_the_other_members_is_refused() {
    let cluster = Cluster::start(3);
    cluster.nodes[0].stop();
    let config = NodeConfig::new(cluster.path("n1"));
    assert_eq!(
        config.clone().tolerance(3).start().unwrap_err().kind(),
        ErrorKind::Invalid
    );
    config.tolerance(2).start().unwrap();
}
