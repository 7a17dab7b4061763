//! Reading all of a database that may be damaged. Nothing here changes it.

mod report;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use quorate_wal::Recovery;
use quorate_wal::disk::{Access, Disk, Lock};

pub use self::report::{Loss, Report};
use super::backup::{copy_into, with_value};
use super::names::{DEFAULT, name_row, parse_name_row};
use crate::core::folder::{self, Format, Found};
use crate::core::{CheckpointMeta, Settings};
use crate::layers::{Layers, Memtable, ReadView, ValueFiles};
use crate::rows::{Bytes, Direction, Span, Write, keys};
use crate::store::{DamageList, StoreKind};
use crate::{Error, ErrorKind, Result};

/// Every block is read once, so a cache helps only with indexes and filters.
const CACHE_BYTES: u64 = 128 << 20;

/// Reads every key, value and file of the database in `path`, and verifies their checksums.
/// Damage is not an `Err`: it is listed in the report. No writer may have the database open.
///
/// ```
/// # use quorate_engine as quorate;
/// # let path = tempfile::tempdir().unwrap();
/// quorate::Db::open(&path)?.insert("k", "v")?;
///
/// let report = quorate::check(&path)?;
/// assert!(report.is_sound());
/// assert_eq!(report.keys, 1);
/// # Ok::<(), quorate::Error>(())
/// ```
pub fn check(path: impl AsRef<Path>) -> Result<Report> {
    let mut inspection = Inspection::open(path.as_ref())?;
    inspection.intact_rows().for_each(drop);
    Ok(inspection.finish())
}

/// Copies what is intact from the database in `path` to a new one in `new_path`, and lists what is
/// lost. Where a [`Loss`] cannot name its keys, the copy may hold their older values.
///
/// ```
/// # use quorate_engine as quorate;
/// # let (path, new_path) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
/// let db = quorate::Db::open(&path)?;
/// db.insert("note", "short")?;
/// db.insert("photo", vec![7; 100_000])?;
/// db.compact()?;
/// drop(db);
/// std::fs::remove_dir_all(path.path().join("values")).unwrap(); // an accident
///
/// let report = quorate::salvage(&path, &new_path)?;
/// assert!(report.losses.iter().any(|loss| loss.key() == Some(("default", &"photo".into()))));
/// assert_eq!(quorate::Db::open(&new_path)?.get("note")?.unwrap(), "short");
/// # Ok::<(), quorate::Error>(())
/// ```
pub fn salvage(path: impl AsRef<Path>, new_path: impl AsRef<Path>) -> Result<Report> {
    let mut inspection = Inspection::open(path.as_ref())?;
    let format = inspection.format;
    copy_into(
        &Disk::os(),
        new_path.as_ref(),
        format,
        inspection.intact_rows().map(Ok),
    )?;
    Ok(inspection.finish())
}

/// A database that is opened for a check or a salvage, with the damage found so far.
struct Inspection {
    format: Format,
    view: ReadView,
    damage: DamageList,
    names: BTreeMap<u32, String>,
    report: Report,
    _lock: Option<Lock>,
}

impl Inspection {
    fn open(path: &Path) -> Result<Self> {
        let (disk, path, damage) = (Disk::os(), &folder::absolute(path)?, DamageList::default());
        if folder::find(&disk, path)? == Found::Nothing {
            return Err(folder::not_found(path));
        }
        let lock = folder::lock(&disk, path, Access::Read)?;
        let no_keys = || Some(Span::new(Bytes::default(), Bytes::default()));
        let format = match Format::read(&disk, path) {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                damage.lock().push((error, no_keys()));
                let present = |store: &StoreKind| store.folder(path).exists();
                let store = StoreKind::ALL.into_iter().find(present).unwrap_or_default();
                let compress = false;
                Format { store, compress }
            }
            format => format?,
        };
        format.store.check_built()?;
        let settings = Settings {
            cache_bytes: CACHE_BYTES,
            ..Settings::default()
        };
        let store = format.store.salvage(path, settings.tuning(false), &damage);
        // Without the checkpoint metadata the whole log is replayed, which ends in the same rows.
        let meta = CheckpointMeta::read(&*store, &format.store.folder(path))
            .map_err(|error| damage.lock().push((error, no_keys())));
        let active = replay(&disk, &folder::log(path), meta.as_ref().ok(), &damage);
        let values = ValueFiles::new(&disk, &folder::values(path));
        for (&id, usage) in meta.iter().flat_map(|meta| &meta.value_files) {
            let sized = values.check_size(id, usage.size_bytes);
            let wrong = sized.and_then(|()| values.check_frames(id)).err();
            damage.lock().extend(wrong.map(|error| (error, no_keys())));
        }

        // Being forbidden to read a file says nothing about its state.
        if let Some((error, _)) = damage.lock().iter().find(|(error, _)| is_forbidden(error)) {
            return Err(error.clone());
        }
        let layers = Layers {
            active,
            frozen: None,
            store,
            values,
        };
        Ok(Self {
            format,
            view: ReadView::new(Arc::new(layers)),
            damage,
            names: BTreeMap::from([(0, DEFAULT.into())]),
            report: Report::default(),
            _lock: lock,
        })
    }

    /// The rows that can be read, and a name for each keyspace that has lost its own.
    fn intact_rows(&mut self) -> impl Iterator<Item = Write> {
        let (view, damage) = (&self.view, &self.damage);
        let scan = |span| {
            let rows = view.scan(&span, Direction::Forward);
            rows.map_while(|row| row.map_err(|error| damage.lock().push((error, None))).ok())
        };
        let mut name_rows = Vec::new();
        for (key, cell) in scan(Span::prefixed(keys::NAME)) {
            if let Some((name, id)) = parse_name_row(&key, &cell) {
                self.names.insert(id, name.into());
                name_rows.push(name_row(name, id));
            }
        }
        let (names, report) = (&mut self.names, &mut self.report);
        let rows =
            scan(Span::new(Bytes::default(), keys::NAME.into())).flat_map(move |(key, cell)| {
                let user_key = keys::split(&key);
                let unnamed = user_key.filter(|(id, _)| !names.contains_key(id));
                let new_name = unnamed.map(|(id, _)| {
                    let mut name = format!("salvaged-{id}");
                    while names.values().any(|taken| *taken == name) {
                        name.push('-');
                    }
                    name_row(names.entry(id).or_insert(name), id)
                });
                let cell = with_value(&view.layers, &key, cell).map_err(|error| {
                    let span = Span::new(key.clone(), Span::successor(&key));
                    damage.lock().push((error, Some(span)));
                });
                if let (Some((_, key)), Ok(cell)) = (user_key, &cell) {
                    report.keys += 1;
                    report.bytes += (key.len() + cell.body().len()) as u64;
                }
                let row = cell.ok().map(|cell| Write::Key(key, Some(cell)));
                new_name.into_iter().chain(row)
            });
        name_rows.into_iter().chain(rows)
    }

    fn finish(mut self) -> Report {
        let damage = std::mem::take(&mut *self.damage.lock());
        // Where a finding names lost keys, drop the findings in the same file that name none.
        let names_keys = |span: &Option<Span>| span.as_ref().is_some_and(|span| !span.is_empty());
        let precise = damage.iter().filter(|(_, span)| names_keys(span));
        let precise: std::collections::BTreeSet<_> =
            precise.map(|(error, _)| error.file()).collect();
        for (error, span) in &damage {
            if names_keys(span) || span.is_none() || !precise.contains(&error.file()) {
                let loss = Loss::new(error.clone(), span.clone(), &self.names);
                self.report.losses.push(loss);
            }
        }
        self.report.keyspaces = self.names.len() as u64;
        self.report
    }
}

fn replay(
    disk: &Disk,
    log: &Path,
    meta: Option<&CheckpointMeta>,
    damage: &DamageList,
) -> Arc<Memtable> {
    let after = meta.map_or(0, |meta| meta.position);
    let active = Memtable::new(after);
    let report = |error| damage.lock().push((error, None));
    let errors = quorate_wal::salvage(
        disk,
        log,
        after,
        |position, record| match Write::decode_all(record) {
            Some(writes) => active.apply(position, writes, |_| ()),
            None => report(Error::damaged(
                log,
                None,
                format!("record {position} is no commit"),
            )),
        },
    );
    // Whatever would keep the database from opening must be in the report.
    if let (true, Some(meta)) = (errors.is_empty(), meta) {
        let recovery = Recovery::replay(disk, log, after, |_, _| Ok::<_, Error>(()));
        let checked = recovery.and_then(|recovery| meta.check_log_end(recovery.end(), log));
        checked.unwrap_or_else(report);
    }
    errors.into_iter().for_each(|error| report(error.into()));
    active
}

fn is_forbidden(error: &Error) -> bool {
    let source = std::error::Error::source(error).and_then(|source| source.downcast_ref());
    source.is_some_and(|source: &io::Error| source.kind() == io::ErrorKind::PermissionDenied)
}
