//! Copying a folder, which the standard library lacks. Tests include this file, so it uses
//! nothing else of this crate.

use std::fs::{self, File};
use std::io;
use std::path::Path;

/// Copies contents but not permissions, as the source may be read-only.
pub(crate) fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy_folder(&from, &to)?;
        } else {
            io::copy(&mut File::open(from)?, &mut File::create(to)?)?;
        }
    }
    Ok(())
}
