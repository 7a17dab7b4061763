//! Changes of membership that overlap with each other and with faults, in the simulator.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate::Result;
use quorate_protocol::catalog::{Catalog, Change};
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{KeyspaceId, NodeId, Weight};
use quorate_protocol::quorum;
use quorate_protocol::runtime::{Link, Message, Refusal, Request, Service, propose, propose_if};
use quorate_protocol::secrecy::Keyring;
use quorate_simulator::check::Registers;
use quorate_simulator::{Cluster, Nemesis, Task, seeds};
use rand::RngExt;
use rand::seq::IteratorRandom;

const SECOND: Duration = Duration::from_secs(1);

/// Each administrator has a process of its own, and knows only the first catalog.
fn ask(cluster: &mut Cluster, change: &Change) -> Task<Result<Arc<Catalog>>> {
    let client = cluster.client();
    let (link, change) = (client.link.with_timeout(3 * SECOND), change.clone());
    cluster.spawn(&client, async move {
        let author = link.credential().principal.clone();
        let is_provable = |base: &Catalog| base.check_provable(&base.apply(&change, &author)?);
        propose_if(&link, change.clone(), is_provable).await
    })
}

fn nemesis() -> Nemesis {
    Nemesis {
        pause: SECOND / 2,
        max_down: 2,
        ..Nemesis::default()
    }
}

/// Commits a change after all earlier ones are decided, or can no longer apply.
fn fence(cluster: &mut Cluster) -> Arc<Catalog> {
    let link = cluster.client().link.with_timeout(120 * SECOND);
    let change = Change::Revoke {
        name: "fence".into(),
        rights: None,
    };
    cluster
        .run(propose(&link, change))
        .unwrap_or_else(|error| panic!("{error}\n{}", describe(cluster)))
}

/// What each node knows and says, for a run that is stuck.
fn describe(cluster: &mut Cluster) -> String {
    let nodes = cluster.nodes();
    let describe = |node| {
        let (catalog, status) = (cluster.node_link(node).catalog(), cluster.status(node));
        let members = catalog.members.iter();
        let members: Vec<_> = members
            .map(|(id, member)| (id.0, member.weight.0, member.standing))
            .collect();
        let gauges = status
            .report
            .gauges
            .iter()
            .filter(|gauge| gauge.name.starts_with("voting"));
        let gauges: Vec<_> = gauges.map(|gauge| (&gauge.name, gauge.value)).collect();
        format!(
            "{node} at epoch {}: {members:?} {gauges:?} {:?}\n",
            catalog.epoch, status.report.findings
        )
    };
    nodes.into_iter().map(describe).collect()
}

#[test]
fn a_change_applies_once_or_not_at_all_and_says_which() {
    let mut committed = 0;
    seeds("a_change_applies_once", 4, |seed| {
        let mut cluster = Cluster::builder(seed)
            .nodes(3)
            .weights(&[10_000; 3])
            .build();
        cluster.unleash(nemesis());
        // Each change has a digit of its own in base 3, so that a second effect would show.
        let amounts = [1, 3, 9, 27, 81, 243];
        let tasks = amounts.map(|amount| {
            let pause = cluster.random().random_range(0..600);
            cluster.run_for(Duration::from_millis(pause));
            ask(
                &mut cluster,
                &Change::TransferWeight {
                    from: NodeId(1),
                    to: NodeId(2),
                    weight: Weight(amount),
                },
            )
        });
        let outcomes = cluster.join(tasks);
        cluster.calm();
        let moved = fence(&mut cluster).members[&NodeId(2)].weight.0 - 10_000;
        for (amount, outcome) in amounts.into_iter().zip(outcomes) {
            let times = moved / amount % 3;
            match outcome {
                Ok(_) => assert_eq!(times, 1),
                Err(error) => assert!(
                    times <= u64::from(error.may_have_happened()),
                    "{times}: {error}"
                ),
            }
            committed += times;
        }
    });
    assert!(committed > 0);
}

/// A cluster whose operators start each new member that they see.
struct Changing {
    cluster: Cluster,
    unstarted: Vec<Arc<Credential>>,
    /// For each node, the members that it has known to be gone.
    gone: BTreeMap<NodeId, BTreeSet<NodeId>>,
}

impl Changing {
    fn random_change(&mut self, turn: usize) -> Change {
        let catalog = self.cluster.catalog();
        let mut member = || {
            *catalog
                .members
                .keys()
                .choose(self.cluster.random())
                .unwrap()
        };
        let (node, other) = (member(), member());
        let kind = self.cluster.random().random_range(0..4);
        let name = if kind == 0 {
            format!("x{turn}")
        } else {
            catalog.members[&node].name.clone()
        };
        let (credential, address) = (self.cluster.issue_node(&name), format!("x{turn}.invalid:1"));
        let key = credential.key.public();
        self.unstarted.push(credential);
        match kind {
            0 => Change::AddMember { name, address, key },
            1 => Change::ReplaceMember {
                node,
                address,
                key,
                stolen: false,
            },
            2 => Change::RemoveMember { node },
            _ => Change::TransferWeight {
                from: node,
                to: other,
                weight: Weight(40),
            },
        }
    }

    fn run_for(&mut self, duration: Duration) {
        self.cluster.run_for(duration);
        let catalog = self.cluster.catalog();
        for node in self.unstarted.extract_if(.., |node| {
            catalog.member_with_key(&node.key.public()).is_some()
        }) {
            self.cluster.add_node(node, catalog.clone());
        }
        for node in self.cluster.nodes() {
            if self.cluster.is_up(node) {
                let known = self.cluster.node_link(node).catalog();
                let gone = self.gone.entry(node).or_default();
                gone.extend(known.former.keys());
                assert!(
                    known.members.keys().all(|member| !gone.contains(member)),
                    "a removed member is back"
                );
            }
        }
    }

    fn has_settled(&mut self) -> bool {
        let catalog = self.cluster.catalog();
        catalog.is_settled()
            && catalog
                .members
                .keys()
                .all(|&node| self.cluster.node_link(node).catalog() == catalog)
    }
}

/// Whether the catalog shows the change, where that can be told.
fn shows(catalog: &Catalog, change: &Change) -> Option<bool> {
    match change {
        Change::AddMember { key, .. } | Change::ReplaceMember { key, .. } => Some(
            catalog
                .members
                .values()
                .chain(catalog.former.values())
                .any(|member| member.key == *key),
        ),
        // Another change may have removed it too.
        Change::RemoveMember { node } => catalog.members.contains_key(node).then_some(false),
        _ => None,
    }
}

async fn write_and_read(
    link: Link,
    keyspace: KeyspaceId,
    history: Registers,
    turns: std::ops::Range<u32>,
) {
    let handle = quorum::Handle::new(link.with_timeout(2 * SECOND), keyspace, Keyring::default());
    for turn in turns {
        let key = Bytes::from(format!("k{}", turn / 2 % 3));
        if turn % 2 == 0 {
            let value = Bytes::from(turn.to_string());
            let call = history.put(&key, Some(&value));
            match handle.put(key, Some(value)).await {
                Ok(()) => call.done(),
                Err(error) => call.failed(&error),
            }
        } else {
            let call = history.get(&key);
            if let Ok(value) = handle.get(key).await {
                call.saw(value.as_deref());
            }
        }
        link.sleep(SECOND / 10).await;
    }
}

#[test]
fn overlapping_changes_each_complete_or_fail_cleanly() {
    let mut completed = 0;
    seeds("overlapping_changes", 3, |seed| {
        let mut cluster = Cluster::builder(seed).nodes(3 + seed as usize % 3).build();
        let (keyspace, history, user) = (
            cluster.keyspace("default"),
            Registers::new(),
            cluster.client(),
        );
        let load = cluster.spawn(
            &user,
            write_and_read(user.link.clone(), keyspace, history.clone(), 0..30),
        );
        cluster.unleash(nemesis());
        let mut changing = Changing {
            cluster,
            unstarted: Vec::new(),
            gone: BTreeMap::new(),
        };
        let (mut changes, mut tasks) = (Vec::new(), Vec::new());
        for turn in 0..6 {
            changes.push(changing.random_change(turn));
            tasks.push(ask(&mut changing.cluster, &changes[turn]));
            let pause = changing.cluster.random().random_range(0..1000);
            changing.run_for(Duration::from_millis(pause));
        }
        let outcomes = changing.cluster.join(tasks);
        changing.cluster.calm();
        changing.run_for(SECOND);
        fence(&mut changing.cluster);
        let settles = (0..240).any(|_| {
            changing.run_for(SECOND / 2);
            changing.has_settled()
        });
        let mut cluster = changing.cluster;
        let catalog = cluster.catalog();
        assert!(settles, "{}", describe(&mut cluster));
        for (change, outcome) in changes.iter().zip(outcomes) {
            match outcome {
                Ok(_) => assert_ne!(shows(&catalog, change), Some(false), "{change:?}"),
                Err(error) if error.may_have_happened() => {}
                Err(error) => {
                    assert_ne!(shows(&catalog, change), Some(true), "{change:?}: {error}")
                }
            }
        }
        completed += catalog.former.len();

        // The data is there without those who left.
        cluster.join([load]);
        let newcomer = cluster.client().link;
        newcomer.adopt(catalog.clone());
        for node in cluster
            .nodes()
            .into_iter()
            .filter(|node| catalog.former.contains_key(node))
        {
            cluster.crash(node);
        }
        let before = history.completed();
        for turn in [31, 33, 35] {
            cluster.run(write_and_read(
                newcomer.clone(),
                keyspace,
                history.clone(),
                turn..turn + 1,
            ));
        }
        assert_eq!(history.completed(), before + 3);
        history.check().unwrap();
    });
    assert!(completed > 0 || std::env::var("QUORATE_SEED").is_ok());
}

/// A request with an empty body, for the service at this position in `SERVICES`.
#[derive(serde::Serialize)]
struct Empty<const POSITION: usize>;

const SERVICES: [Service; 8] = {
    use Service::*;
    [
        Node, Catalog, Gossip, Voting, Quorum, Counter, Causal, Secrecy,
    ]
};

impl<const POSITION: usize> Message for Empty<POSITION> {
    const SERVICE: Service = SERVICES[POSITION];
}

impl<const POSITION: usize> Request for Empty<POSITION> {
    type Message = Self;
    type Reply = ();

    fn into_message(self) -> Self {
        self
    }
}

/// How node 1 refuses an empty request to each of its services.
fn refusals(cluster: &mut Cluster, link: &Link) -> Vec<Option<Refusal>> {
    fn ask<const POSITION: usize>(cluster: &mut Cluster, link: &Link) -> Option<Refusal> {
        let operation = link.cluster_operation();
        let mut fanout = operation.fanout();
        fanout.send(NodeId(1), Empty::<POSITION>);
        cluster.run(fanout.next_answer()).unwrap().1.err()
    }
    let each = [
        ask::<0>, ask::<1>, ask::<2>, ask::<3>, ask::<4>, ask::<5>, ask::<6>, ask::<7>,
    ];
    each.map(|ask| ask(cluster, link)).into()
}

#[test]
fn a_revoked_client_and_a_removed_member_get_nothing_from_any_service() {
    let mut cluster = Cluster::builder(1).nodes(4).build();
    let (admin, credential) = (
        cluster.client().link,
        cluster.issue_client("app", &["read:*", "write:*"]),
    );
    let (app, member) = (
        cluster.client_as(credential).link,
        cluster.node_link(NodeId(4)),
    );
    let is_shut_out = |refusal: &Option<Refusal>, words: &str| matches!(refusal, Some(Refusal::NotPermitted(why)) if why.contains(words));
    let callers = [(&app, "revoked"), (&member, "removed")];
    for (link, words) in callers {
        assert!(
            !refusals(&mut cluster, link)
                .iter()
                .any(|refusal| is_shut_out(refusal, words))
        );
    }

    let key = cluster.issue_node("n4").key.public();
    let replace = Change::ReplaceMember {
        node: NodeId(4),
        address: "x:1".into(),
        key,
        stolen: true,
    };
    let removed_at = cluster.run(propose(&admin, replace)).unwrap().epoch;
    cluster.run_for(2 * SECOND);
    cluster
        .run(propose(
            &admin,
            Change::Revoke {
                name: "app".into(),
                rights: None,
            },
        ))
        .unwrap();
    cluster.run_for(10 * SECOND);
    for (link, words) in callers {
        let refusals = refusals(&mut cluster, link);
        assert!(
            refusals.iter().all(|refusal| is_shut_out(refusal, words)),
            "{refusals:?}"
        );
    }
    assert!(
        member.catalog().epoch <= removed_at,
        "the removed member still pulls"
    );
}
