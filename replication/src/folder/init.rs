//! Creating a cluster: its authority, its first administrator and its nodes' folders.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use quorate_engine::{Error, Result};

use super::{ClientFile, NodeFolder, Redirects, authority, files, now};
use quorate_protocol::catalog::{Catalog, FeatureLevel, Member, Style};
use quorate_protocol::identity::{Authority, Credential, DAY, Terms};

const AUTHORITY_FOLDER: &str = "authority";
const ADMINISTRATOR_FILE: &str = "admin.toml";
pub(crate) const NODE_LIFETIME_DAYS: u32 = 5 * 365;

const ADMINISTRATOR: &str = "admin";
/// Longer than a node's, so that the administrator can renew those.
const ADMINISTRATOR_LIFETIME_DAYS: u32 = 20 * 365;

/// The first members of a new cluster.
///
/// ```
/// # let temporary = tempfile::tempdir().unwrap();
/// # let folder = temporary.path();
/// # use quorate_replication as quorate;
/// quorate::ClusterConfig::new()
///     .node("n1", "db1.example.com:7400")
///     .node("n2", "db2.example.com:7400")
///     .node("n3", "db3.example.com:7400")
///     .init(folder)?;
/// assert!(folder.join("admin.toml").is_file() && folder.join("n3").is_dir());
/// # Ok::<(), quorate_engine::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ClusterConfig {
    nodes: Vec<(String, String)>,
    style: Style,
}

impl ClusterConfig {
    /// A connected cluster with no nodes yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a member that the others reach at `address`, written `host:port`.
    pub fn node(mut self, name: impl Into<String>, address: impl Into<String>) -> Self {
        self.nodes.push((name.into(), address.into()));
        self
    }

    /// Lets members vote at once on what they see, so that no majority need ever be online
    /// together. The price is that a split vote waits for absent members.
    pub fn epidemic(mut self, epidemic: bool) -> Self {
        self.style = if epidemic {
            Style::Epidemic
        } else {
            Style::Connected
        };
        self
    }

    /// Writes into `folder` the root's `authority/`, the credential `admin.toml`, and a folder for
    /// each node under its name. Fails, and changes nothing, if any of these exists.
    pub fn init(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let (now, random) = (now(), &mut rand::rng());
        let root = Authority::generate(random, now)?;
        let (mut nodes, mut members) = (Vec::new(), Vec::new());
        for (name, address) in &self.nodes {
            if [ADMINISTRATOR, ADMINISTRATOR_FILE, AUTHORITY_FOLDER].contains(&name.as_str()) {
                return Err(Error::invalid(format!(
                    "the name {name} is taken; call the node something else"
                )));
            }
            let node = root.issue(
                &Terms::node(name, now + DAY * NODE_LIFETIME_DAYS),
                random,
                now,
            )?;
            members.push(Member::new(name, address, node.principal.key));
            nodes.push(node);
        }
        let terms = Terms::administrator(ADMINISTRATOR, now + DAY * ADMINISTRATOR_LIFETIME_DAYS);
        let administrator = ClientFile {
            credential: Arc::new(root.issue(&terms, random, now)?),
            catalog: Arc::new(Catalog::genesis(
                root.root().cluster(),
                FeatureLevel::HIGHEST,
                self.style,
                members,
            )?),
            redirects: Redirects::default(),
        };

        if let Some(taken) = self
            .entries()
            .find(|name| folder.join(name).symlink_metadata().is_ok())
        {
            return Err(files::exists_already(&folder.join(taken)));
        }
        files::ensure_folder(folder)?;
        // Of two concurrent calls, only the one that makes this folder goes on, or cleans up.
        authority::create(
            &folder.join(AUTHORITY_FOLDER),
            &root,
            &administrator.catalog,
        )?;
        self.write_members(folder, &nodes, &administrator)
            .inspect_err(|_| {
                for name in self.entries() {
                    fs::remove_dir_all(folder.join(name)).ok();
                }
            })
    }

    fn write_members(
        &self,
        folder: &Path,
        nodes: &[Credential],
        administrator: &ClientFile,
    ) -> Result<()> {
        for ((name, address), credential) in self.nodes.iter().zip(nodes) {
            NodeFolder::create(
                &folder.join(name),
                credential,
                &administrator.catalog,
                address,
            )?;
        }
        administrator.create(&folder.join(ADMINISTRATOR_FILE))
    }

    fn entries(&self) -> impl Iterator<Item = &str> {
        let nodes = self.nodes.iter().map(|(name, _)| name.as_str());
        [AUTHORITY_FOLDER, ADMINISTRATOR_FILE]
            .into_iter()
            .chain(nodes)
    }
}
