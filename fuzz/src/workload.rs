//! Honest use of every kind of keyspace in the simulator, as the source of valid inputs.
//!
//! It is seeded, so an input that names a scene means the same in every run of one build.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_protocol::catalog::{Change, FeatureLevel};
use quorate_protocol::identity::Credential;
use quorate_protocol::ids::{KeyspaceId, NodeId, Weight};
use quorate_protocol::policy::{Consistency, Layout, Policy};
use quorate_protocol::runtime::{Link, Span, Writes, propose};
use quorate_protocol::secrecy::{Keyring, deal, rekey};
use quorate_protocol::{causal, counter, quorum, voting};
use quorate_simulator::{Builder, Cluster};

use crate::recording::Scene;

/// The keyspace that each cluster has beside `default`.
pub const KEYSPACE: &str = "data";

const MOMENT: Duration = Duration::from_millis(120);
/// Long enough for repair to begin.
const WHILE: Duration = Duration::from_millis(1500);

/// A cluster for each kind of keyspace. A node with few keyspaces starts and ticks sooner.
pub fn clusters() -> impl Iterator<Item = Cluster> {
    let policies = [
        Policy::quorum(),
        Policy::quorum().layout(Layout::Fragments(3)),
        Policy::quorum().layout(Layout::Dispersed(2)).faulty(1),
        Policy::quorum().secret(2).write_secret(2),
        Policy::quorum().counter(true),
        Policy::quorum().counter(true).faulty(1).secret(2),
        Policy::monotonic(),
        Policy::causal(),
        Policy::causal().faulty(1).untrusted_writers(true).secret(2),
        Policy::voting().secret(2),
    ];
    let with = |policy| Cluster::builder(1).nodes(4).keyspace(KEYSPACE, policy);
    // This one also starts at the first feature level, and is upgraded.
    let epidemic = with(Policy::voting()).epidemic().level(FeatureLevel::FIRST);
    // Needing no votes, a lone node commits even a transaction that its recording never had.
    let lone = with(Policy::voting()).nodes(1);
    let builders = policies.into_iter().map(with).chain([epidemic, lone]);
    builders.map(Builder::build)
}

/// Puts one of the [`clusters`] through calls, an absence, and changes of its catalog.
pub fn play(cluster: &mut Cluster) -> Vec<Scene> {
    let nodes = cluster.nodes();
    let mut callers: Vec<Arc<Credential>> =
        nodes.iter().map(|&it| cluster.credential(it)).collect();
    callers.push(cluster.admin());
    callers.push(cluster.issue_client("reader", &["read:*"]));
    callers.push(cluster.issue_client("writer", &["write:*"]));
    let entry = Arc::clone(cluster.catalog().keyspace_named(KEYSPACE).unwrap());
    let user = User {
        link: cluster.client().link,
        keyspace: entry.id,
    };
    let (first, last) = (nodes[0], nodes[nodes.len() - 1]);
    let mut scenes = Vec::new();
    let mut record = |cluster: &mut Cluster, node, play: &dyn Fn(&mut Cluster)| {
        scenes.push(Scene::record(cluster, node, &callers, play));
    };

    if entry.is_secret() {
        record(cluster, first, &|cluster| {
            cluster.run(deal(&user.link, entry.id)).unwrap();
        });
    }
    for node in [first, last] {
        record(cluster, node, &|cluster| {
            cluster.run(user.call(b"one", false)).unwrap();
            cluster.run_for(MOMENT);
        });
    }
    if first != last {
        cluster.crash(first);
        cluster.run(user.call(b"missed", false)).ok();
        record(cluster, first, &|cluster| cluster.run_for(WHILE));
    }
    if entry.is_secret() {
        record(cluster, first, &|cluster| {
            cluster.run(user.call(b"rekeyed", true)).unwrap();
        });
    }
    let changes = if entry.is_voting() {
        changes_of_the_cluster(first, last, cluster.catalog().level())
    } else if entry.policy.faulty() == 0 {
        let nodes = nodes[..3].to_vec();
        let keyspace = entry.id;
        vec![Change::MoveKeyspace { keyspace, nodes }]
    } else {
        Vec::new()
    };
    record(cluster, first, &|cluster| {
        for change in &changes {
            cluster.run(propose(&user.link, change.clone())).unwrap();
        }
        cluster.run_for(WHILE);
    });
    if entry.is_voting() && first != last {
        cluster.crash(last);
        let root = cluster.authority().clone();
        record(cluster, first, &|cluster| {
            cluster
                .run(voting::evict(&user.link, &root, &[last]))
                .unwrap();
        });
    }
    scenes
}

fn changes_of_the_cluster(first: NodeId, last: NodeId, level: FeatureLevel) -> Vec<Change> {
    let mut changes = vec![
        Change::CreateKeyspace {
            name: "new".into(),
            policy: Policy::causal(),
        },
        Change::DropKeyspace {
            keyspace: KeyspaceId(3),
        },
        Change::SetAddress {
            node: first,
            address: "moved.invalid:7400".into(),
        },
        Change::Revoke {
            name: "writer".into(),
            rights: None,
        },
    ];
    changes.extend((first != last).then_some(Change::TransferWeight {
        from: last,
        to: first,
        weight: Weight(1),
    }));
    changes.extend((level < FeatureLevel::HIGHEST).then_some(Change::Upgrade {
        level: FeatureLevel::HIGHEST,
    }));
    changes
}

struct User {
    link: Link,
    keyspace: KeyspaceId,
}

impl User {
    /// Makes each call that the keyspace has, or else replaces its key.
    async fn call(&self, key: &'static [u8], is_rekey: bool) -> quorate_engine::Result<()> {
        let (link, id, keyring) = (&self.link, self.keyspace, Keyring::new());
        let policy = link.catalog().keyspace(id)?.policy;
        let key = || Bytes::from_static(key);
        let value = || Some(Bytes::from_static(b"a short value"));
        let long = Some(Bytes::from(vec![7; 1100]));
        let writes = Writes::from([("gone".into(), None), ("long".into(), long)]);

        macro_rules! open {
            ($protocol:ident) => {{
                let handle = $protocol::Handle::new(link.clone(), id, keyring.clone());
                if is_rekey {
                    return rekey(link, &keyring, id, &handle, |_| {}).await.map(drop);
                }
                handle
            }};
        }
        macro_rules! transact {
            ($handle:ident) => {{
                $handle.put(key(), value()).await?;
                $handle.get(key()).await?;
                $handle.apply_batch(writes).await?;
                let mut transaction = $handle.begin();
                transaction.get(key()).await?;
                transaction.scan(Span::ALL, 10).await?;
                transaction.put(key(), None);
                transaction.commit().await
            }};
        }

        match policy.consistency() {
            Consistency::Quorum if policy.counter() => {
                let handle = open!(counter);
                handle.add(key(), 5).await?;
                handle.add(key(), -2).await?;
                handle.total(key()).await?;
                handle.scan(Span::ALL, 10).await?;
                handle.fold(Span::ALL).await
            }
            Consistency::Quorum => {
                let handle = open!(quorum);
                transact!(handle)
            }
            Consistency::Voting => {
                let handle = open!(voting);
                let mut watch = handle.watch(Bytes::new()).await?;
                transact!(handle)?;
                watch.poll(MOMENT).await.map(drop)
            }
            _ => {
                let handle = open!(causal);
                handle.put(key(), value()).await?;
                handle.get(key()).await?;
                handle.load(writes).await?;
                handle.scan(Span::ALL, 10).await?;
                handle.save_context().await?;
                handle
                    .rebuild_context(causal::Rebuild::FromAvailableNodes)
                    .await
            }
        }
    }
}
