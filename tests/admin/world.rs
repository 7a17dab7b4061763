//! A cluster's keys and catalog with no nodes, for tests of the rules alone.

use std::collections::BTreeMap;
use std::fmt::Debug;

use quorate::{ErrorKind, Result};
use quorate_protocol::catalog::{Catalog, Change, FeatureLevel, Member, Style};
use quorate_protocol::identity::{Authority, Credential, DAY, PublicKey, Rights, Terms};
use quorate_protocol::ids::{KeyspaceId, NodeId, Time};
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::Random;
use rand::SeedableRng;

/// 2030-01-01.
pub const NOW: Time = Time(1_893_456_000_000_000);

pub struct World {
    pub random: Random,
    pub root: Authority,
    pub admin: Credential,
    pub catalog: Catalog,
    nodes: BTreeMap<PublicKey, Credential>,
}

impl World {
    pub fn new(nodes: usize) -> Self {
        Self::with(nodes, Style::Connected, 0)
    }

    pub fn with(nodes: usize, style: Style, seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let root = Authority::generate(&mut random, NOW).unwrap();
        let mut issue = |terms| root.issue(&terms, &mut random, NOW).unwrap();
        let admin = issue(Terms::administrator("admin", in_days(1000)));
        let nodes: Vec<_> = (1..=nodes)
            .map(|n| issue(Terms::node(&format!("n{n}"), in_days(365))))
            .collect();
        let members = nodes.iter().map(|node| {
            let name = &node.principal.name;
            Member::new(name, &format!("{name}.invalid:1"), node.key.public())
        });
        let catalog =
            Catalog::genesis(root.root().cluster(), FeatureLevel::HIGHEST, style, members).unwrap();
        let nodes = nodes
            .into_iter()
            .map(|node| (node.key.public(), node))
            .collect();
        Self {
            random,
            root,
            admin,
            catalog,
            nodes,
        }
    }

    /// The credential of a member, or of a former one.
    pub fn node(&self, id: NodeId) -> &Credential {
        let member = self.catalog.member_or_former(id);
        &self.nodes[&member.unwrap().key]
    }

    pub fn issue(&mut self, terms: &Terms) -> Credential {
        self.root.issue(terms, &mut self.random, NOW).unwrap()
    }

    pub fn new_key(&mut self, name: &str) -> PublicKey {
        let node = self.issue(&Terms::node(name, in_days(365)));
        self.nodes
            .entry(node.key.public())
            .or_insert(node)
            .key
            .public()
    }

    pub fn apply(&mut self, change: Change) -> Result<()> {
        self.catalog = self.catalog.apply(&change, &self.admin.principal)?;
        Ok(())
    }

    pub fn report(&mut self, node: NodeId, change: Change) -> Result<()> {
        self.catalog = self.catalog.apply(&change, &self.node(node).principal)?;
        Ok(())
    }

    pub fn create(&mut self, name: &str, policy: Policy) -> KeyspaceId {
        self.apply(Change::CreateKeyspace {
            name: name.into(),
            policy,
        })
        .unwrap();
        self.catalog.keyspace_named(name).unwrap().id
    }

    pub fn add(&mut self, name: &str) -> Result<NodeId> {
        let (key, address) = (self.new_key(name), format!("{name}.invalid:1"));
        self.apply(Change::AddMember {
            name: name.into(),
            address,
            key,
        })?;
        self.catalog.member_named(name)
    }

    pub fn replace(&mut self, node: NodeId, stolen: bool) -> Result<NodeId> {
        let name = self.catalog.name_of(node).replace("~old", "");
        let (key, address) = (self.new_key(&name), format!("{name}.invalid:1"));
        self.apply(Change::ReplaceMember {
            node,
            address,
            key,
            stolen,
        })?;
        self.catalog.member_named(&name)
    }

    /// Makes one of the reports that running nodes would make. Returns false if none is due.
    pub fn advance(&mut self) -> bool {
        let catalog = self.catalog.clone();
        let moves = catalog.keyspaces.values().filter_map(|entry| {
            let since = entry.moving_to.as_ref()?.since;
            Some(Change::CaughtUp {
                keyspace: entry.id,
                since,
            })
        });
        [Change::Joined].into_iter().chain(moves).any(|report| {
            catalog
                .members
                .keys()
                .any(|&node| self.report(node, report.clone()).is_ok())
        })
    }

    pub fn settle(&mut self) {
        while self.advance() {}
    }

    pub fn nodes_of(&self, keyspace: &str) -> Vec<u32> {
        let entry = self.catalog.keyspace_named(keyspace).unwrap();
        entry.nodes.iter().map(|node| node.0).collect()
    }
}

pub fn in_days(days: u32) -> Time {
    NOW + DAY * days
}

pub fn rights(grants: &[&str]) -> Rights {
    grants.iter().map(|grant| grant.parse().unwrap()).collect()
}

#[track_caller]
pub fn assert_fails<T: Debug>(outcome: Result<T>, kind: ErrorKind, words: &str) {
    let error = outcome.unwrap_err();
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "{:?}: {error}",
        error.kind()
    );
}
