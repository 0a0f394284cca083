//! Puts a mark in all that a pool stores, and looks for it.

use std::fs;

use super::{MIB, Pool, files_under};

pub const MARK: &str = "Zq7-secret-mark";

/// Leaves marks in segments, in a checkpoint, in the journal and in memory.
pub fn write_marks(pool: &mut Pool) {
    let folder = pool.path(&format!("{MARK}-folder"));
    let write = |pool: &mut Pool, round: usize| {
        let name = |kind: &str| folder.join(format!("{MARK}-{kind}-{round}"));
        fs::write(name("large"), MARK.repeat(3 * MIB / MARK.len())).unwrap();
        fs::write(name("small"), MARK).unwrap();
        std::os::unix::fs::symlink(MARK, name("link")).unwrap();
        let (key, flags) = (format!("user.{MARK}"), rustix::fs::XattrFlags::CREATE);
        rustix::fs::setxattr(name("small"), key, MARK.as_bytes(), flags).unwrap();
        (0..200).for_each(|index| pool.write(&format!("{MARK}-{round}/{MARK}-{index}"), 100));
        pool.run(&format!("snapshot create mnt {MARK}-{round}"));
    };
    fs::create_dir(&folder).unwrap();
    write(pool, 0);
    pool.shell(&format!(
        "$FLEXFS folder set mnt/{MARK}-folder quota=1G
         $FLEXFS snapshot rollback mnt {MARK}-0 mnt/{MARK}-folder --yes
         $FLEXFS send mnt {MARK}-0 --path {MARK}-folder | $FLEXFS receive mnt/{MARK}-copy --as {MARK}-got
         ! $FLEXFS replicate mnt {MARK}-nowhere:folder --via false --path {MARK}-folder
         $FLEXFS scrub mnt"
    ));
    pool.remount();
    write(pool, 1);
    fs::write(folder.join("unsynced"), MARK).unwrap();
}

pub fn holds(bytes: &[u8], text: &str) -> bool {
    let first = text.as_bytes()[0];
    bytes
        .iter()
        .enumerate()
        .any(|(at, it)| *it == first && bytes[at..].starts_with(text.as_bytes()))
}

/// The files at or under these paths that have one in their name or bytes, a line for each.
pub fn files_with_marks(pool: &Pool, paths: &[&str]) -> String {
    let paths = paths.iter().map(|it| pool.home.join(it));
    let files = paths.flat_map(|it| if it.is_file() { vec![it] } else { files_under(&it) });
    let lines = files.map(|file| (format!("{}\n", file.display()), fs::read(file).unwrap()));
    lines.filter(|(line, bytes)| line.contains(MARK) || holds(bytes, MARK)).map(|it| it.0).collect()
}
