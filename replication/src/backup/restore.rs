//! Restoring a backup. Every keyspace is checked before any is written to.

use std::path::Path;
use std::sync::Arc;

use quorate_engine::{Config, Db, Error, ErrorKind, Result, Value};
use quorate_protocol::catalog::Catalog;
use quorate_protocol::identity::Right;

use super::copy::{BackupProgress, copy_rows};
use super::manifest::{BackupSummary, Manifest, SavedKeyspace};
use crate::client::{Client, SharedKeyspace};

/// The settings of [`Client::restore`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RestoreOptions {
    overwrite: bool,
}

impl RestoreOptions {
    /// Restores only into keyspaces that are missing or empty.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also writes into keyspaces that hold data, as when resuming. Keys that the backup lacks stay.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }
}

impl Client {
    /// Creates the keyspaces of a [`backup`](Self::backup) in this cluster, and fills them.
    ///
    /// A keyspace that exists already keeps its own policy. The whole backup, the rights and the
    /// policies are checked first, but the writing is not atomic: after an error that
    /// [may have happened](Error::may_have_happened), restore again with
    /// [`overwrite`](RestoreOptions::overwrite). After any other error, nothing has changed.
    ///
    /// ```no_run
    /// # use quorate_replication as quorate;
    /// use quorate::{Client, RestoreOptions};
    ///
    /// let client = Client::connect("new/admin.toml")?;
    /// let restored = client.restore("monday", &RestoreOptions::new(), |_| {})?;
    /// println!("{} keys", restored.keys);
    /// # Ok::<(), quorate_engine::Error>(())
    /// ```
    pub fn restore(
        &self,
        folder: impl AsRef<Path>,
        options: &RestoreOptions,
        mut on_progress: impl FnMut(&BackupProgress),
    ) -> Result<BackupSummary> {
        let folder = folder.as_ref();
        let backup = Config::new().path(folder).read_only(true).open()?;
        let manifest = Manifest::read(&backup, folder)?;
        let restore = Restore {
            backup,
            client: self,
            catalog: self.admin().catalog()?,
            options,
        };
        for saved in &manifest.keyspaces {
            restore.check(saved)?;
        }
        for saved in &manifest.keyspaces {
            // Even if this write certainly failed, earlier ones may have succeeded.
            restore
                .write(saved, &mut on_progress)
                .map_err(Error::in_doubt)?;
        }
        Ok(manifest.into_summary())
    }
}

struct Restore<'a> {
    backup: Db,
    client: &'a Client,
    /// The cluster's catalog before the first write.
    catalog: Arc<Catalog>,
    options: &'a RestoreOptions,
}

impl Restore<'_> {
    /// Finds every obstacle that can be known without writing.
    fn check(&self, saved: &SavedKeyspace) -> Result<()> {
        let name = &saved.name;
        let keys = self
            .rows(name)?
            .try_fold(0, |keys, row| row.map(|_| keys + 1))?;
        if keys != saved.keys {
            let message = format!("keyspace {name} has been changed since the backup was taken");
            return Err(Error::new(ErrorKind::Damaged, message));
        }
        let credential = self.client.link().credential();
        self.catalog
            .authorize(&credential.principal, Right::Write, name)?;
        let Ok(entry) = self.catalog.keyspace_named(name) else {
            return self.check_can_create(saved);
        };
        let why = if saved.secret && !entry.is_secret() {
            "it was secret, and the one in this cluster is not"
        } else if saved.counter != entry.policy.counter() {
            "only one of the two is a counter keyspace"
        } else if !self.options.overwrite && self.client.keyspace(name)?.first()?.is_some() {
            "it holds data; give --overwrite to write over that"
        } else {
            return Ok(());
        };
        Err(refusal(name, why))
    }

    fn check_can_create(&self, saved: &SavedKeyspace) -> Result<()> {
        use ErrorKind::{Invalid, NotFound, TooLarge, Unsupported};
        let admin = self.client.admin().dry_run(true);
        match admin.create_keyspace(&saved.name, saved.policy.clone()) {
            Err(error) if matches!(error.kind(), Invalid | TooLarge | Unsupported | NotFound) => {
                let why = format!("{error}; create it first, with a policy that fits");
                Err(refusal(&saved.name, &why))
            }
            planned => planned.map(drop),
        }
    }

    fn write(
        &self,
        saved: &SavedKeyspace,
        on_progress: &mut dyn FnMut(&BackupProgress),
    ) -> Result<()> {
        let name = &saved.name;
        if self.catalog.keyspace_named(name).is_err() {
            let admin = self.client.admin();
            admin.create_keyspace(name, saved.policy.clone())?;
        }
        let target = self.client.keyspace(name)?;
        let mut rows = self.rows(name)?;
        if saved.counter {
            return rows.try_for_each(|row| set_counter(&target, &row?));
        }
        copy_rows(name, rows, |batch| target.load(batch), on_progress)?;
        target.flush()
    }

    fn rows(&self, name: &str) -> Result<impl Iterator<Item = Result<(Value, Value)>> + use<>> {
        let keyspace = self.backup.existing_keyspace(name)?;
        Ok(keyspace.into_iter().flat_map(|keyspace| keyspace.iter()))
    }
}

fn refusal(keyspace: &str, why: &str) -> Error {
    Error::invalid(format!("cannot restore keyspace {keyspace}: {why}"))
}

/// Adds what is missing from the total, so that a second restore does not double it.
fn set_counter(counters: &SharedKeyspace, (key, total): &(Value, Value)) -> Result<()> {
    let number = |text: &[u8]| {
        let number = str::from_utf8(text)
            .ok()
            .and_then(|text| text.parse::<i128>().ok());
        number.ok_or_else(|| Error::invalid("a counter's total is not a number"))
    };
    let present = counters.get(key)?;
    let mut missing = number(total)? - present.as_deref().map_or(Ok(0), number)?;
    let mut exists = present.is_some();
    while missing != 0 || !exists {
        let amount = missing.clamp(i64::MIN.into(), i64::MAX.into());
        counters.add(key, amount as i64)?;
        (missing, exists) = (missing - amount, true);
    }
    Ok(())
}
