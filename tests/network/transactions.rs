//! Where the two transaction types agree and differ, and which keyspaces refuse which calls.

use quorate::{Batch, Client, Error, ErrorKind, Policy, ReadMode, Result, SharedKeyspace};

use crate::support::Cluster;

fn create(client: &Client, name: &str, policy: Policy) -> SharedKeyspace {
    client.admin().create_keyspace(name, policy).unwrap();
    client.keyspace(name).unwrap()
}

#[test]
fn each_protocol_refuses_exactly_the_calls_that_it_lacks() {
    let cluster = Cluster::start(1);
    let client = cluster.client();
    let batch = || {
        let mut batch = Batch::new();
        batch.insert("k", "v");
        batch
    };
    for (name, policy, expected) in [
        (
            "quorum",
            Policy::quorum(),
            "insert load swap batch transaction",
        ),
        ("counter", Policy::quorum().counter(true), "add total"),
        (
            "voting",
            Policy::voting(),
            "insert load swap batch transaction across reads watch",
        ),
        ("causal", Policy::causal(), "insert load session"),
    ] {
        let shared = create(&client, name, policy);
        let calls: [(&str, Result<()>); 11] = [
            ("insert", shared.insert("k", "v")),
            ("load", shared.load(batch())),
            ("swap", shared.compare_and_swap("k", None, None).map(drop)),
            ("batch", shared.apply_batch(batch())),
            ("transaction", shared.transaction(|_| Ok(()))),
            ("across", client.transaction(|tx| tx.remove(&shared, "k"))),
            ("reads", shared.with_reads(ReadMode::Local).map(drop)),
            ("watch", shared.watch_prefix("").map(drop)),
            ("add", shared.add("k", 1)),
            ("total", shared.total("k").map(drop)),
            ("session", shared.session("other").map(drop)),
        ];
        let mut offered = Vec::new();
        for (call, outcome) in calls {
            match outcome {
                Ok(()) => offered.push(call),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Unsupported, "{name}: {error}"),
            }
        }
        assert_eq!(offered.join(" "), expected, "{name}");
    }
}

#[test]
fn a_transaction_across_keyspaces_takes_only_its_own_clients_voting_keyspaces() {
    let cluster = Cluster::start(1);
    let client = cluster.client();
    let own = create(&client, "jobs", Policy::voting());
    let quorum = client.keyspace("default").unwrap();
    let foreign = cluster.client().keyspace("jobs").unwrap();
    let refusals = client.transaction(|tx| {
        tx.insert(&own, "kept", "v")?;
        Ok::<_, Error>(
            [&quorum, &foreign].map(|other| tx.insert(other, "k", "v").unwrap_err().kind()),
        )
    });
    assert_eq!(
        refusals.unwrap(),
        [ErrorKind::Unsupported, ErrorKind::Invalid]
    );
    let keys: Vec<_> = own.iter().map(|row| row.unwrap().0).collect();
    assert_eq!(keys, ["kept"]);

    assert_eq!(client.transaction(|_| Ok::<_, Error>(7)).unwrap(), 7);
    let empty = client.submit(|_| Ok::<_, Error>(()));
    assert_eq!(empty.unwrap_err().kind(), ErrorKind::Invalid);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_that_rests_on_a_stale_read_is_retried() {
    let cluster = Cluster::start(1);
    let client = cluster.client();
    let jobs = create(&client, "jobs", Policy::voting());
    let task = tokio::spawn(async move {
        let body = async move |tx: &mut quorate::VotingTransaction| {
            let Some(holder) = tx.get_async(&jobs, "pump").await? else {
                jobs.insert_async("pump", "van").await?;
                return Err(Error::invalid("nobody has it"));
            };
            Ok(holder)
        };
        client.transaction_async(body).await
    });
    assert_eq!(task.await.unwrap().unwrap(), "van");
}
