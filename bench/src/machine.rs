//! What Linux tells of a process's memory and time, and of a folder's size.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use crate::Result;

/// The most memory that the process ever had resident, mapped files included.
pub fn peak_memory_mib(process: u32) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib = line.and_then(|line| line.split_whitespace().next());
    Ok(kib.ok_or("the process has ended")?.parse::<f64>()? / 1024.0)
}

/// Waits, for a minute at most, until this process's background threads have nothing to do.
pub fn wait_until_idle() -> Result {
    for _ in 0..200 {
        let before = processor_ticks()?;
        std::thread::sleep(Duration::from_millis(300));
        if processor_ticks()? - before <= 1 {
            break;
        }
    }
    Ok(())
}

fn processor_ticks() -> Result<u64> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let user_and_system = after_name.split_whitespace().skip(11).take(2);
    Ok(user_and_system
        .map(str::parse::<u64>)
        .sum::<std::result::Result<_, _>>()?)
}

/// Writes out what earlier work left in the page cache, which would slow the next one's syncs.
pub fn sync_disks() -> Result {
    Command::new("sync").status()?;
    Ok(())
}

/// The blocks in use: a hole in a file counts for nothing, and preallocated space in full.
pub fn disk_mib(path: &Path) -> Result<f64> {
    if path.is_dir() {
        return fs::read_dir(path)?
            .map(|entry| disk_mib(&entry?.path()))
            .sum();
    }
    Ok(path.metadata()?.blocks() as f64 / 2048.0)
}
