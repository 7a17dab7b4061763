//! A cluster whose nodes run in this process, on loopback.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::time::Duration;

use quorate::{
    AbortReason, Admin, Batch, CertificateRequest, CheckedPolicy, Client, ClusterConfig, Concern,
    Equivocation, Error, ErrorKind, Event, Grant, Health, Issuer, KeyspaceStatus, MemberStatus,
    Node, NodeConfig, Policy, ReadMode, Rebuild, Recovered, RekeyProgress, Rekeyed, Replacement,
    Result, Right, SharedIter, SharedKeyspace, SharedTransaction, SharedWatcher, Status,
    SubmissionId, Swap, TransactionHandle, TransactionStatus, Value, VotingTransaction,
};

use crate::support::{Failure, Scratch, block_on};

/// Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

type Rows = Vec<(Value, Value)>;

/// One node, so that every call has one possible outcome.
struct Cluster {
    client: Client,
    node: Node,
    folder: Scratch,
}

fn start(name: &str) -> Result<Cluster> {
    let mut tries = 0;
    loop {
        let folder = Scratch::new(name);
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let config: ClusterConfig = ClusterConfig::new()
            .node("n1", address.to_string())
            .epidemic(false);
        let () = config.init(folder.join("cluster"))?;
        let config: NodeConfig = NodeConfig::new(folder.join("cluster/n1"));
        let node: Node = match config
            .tolerance(0_usize)
            .cache_capacity(8_u64 << 20)
            .start()
        {
            // Another program may have taken the port meanwhile.
            Err(_) if tries < 5 => {
                tries += 1;
                continue;
            }
            started => started?,
        };
        let client: Client =
            Client::connect(folder.join("cluster/admin.toml"))?.with_timeout(TIMEOUT);
        return Ok(Cluster {
            client,
            node,
            folder,
        });
    }
}

fn create(cluster: &Cluster, name: &str, policy: Policy) -> Result<SharedKeyspace> {
    let created: KeyspaceStatus = cluster.client.admin().create_keyspace(name, policy)?;
    cluster.client.keyspace(&created.name)
}

/// The keys, run together.
fn keys(rows: impl IntoIterator<Item = (Value, Value)>) -> String {
    rows.into_iter()
        .map(|(key, _)| key.escape_ascii().to_string())
        .collect()
}

fn listed(rows: SharedIter) -> String {
    keys(rows.map(|row| row.unwrap()))
}

fn batch(key: &str) -> Batch {
    let mut batch = Batch::new();
    batch.insert(key, "1");
    batch
}

#[test]
fn quorum_keyspaces() -> Result<(), Failure> {
    let cluster = start("quorum")?;
    let map: SharedKeyspace =
        block_on(cluster.client.keyspace_async("default"))?.with_timeout(TIMEOUT);
    let name: &str = map.name();
    assert_eq!(name, "default");
    let () = map.insert("a", "1")?;
    let () = block_on(map.insert_async("b", b"1"))?;
    let () = map.apply_batch(batch("c"))?;
    let () = block_on(map.apply_batch_async(batch("d")))?;
    let () = map.load(batch("e"))?;
    let () = block_on(map.load_async(batch("f")))?;
    assert_eq!(map.compare_and_swap("g", None, Some(b"1"))?, Swap::Done);
    assert_eq!(
        block_on(map.compare_and_swap_async("g", Some(b"1"), None))?,
        Swap::Done
    );
    let () = map.remove("e")?;
    let () = block_on(map.remove_async("f"))?;
    let () = map.flush()?;
    let () = block_on(map.flush_async())?;

    let one = Some(Value::from("1"));
    assert!(map.get("a")? == one && block_on(map.get_async("b"))? == one && map.contains_key("c")?);
    assert_eq!(listed(map.iter()), "abcd");
    assert_eq!(listed(map.range::<&str, _>("b".."d")), "bc");
    assert_eq!(listed(map.scan_prefix("d")), "d");
    assert_eq!(keys(map.first()?) + &keys(map.last()?), "ad");
    let mut rows = map.iter();
    let ends = [
        block_on(rows.next_async()),
        block_on(rows.next_back_async()),
        rows.next_back(),
    ];
    assert_eq!(keys(ends.map(|row| row.unwrap().unwrap())), "adc");

    let seen = map.transaction::<Rows, Error>(|transaction: &mut SharedTransaction| {
        assert_eq!(transaction.get("a")?, one);
        let () = transaction.insert("e", "1")?;
        let () = transaction.remove("d")?;
        Ok([
            transaction.range::<&str>("c"..)?,
            transaction.scan_prefix("a")?,
        ]
        .concat())
    })?;
    assert_eq!(keys(seen), "cea");
    let seen = block_on(map.transaction_async::<Rows, Failure>(
        async |transaction: &mut SharedTransaction| {
            assert_eq!(transaction.get_async("d").await?, None::<Value>);
            let range: Rows = transaction
                .range_async::<String>(String::from("c")..)
                .await?;
            Ok([range, transaction.scan_prefix_async("a").await?].concat())
        },
    ))?;
    assert_eq!(keys(seen), "cea");
    Ok(())
}

#[test]
fn counters_and_secrets() -> Result<()> {
    let cluster = start("secrets")?;
    let visits = create(&cluster, "visits", Policy::quorum().counter(true))?;
    let () = visits.add("home", 44_i64)?;
    let () = block_on(visits.add_async("home", -2_i64))?;
    assert_eq!(
        [visits.total("home")?, block_on(visits.total_async("home"))?],
        [42_i128; 2]
    );

    create(&cluster, "vault", Policy::quorum().secret(1))?.insert("pin", "1234")?;
    let mut counts: Vec<(u64, u64)> = Vec::new();
    let mut note =
        |progress: &RekeyProgress| counts.push((progress.keys_seen(), progress.values_rewritten()));
    let first: Rekeyed = cluster.client.rekey("vault", &mut note)?;
    let second: Rekeyed = block_on(cluster.client.rekey_async("vault", &mut note))?;
    for rekeyed in [first, second] {
        let waiting_for: &[String] = rekeyed.waiting_for();
        assert!(rekeyed.is_complete() && !rekeyed.was_resumed() && waiting_for.is_empty());
        assert_eq!(rekeyed.values_rewritten(), 1_u64);
    }
    assert!(!counts.is_empty());

    let () = cluster.node.stop();
    let mut found = Vec::new();
    let recovered = quorate::recover(
        &[cluster.folder.join("cluster/n1")],
        "vault",
        |key: &[u8], value: &[u8]| {
            found.push([key, value].concat());
            Ok(())
        },
    )?;
    let Recovered {
        values,
        lost,
        is_quorum,
        ..
    } = recovered;
    assert_eq!(
        (values, lost, is_quorum, found),
        (1_u64, 0_u64, true, vec![b"pin1234".to_vec()])
    );
    Ok(())
}

#[test]
fn voting_keyspaces() -> Result<(), Failure> {
    let cluster = start("voting")?;
    let (client, jobs) = (&cluster.client, create(&cluster, "jobs", Policy::voting())?);
    let mut watcher: SharedWatcher = jobs.watch_prefix("a")?;
    let mut other: SharedWatcher = block_on(jobs.watch_prefix_async("b"))?;

    let seen = client.transaction::<Rows, Error>(|transaction: &mut VotingTransaction| {
        assert_eq!(transaction.get(&jobs, "a")?, None::<Value>);
        let () = transaction.insert(&jobs, "a", "1")?;
        let () = transaction.insert(&jobs, "b", "1")?;
        Ok([
            transaction.range::<&str>(&jobs, "b"..)?,
            transaction.scan_prefix(&jobs, "a")?,
        ]
        .concat())
    })?;
    assert_eq!(keys(seen), "ba");
    let own = jobs.clone();
    let seen = block_on(client.transaction_async::<Rows, Failure>(
        async move |transaction: &mut VotingTransaction| {
            assert_eq!(
                transaction.get_async(&own, "a").await?,
                Some(Value::from("1"))
            );
            let range: Rows = transaction
                .range_async::<String>(&own, String::from("b")..)
                .await?;
            Ok([range, transaction.scan_prefix_async(&own, "a").await?].concat())
        },
    ))?;
    assert_eq!(keys(seen), "ba");

    let once = String::from("a");
    let first: TransactionHandle =
        client.submit::<Error>(|transaction| transaction.remove(&jobs, once))?;
    assert_eq!(first.wait()?, TransactionStatus::Committed);
    let (own, once) = (jobs.clone(), String::from("c"));
    let second: TransactionHandle = block_on(client.submit_async::<Error>(
        async move |transaction: &mut VotingTransaction| transaction.insert(&own, once, "1"),
    ))?;
    let id: SubmissionId = second.id();
    let second: TransactionHandle = client.submitted(id.to_string().parse()?);
    let outcomes = [
        block_on(second.wait_async())?,
        second.status()?,
        block_on(second.status_async())?,
    ];
    assert_eq!(outcomes, [TransactionStatus::Committed; 3]);
    use AbortReason::*;
    let aborts =
        [Conflict, Revoked, KeyspaceDropped, KeyReplaced, Expired].map(TransactionStatus::Aborted);
    assert!(!aborts.contains(&TransactionStatus::Pending));
    let undone: [Vec<SubmissionId>; 2] =
        [client.undone("n1")?, block_on(client.undone_async("n1"))?];
    assert_eq!(undone.concat(), []);

    assert!(matches!(
        watcher.next_timeout(TIMEOUT).unwrap()?,
        Event::Insert { .. }
    ));
    assert_eq!(watcher.next().unwrap()?, Event::Remove { key: "a".into() });
    let event: Event = block_on(other.next_timeout_async(TIMEOUT)).unwrap()?;
    assert_eq!(event.key(), "b");
    for mode in [ReadMode::Fresh, ReadMode::Local, ReadMode::Tentative] {
        let reader: SharedKeyspace = jobs.with_reads(mode)?.with_tolerance(0_usize)?;
        assert_eq!(listed(reader.iter()), "bc");
    }
    Ok(())
}

#[test]
fn causal_keyspaces() -> Result<()> {
    let cluster = start("causal")?;
    let notes: SharedKeyspace = create(&cluster, "notes", Policy::causal())?.session("phone")?;
    notes.insert("a", "1")?;
    let () = notes.save_context()?;
    let () = block_on(notes.save_context_async())?;
    let () = notes.reset_context()?;
    let () = block_on(notes.reset_context_async())?;
    let () = notes.rebuild_context(Rebuild::FromAllNodes)?;
    let () = block_on(notes.rebuild_context_async(Rebuild::FromAvailableNodes))?;
    assert_eq!(notes.get("a")?.unwrap(), "1");

    let found: Vec<Equivocation> = notes.equivocations();
    let checked: Result<Equivocation> = notes.check_equivocation(b"no proof");
    assert!(found.is_empty() && checked.is_err());
    for equivocation in &found {
        let _: (&[u8], &str, &[u8]) = (
            equivocation.key(),
            equivocation.writer(),
            equivocation.proof(),
        );
    }
    Ok(())
}

#[test]
fn nodes_status_and_certificates() -> Result<()> {
    let Cluster {
        client,
        node,
        folder,
    } = &start("admin")?;
    let (name, listening): (&str, SocketAddr) = (node.name(), node.address());
    let metrics: String = node.metrics()?;
    assert!(name == "n1" && metrics.contains("quorate_"));

    let admin: Admin = client.admin();
    let mut looks = 0;
    let _: Status = admin.wait_until(|status: &Status| {
        looks += 1;
        status.settled
    })?;
    let Status {
        health,
        concerns,
        cluster,
        epoch,
        epidemic,
        settled,
        members,
        keyspaces,
        revoked,
        ..
    } = admin.status()?;
    let _: (Health, String, u64, bool, bool, Vec<String>) =
        (health, cluster, epoch, epidemic, settled, revoked);
    let (concerns, members, keyspaces): (Vec<Concern>, Vec<MemberStatus>, Vec<KeyspaceStatus>) =
        (concerns, members, keyspaces);
    assert!(
        [
            Health::Healthy,
            Health::Busy,
            Health::Degraded,
            Health::AtRisk
        ]
        .is_sorted()
    );
    for Concern {
        health,
        reported_by,
        message,
        advice,
        ..
    } in concerns
    {
        let _: (Health, Vec<String>, String, String) = (health, reported_by, message, advice);
    }
    let MemberStatus {
        name,
        address,
        weight,
        standing,
        up,
        epoch,
        certificate_ends,
        figures,
        ..
    } = members[0].clone();
    let _: (
        u64,
        &'static str,
        Option<u64>,
        Option<String>,
        BTreeMap<String, u64>,
    ) = (weight, standing, epoch, certificate_ends, figures);
    assert_eq!(
        (name, address, up),
        ("n1".to_owned(), listening.to_string(), true)
    );
    let KeyspaceStatus {
        name,
        policy,
        nodes,
        moving_to,
        reads_can_lose,
        writes_can_lose,
        key_epoch,
        rekey_due,
        figures,
        ..
    } = keyspaces[0].clone();
    let _: (
        CheckedPolicy,
        Option<Vec<String>>,
        Option<u32>,
        Option<String>,
    ) = (policy, moving_to, key_epoch, rekey_due);
    let _: BTreeMap<String, BTreeMap<String, u64>> = figures;
    assert_eq!((name, nodes), ("default".to_owned(), vec!["n1".to_owned()]));
    assert_eq!([reads_can_lose, writes_can_lose], [Some(0_usize); 2]);

    admin
        .clone()
        .dry_run(true)
        .create_keyspace("scratch", Policy::quorum())?;
    admin.create_keyspace("scratch", Policy::quorum())?;
    let () = admin.drop_keyspace("scratch")?;

    let (authority, reader) = (folder.join("cluster/authority"), folder.join("reader.toml"));
    let request: CertificateRequest = CertificateRequest::new("reader")
        .allow(Grant::on(Right::Read, "default"))
        .days(30_u32)
        .delegate(false);
    let delegate: Issuer = Issuer::delegate(folder.join("cluster/admin.toml"))?;
    let () = delegate.issue(&request, &reader)?;
    let () = delegate
        .with_root(&authority)?
        .renew(&reader, Some(60_u32))?;
    Issuer::root(&authority)?.renew(&reader, None)?;
    let local: Client = node.client(&reader)?;
    let default = local.with_timeout(TIMEOUT).keyspace("default")?;
    assert_eq!(default.get("a")?, None);
    assert_eq!(
        default.insert("a", "1").unwrap_err().kind(),
        ErrorKind::NotPermitted
    );
    let () = admin.revoke("reader")?;
    assert_eq!(admin.status()?.revoked, ["reader"]);
    Ok(())
}

/// These take several nodes, and time. They are compiled, and not run.
fn changing_the_members(admin: &Admin, folder: &Path, address: &str) -> Result<()> {
    let () = admin.add_member("n2", address, folder)?;
    let _: Node = Node::start(folder)?;
    let _: KeyspaceStatus = admin.move_keyspace("default", &["n1", "n2"])?;
    let () = admin.transfer_weight("n1", "n2", 10_u64)?;
    let () = admin.set_address("n2", address)?;
    let how: Replacement = Replacement::new().address(address).stolen(true);
    let () = admin.replace_member("n2", &how, folder)?;
    let () = admin.remove_member("n2")?;
    let () = admin.evict_members(&[String::from("n2")], folder)?;
    Ok(())
}
