//! Making, reading, comparing and damaging files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Reads a file after dropping it from the kernel's cache.
pub fn read_cold(path: &Path) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    file.read_to_end(&mut bytes).map(|_| bytes)
}

pub fn flip_byte(path: &Path, offset: usize) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset as u64).unwrap();
    file.write_all_at(&[!byte[0]], offset as u64).unwrap();
    file.sync_all().unwrap();
}

fn entries_under(folder: &Path) -> Vec<PathBuf> {
    let mut entries = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        entries.push(entry.path());
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            entries.extend(entries_under(&entry.path()));
        }
    }
    entries
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut files = entries_under(folder);
    files.retain(|path| fs::symlink_metadata(path).is_ok_and(|it| !it.is_dir()));
    files.sort();
    files
}

/// Every name under a folder, with its attributes and a hash of its bytes. Access times are left out.
pub fn describe_tree(top: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |path: PathBuf| {
        let it = fs::symlink_metadata(&path).unwrap();
        let bytes =
            it.is_file().then(|| twox_hash::XxHash3_64::oneshot(&read_cold(&path).unwrap()));
        let mut names = [0; 4096];
        let len = rustix::fs::llistxattr(&path, &mut names).unwrap();
        let xattr = |name: &[u8]| {
            let mut value = [0; 4096];
            let len = rustix::fs::lgetxattr(&path, name, &mut value).unwrap();
            (name.to_vec(), value[..len].to_vec())
        };
        let xattrs: BTreeMap<_, _> =
            names[..len].split(|byte| *byte == 0).filter(|it| !it.is_empty()).map(xattr).collect();
        let times = (it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec());
        let facts = (it.mode(), it.uid(), it.gid(), it.nlink(), it.len(), it.rdev(), times);
        let text = format!("{facts:?} {bytes:?} {:?} {xattrs:?}", fs::read_link(&path).ok());
        (path.strip_prefix(top).unwrap().to_owned(), text)
    };
    entries_under(top).into_iter().map(describe).collect()
}

/// Lines that shrink to about a fifth.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let line = |number| format!("line {number} of text {seed} says much the same as the others\n");
    (0..).flat_map(|number: u64| line(number).into_bytes()).take(len).collect()
}
