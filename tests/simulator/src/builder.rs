//! Describes the cluster that a run starts with.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_protocol::catalog::{Catalog, Change, FeatureLevel, Member, Style};
use quorate_protocol::identity::{Authority, DAY, Terms, simulation};
use quorate_protocol::ids::{NodeId, Time, Weight};
use quorate_protocol::node::Servers;
use quorate_protocol::policy::Policy;
use quorate_protocol::runtime::{Random, Step};
use rand::SeedableRng;

use crate::machine::{Disk, Machine, Wrap};
use crate::seeds::setting;
use crate::timeline::START;
use crate::{Cluster, Conditions};

type Edit = Box<dyn FnOnce(&mut Catalog)>;

/// When the certificates that the simulator issues expire.
pub(crate) fn certificates_end() -> Time {
    START + DAY * 365
}

/// The settings of a new [`Cluster`]. Start with [`Cluster::builder`].
#[must_use]
pub struct Builder {
    seed: u64,
    nodes: u32,
    level: FeatureLevel,
    style: Style,
    conditions: Conditions,
    keyspaces: Vec<(String, Policy)>,
    edits: Vec<Edit>,
    tolerances: BTreeMap<NodeId, usize>,
    wraps: BTreeMap<NodeId, Wrap>,
}

impl Cluster {
    /// Three connected nodes, n1 to n3 and numbered so, with the keyspace `default`.
    pub fn builder(seed: u64) -> Builder {
        Builder {
            seed,
            nodes: 3,
            level: setting("QUORATE_LEVEL").map_or(FeatureLevel::HIGHEST, FeatureLevel),
            style: Style::Connected,
            conditions: Conditions::PERFECT,
            keyspaces: Vec::new(),
            edits: Vec::new(),
            tolerances: BTreeMap::new(),
            wraps: BTreeMap::new(),
        }
    }
}

impl Builder {
    /// Sets the number of members.
    pub fn nodes(mut self, count: usize) -> Self {
        self.nodes = count as u32;
        self
    }

    /// Gives the cluster [`Style::Epidemic`].
    pub fn epidemic(mut self) -> Self {
        self.style = Style::Epidemic;
        self
    }

    /// Starts at this feature level, in place of `QUORATE_LEVEL` or else the highest.
    pub fn level(mut self, level: FeatureLevel) -> Self {
        self.level = level;
        self
    }

    /// Sets how the network and the disks behave at first. The default has no faults.
    pub fn conditions(mut self, conditions: Conditions) -> Self {
        self.conditions = conditions;
        self
    }

    /// Puts a keyspace in the first catalog. A secret one has yet to be dealt its key.
    pub fn keyspace(mut self, name: &str, policy: Policy) -> Self {
        self.keyspaces.push((name.to_owned(), policy));
        self
    }

    /// Sets the members' voting weights, from n1 on.
    pub fn weights(self, weights: &[u64]) -> Self {
        let weights = weights.to_vec();
        self.edit_catalog(|catalog| {
            for (member, weight) in catalog.members.values_mut().zip(weights) {
                member.weight = Weight(weight);
            }
        })
    }

    /// Changes the first catalog with no checks, for instance to plant an unsafe policy.
    pub fn edit_catalog(mut self, edit: impl FnOnce(&mut Catalog) + 'static) -> Self {
        self.edits.push(Box::new(edit));
        self
    }

    /// Sets how many Byzantine members `node` allows for in the vote.
    pub fn tolerance(mut self, node: NodeId, liars: usize) -> Self {
        self.tolerances.insert(node, liars);
        self
    }

    /// Lets `wrap` replace a node's servers each time that they are opened, to make it lie.
    pub fn wrap_servers(
        mut self,
        node: NodeId,
        wrap: impl Fn(&mut Step, Servers) -> Servers + Send + Sync + 'static,
    ) -> Self {
        self.wraps.insert(node, Arc::new(wrap));
        self
    }

    /// Starts every node.
    pub fn build(mut self) -> Cluster {
        simulation::use_cheap_signatures();
        let mut random = Random::seed_from_u64(self.seed);
        let authority = Authority::generate(&mut random, START).expect("a new root");
        let mut issue = |terms| {
            Arc::new(
                authority
                    .issue(&terms, &mut random, START)
                    .expect("valid terms"),
            )
        };
        let admin = issue(Terms::administrator("admin", certificates_end()));
        let nodes: Vec<_> = (1..=self.nodes)
            .map(|number| issue(Terms::node(&format!("n{number}"), certificates_end())))
            .collect();
        let members = nodes.iter().map(|node| {
            let name = &node.principal.name;
            Member::new(name, &format!("{name}.invalid:7400"), node.key.public())
        });
        let mut catalog =
            Catalog::genesis(authority.root().cluster(), self.level, self.style, members)
                .expect("a valid first catalog");
        for (name, policy) in self.keyspaces {
            let change = Change::CreateKeyspace { name, policy };
            catalog = catalog
                .apply(&change, &admin.principal)
                .expect("a safe policy");
        }
        self.edits.into_iter().for_each(|edit| edit(&mut catalog));
        catalog.endorse_all(&admin);
        let catalog = Arc::new(catalog);
        let mut cluster = Cluster::new(random, authority, admin, Arc::clone(&catalog));
        cluster.set_conditions(self.conditions);
        for (id, credential) in (1..).map(NodeId).zip(nodes) {
            let machine = Machine {
                credential,
                first_catalog: Arc::clone(&catalog),
                tolerance: self.tolerances.remove(&id),
                wrap: self.wraps.remove(&id),
                disk: Disk::default(),
                running: None,
            };
            cluster.install(id, machine);
        }
        cluster
    }
}
