//! Files that were written in many short pieces.

use super::pool::{Pool, status, store, work, write};
use crate::format::{Extent, View};
use crate::fs::Handle;
use crate::jobs::JobName;
use crate::sim::Rng;
use crate::sim::daemon::Daemon;

const BLOCKS: usize = 200;
const BLOCK_BYTES: usize = 5000;
const BYTES: u64 = (BLOCKS * BLOCK_BYTES) as u64;

/// Writes these blocks in any order, each filled with its number.
fn write_blocks(daemon: &Daemon, file: &Handle, blocks: impl Iterator<Item = usize>) {
    let mut blocks = Vec::from_iter(blocks);
    Rng::with_seed(1).shuffle(&mut blocks);
    for block in blocks {
        let at = (block * BLOCK_BYTES) as u64;
        daemon.fs.write(file, at, &[block as u8; BLOCK_BYTES], false).unwrap();
    }
    daemon.fs.store.appender.close_spans().unwrap();
    daemon.fs.syncer.sync().unwrap();
}

fn torrent(daemon: &Daemon) -> Handle {
    let file = write(daemon, "torrent", 1);
    write_blocks(daemon, &file, 0..BLOCKS);
    file
}

fn extents(daemon: &Daemon, view: View) -> usize {
    let all = daemon.fs.meta.with(|rows| rows.page::<Extent>(None, usize::MAX)).unwrap();
    all.iter().filter(|(life, _)| life.is_seen_in(view)).count()
}

fn has_its_blocks(daemon: &Daemon, file: &Handle) -> bool {
    let bytes = daemon.fs.read(file, 0, 2 * BYTES as usize).unwrap();
    bytes.iter().copied().eq((0..BYTES as usize).map(|at| (at / BLOCK_BYTES) as u8))
}

#[test]
fn a_scattered_file_becomes_one_piece_unasked_but_only_once_the_pool_is_idle() {
    let pool = Pool::new(3, "mds");
    let (process, daemon) = pool.mount();
    let file = torrent(&daemon);
    drop((process, daemon));

    let (_process, daemon) = pool.mount();
    for _ in 0..5 {
        assert!(has_its_blocks(&daemon, &file));
        daemon.run_timers(12);
    }
    assert!(extents(&daemon, View::LIVE) > BLOCKS * 9 / 10);
    daemon.run_timers(60);
    assert_eq!((extents(&daemon, View::LIVE), status(&daemon).space.reclaimable_bytes), (1, 0));
    assert!(has_its_blocks(&daemon, &file) && !daemon.pool.jobs.step());
}

#[test]
fn compaction_defragments_a_file_with_its_clone_and_its_snapshot_and_they_still_share_it() {
    let pool = Pool::new(3, "mds");
    let (_process, daemon) = pool.mount();
    let (fs, file, clone) = (&daemon.fs, torrent(&daemon), write(&daemon, "clone", 1));
    fs.clone_range(file.node, 0, clone.node, 0, BYTES).unwrap();
    fs.create_snapshot(b"s").unwrap();
    fs.write(&file, 0, &[0; 10], false).unwrap();
    work(&daemon, JobName::Compact);
    assert!(extents(&daemon, View::LIVE) < 6 && extents(&daemon, View(0)) < 6);
    assert_eq!(fs.store.catalog.payload_bytes(), BYTES + 10);
    assert!(has_its_blocks(&daemon, &file) && has_its_blocks(&daemon, &clone));
}

#[test]
fn a_file_stays_in_pieces_if_joining_them_would_tear_up_a_snapshot() {
    let pool = Pool::new(3, "mds");
    let (_process, daemon) = pool.mount();
    let file = store(&daemon, "file", BYTES as usize);
    daemon.fs.create_snapshot(b"s").unwrap();
    write_blocks(&daemon, &file, (0..BLOCKS).step_by(2));
    work(&daemon, JobName::Compact);
    assert_eq!((extents(&daemon, View(0)), extents(&daemon, View::LIVE)), (1, BLOCKS));

    daemon.fs.delete_snapshot(b"s").unwrap();
    work(&daemon, JobName::Compact);
    assert_eq!(extents(&daemon, View::LIVE), 1);
}
