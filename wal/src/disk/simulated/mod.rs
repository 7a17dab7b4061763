//! A file system in memory that fails, tears and reorders on request. It is deterministic.
//!
//! Every call is one *step*. A test counts the steps of a scenario, then repeats the scenario with
//! a fault at each step in turn.

mod state;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use self::state::{Contents, Entry, State};
use super::{Access, Disk, FileSystem, Lock, OpenFile};

/// What goes wrong at a step. A failed write leaves half of its bytes. A failed sync leaves the
/// data readable but never writes it, as Linux does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This step fails, and later ones work.
    Once,
    /// From this step on, writing and syncing fail for lack of space.
    Full,
    /// From this step on, everything fails.
    Dead,
}

/// A simulated disk. Clones share it.
#[derive(Clone, Default)]
pub struct Simulated(Arc<Mutex<Machine>>);

#[derive(Default)]
struct Machine {
    state: State,
    /// Counts crashes. Handles from before the last one fail, as their process is gone.
    boot: u64,
    steps: u64,
    fault: Option<(u64, Fault)>,
    locks: Vec<(PathBuf, Access)>,
}

impl Simulated {
    /// The file system as one process sees it, until the next crash.
    pub fn mount(&self) -> Disk {
        Disk(Arc::new(Mount {
            disk: self.clone(),
            boot: self.0.lock().boot,
        }))
    }

    /// How many steps were taken so far.
    pub fn steps(&self) -> u64 {
        self.0.lock().steps
    }

    /// Plans a fault for when `after_steps` more steps have been taken.
    pub fn plan(&self, fault: Fault, after_steps: u64) {
        let mut machine = self.0.lock();
        machine.fault = Some((machine.steps + after_steps, fault));
    }

    /// Ends the planned fault.
    pub fn heal(&self) {
        self.0.lock().fault = None;
    }

    /// Ends the process. What it did not sync stays visible, and at risk.
    pub fn kill(&self) {
        let mut machine = self.0.lock();
        machine.boot += 1;
        machine.locks.clear();
    }

    /// Ends the process, and loses all that is not synced.
    pub fn cut_power(&self) {
        self.kill();
        self.0.lock().state.cut_power(&mut || false);
    }

    /// Ends the process, and keeps a subset of the unsynced sectors, sizes and names.
    pub fn tear(&self, seed: u64) {
        self.kill();
        let mut random = seed;
        let mut next = move || {
            random = (random ^ (random >> 29)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            random = random.wrapping_add(0x632B_E59B_D9B4_E019);
            random >> 60
        };
        next();
        let sixteenths = [2, 8, 14, 16][next() as usize % 4];
        self.0.lock().state.cut_power(&mut || next() < sixteenths);
    }

    /// An independent copy, with no locks held and no fault planned.
    #[must_use]
    pub fn fork(&self) -> Self {
        Self(Arc::new(Mutex::new(Machine {
            state: self.0.lock().state.clone(),
            ..Machine::default()
        })))
    }

    /// Every file with its bytes.
    pub fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        let state = &self.0.lock().state;
        let file = |(path, entry): (&PathBuf, &Entry)| match entry {
            Entry::File(file) => Some((path.clone(), state.files[file].visible.clone())),
            Entry::Folder => None,
        };
        state.names.iter().filter_map(file).collect()
    }

    /// Lets `change` edit every file durably, as bit rot or tampering would.
    pub fn alter(&self, mut change: impl FnMut(&Path, &mut Vec<u8>)) {
        let state = &mut self.0.lock().state;
        for (path, entry) in &state.names {
            if let Entry::File(file) = entry
                && let Some(contents) = state.files.get_mut(file)
            {
                let before = contents.visible.clone();
                change(path, &mut contents.visible);
                if contents.visible != before {
                    contents.durable.clone_from(&contents.visible);
                }
            }
        }
    }
}

impl Machine {
    fn step(&mut self, needs_space: bool) -> io::Result<()> {
        let step = self.steps;
        self.steps += 1;
        match self.fault {
            Some((at, Fault::Once)) if step == at => Err(io::Error::other("the disk failed once")),
            Some((at, Fault::Dead)) if step >= at => Err(io::Error::other("the disk is dead")),
            Some((at, Fault::Full)) if step >= at && needs_space => {
                Err(ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone)]
struct Mount {
    disk: Simulated,
    boot: u64,
}

impl Mount {
    fn machine(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let machine = self.disk.0.lock();
        if machine.boot != self.boot {
            return Err(io::Error::other("the process has crashed"));
        }
        Ok(machine)
    }

    fn step(&self, needs_space: bool) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.machine()?;
        machine.step(needs_space)?;
        Ok(machine)
    }
}

impl FileSystem for Mount {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn OpenFile>> {
        let state = &mut self.step(access == Access::Create)?.state;
        let file = match state.entry(path) {
            Ok(Entry::Folder) => return Err(ErrorKind::IsADirectory.into()),
            Ok(Entry::File(file)) => file,
            Err(_) if access == Access::Create => state.create_file(path)?,
            Err(error) => return Err(error),
        };
        if access == Access::Create {
            state.files.entry(file).or_default().truncate(0);
        }
        let mount = self.clone();
        Ok(Box::new(Handle { mount, file }))
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        let state = &mut self.step(true)?.state;
        match state.entry(path) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(_) => state.create(path, Entry::Folder),
        }
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let state = &self.step(false)?.state;
        state.entry(folder)?;
        let paths = state.names.keys();
        let paths = paths.filter(|path| path.parent() == Some(folder));
        let names = paths.filter_map(|path| Some(path.file_name()?.to_str()?.into()));
        Ok(names.collect())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let state = &mut self.step(false)?.state;
        let entry = state.entry(from)?;
        state.rename(vec![(from.into(), None), (to.into(), Some(entry))]);
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let state = &mut self.step(true)?.state;
        match state.entry(to) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(_) => state.create(to, state.entry(from)?),
        }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let state = &mut self.step(false)?.state;
        state.entry(path)?;
        state.rename(vec![(path.into(), None)]);
        Ok(())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.step(false)?.state.sync_folder(folder);
        Ok(())
    }

    fn lock(&self, path: &Path, access: Access) -> io::Result<Option<Lock>> {
        let locks = &mut self.step(false)?.locks;
        let shared = |held| access == Access::Read && held == Access::Read;
        let conflicts = |(locked, held): &(PathBuf, Access)| locked == path && !shared(*held);
        if locks.iter().any(conflicts) {
            return Ok(None);
        }
        locks.push((path.into(), access));
        Ok(Some(Box::new(HeldLock(self.clone(), path.into()))))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        let state = &self.step(false)?.state;
        let size = |(name, entry): (&PathBuf, &Entry)| match entry {
            Entry::File(file) if name.starts_with(path) => state.files[file].visible.len() as u64,
            _ => 0,
        };
        Ok(state.names.iter().map(size).sum())
    }
}

struct HeldLock(Mount, PathBuf);

impl Drop for HeldLock {
    fn drop(&mut self) {
        if let Ok(mut machine) = self.0.machine()
            && let Some(index) = machine.locks.iter().position(|(path, _)| *path == self.1)
        {
            machine.locks.remove(index);
        }
    }
}

struct Handle {
    mount: Mount,
    file: u64,
}

impl Handle {
    /// Runs `action` with the file and the outcome of this step.
    fn step<T>(
        &self,
        needs_space: bool,
        action: impl FnOnce(&mut Contents, io::Result<()>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut machine = self.mount.machine()?;
        let outcome = machine.step(needs_space);
        let contents = machine.state.files.get_mut(&self.file);
        action(contents.ok_or(ErrorKind::NotFound)?, outcome)
    }
}

impl OpenFile for Handle {
    fn size(&self) -> io::Result<u64> {
        self.step(false, |file, step| step.map(|()| file.visible.len() as u64))
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.step(false, |file, step| {
            step?;
            let rest = file.visible.get(offset as usize..).unwrap_or_default();
            bytes.copy_from_slice(rest.get(..bytes.len()).ok_or(ErrorKind::UnexpectedEof)?);
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.step(true, |file, step| {
            let written = bytes.len() / if step.is_ok() { 1 } else { 2 };
            file.write(offset as usize, &bytes[..written]);
            step
        })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.step(false, |file, step| {
            step.map(|()| file.truncate(size as usize))
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.step(true, |file, step| {
            match step {
                Ok(()) => file.sync(),
                Err(_) => file.dirty.clear(),
            }
            step
        })
    }
}
