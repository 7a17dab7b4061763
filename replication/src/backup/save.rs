//! Taking a backup. Rights are checked before the folder is made, and a failure removes the folder.

use std::fs;
use std::path::Path;

use quorate_engine::{Db, Error, Result};
use quorate_protocol::catalog::{Catalog, KeyspaceEntry};
use quorate_protocol::identity::Right;

use super::copy::{BackupProgress, copy_rows};
use super::manifest::{BackupSummary, Manifest, SavedKeyspace};
use crate::client::Client;
use crate::folder::create_private_folder;

/// The settings of [`Client::backup`].
///
/// A backup would hold secret keyspaces decrypted. So a cluster that has any is refused until
/// [`with_secrets`](Self::with_secrets) or [`without_secrets`](Self::without_secrets) is chosen.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct BackupOptions {
    secrets: Secrets,
}

/// What to do with a secret keyspace.
#[derive(Clone, Copy, Debug, Default)]
enum Secrets {
    #[default]
    Refuse,
    Decrypt,
    Skip,
}

impl BackupOptions {
    /// Every keyspace, provided that none is secret.
    pub fn new() -> Self {
        Self::default()
    }

    /// Includes the secret keyspaces, **decrypted**.
    pub fn with_secrets(mut self) -> Self {
        self.secrets = Secrets::Decrypt;
        self
    }

    /// Leaves the secret keyspaces out.
    pub fn without_secrets(mut self) -> Self {
        self.secrets = Secrets::Skip;
        self
    }
}

impl Client {
    /// Copies every keyspace's policy and values into a new local database, beside live traffic.
    ///
    /// Each value is one that its key had during the call. For a backup of one moment, pause the
    /// writers. It takes the right to read each keyspace, and the timeout applies to each step.
    /// `new_folder` must not exist. It is created for its owner alone, and removed if the call fails.
    ///
    /// ```no_run
    /// # use quorate_replication as quorate;
    /// use quorate::{BackupOptions, Client};
    ///
    /// let client = Client::connect("cluster/admin.toml")?;
    /// let options = BackupOptions::new().without_secrets();
    /// let saved = client.backup("monday", &options, |step| println!("{step:?}"))?;
    /// println!("{} keys of {:?}", saved.keys, saved.keyspaces);
    /// # Ok::<(), quorate_engine::Error>(())
    /// ```
    pub fn backup(
        &self,
        new_folder: impl AsRef<Path>,
        options: &BackupOptions,
        mut on_progress: impl FnMut(&BackupProgress),
    ) -> Result<BackupSummary> {
        let folder = new_folder.as_ref();
        let catalog = self.admin().catalog()?;
        let entries = choose_keyspaces(self, &catalog, options, &mut on_progress)?;
        create_private_folder(folder)?;
        let written = write_backup(self, &catalog, &entries, folder, &mut on_progress);
        if written.is_err() {
            fs::remove_dir_all(folder).ok();
        }
        written.map(Manifest::into_summary)
    }
}

fn choose_keyspaces<'a>(
    client: &Client,
    catalog: &'a Catalog,
    options: &BackupOptions,
    on_progress: &mut dyn FnMut(&BackupProgress),
) -> Result<Vec<&'a KeyspaceEntry>> {
    let credential = client.link().credential();
    let mut chosen = Vec::new();
    for entry in catalog.keyspaces.values() {
        let name = &entry.name;
        match (entry.is_secret(), options.secrets) {
            (true, Secrets::Refuse) => {
                return Err(Error::invalid(format!(
                    "keyspace {name} is secret, and a backup would hold it decrypted; choose \
                     --with-secrets or --without-secrets"
                )));
            }
            (true, Secrets::Skip) => on_progress(&BackupProgress::SkippedSecret {
                keyspace: name.clone(),
            }),
            (true, Secrets::Decrypt) | (false, _) => {
                catalog.authorize(&credential.principal, Right::Read, name)?;
                chosen.push(&**entry);
            }
        }
    }
    Ok(chosen)
}

fn write_backup(
    client: &Client,
    catalog: &Catalog,
    entries: &[&KeyspaceEntry],
    folder: &Path,
    on_progress: &mut dyn FnMut(&BackupProgress),
) -> Result<Manifest> {
    let db = Db::open(folder)?;
    let mut keyspaces = Vec::new();
    for entry in entries {
        let (name, target) = (&entry.name, db.keyspace(&entry.name)?);
        let write = |batch| target.apply_batch(batch);
        let keys = copy_rows(name, client.keyspace(name)?.iter(), write, on_progress)?;
        let mut policy = entry.policy.request();
        if entry.pinned {
            let nodes = entry.destination();
            policy = policy.on(nodes.iter().map(|&node| catalog.name_of(node)));
        }
        keyspaces.push(SavedKeyspace {
            name: name.clone(),
            policy,
            secret: entry.is_secret(),
            counter: entry.policy.counter(),
            keys,
        });
    }
    let manifest = Manifest::new(keyspaces);
    manifest.write(&db)?;
    Ok(manifest)
}
