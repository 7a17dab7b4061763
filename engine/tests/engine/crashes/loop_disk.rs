//! A small ext4 file system in a file, on which the power can be cut. It needs root.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587D;
const EXT4_GOING_FLAGS_NOLOGFLUSH: u32 = 2;

pub(super) struct LoopDisk {
    pub path: PathBuf,
    folder: TempDir,
}

impl LoopDisk {
    /// Says that the test is skipped, and returns `None`, where no disk can be mounted.
    pub(super) fn new(size_mib: u64) -> Option<Self> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("mounted");
        fs::create_dir(&path).unwrap();
        let image = File::create(folder.path().join("image")).unwrap();
        image.set_len(size_mib << 20).unwrap();
        let disk = Self { path, folder };
        let made = disk.run("mkfs.ext4 -q -m 0 -b 4096 image");
        if let Err(cause) = made.and_then(|()| disk.run("mount -o loop image mounted")) {
            let thread = std::thread::current();
            let test = thread.name().unwrap_or_default();
            // The test harness would hide `eprintln!`.
            let note = format!("SKIPPED {test}: it needs root and a loop device ({cause})\n");
            std::io::stderr().write_all(note.as_bytes()).unwrap();
            return None;
        }
        Some(disk)
    }

    /// Loses all that is not synced, and fails all further I/O.
    #[allow(unsafe_code)]
    pub(super) fn cut_power(&self) {
        let root = File::open(&self.path).unwrap();
        // On any other file system than our own, this would stop the machine.
        assert_ne!(
            root.metadata().unwrap().dev(),
            fs::metadata(&self.folder).unwrap().dev()
        );
        let flags = EXT4_GOING_FLAGS_NOLOGFLUSH;
        // SAFETY: the descriptor is open, and the request only reads one `u32` through the pointer.
        let status =
            unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &raw const flags) };
        assert_eq!(status, 0, "{}", std::io::Error::last_os_error());
    }

    /// Mounts the disk again, as after a reboot.
    pub(super) fn remount(&self, options: &str) {
        // Another test's child may hold our descriptors between its fork and its exec.
        crate::support::eventually("the disk was free", || self.run("umount mounted").is_ok());
        self.run(&format!("mount -o loop,{options} image mounted"))
            .unwrap();
    }

    fn run(&self, line: &str) -> Result<(), String> {
        let words: Vec<_> = line.split(' ').collect();
        let output = Command::new(words[0])
            .args(&words[1..])
            .current_dir(&self.folder)
            .output();
        let output = output.map_err(|error| format!("{}: {error}", words[0]))?;
        let complaint = || String::from_utf8_lossy(&output.stderr).trim().to_owned();
        output.status.success().then_some(()).ok_or_else(complaint)
    }
}

impl Drop for LoopDisk {
    fn drop(&mut self) {
        let _ = self.run("umount --lazy mounted");
    }
}
