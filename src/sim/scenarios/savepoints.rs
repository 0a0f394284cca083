//! A working copy that outlives crashes.

use super::pool::{Pool, count_many, make_many};
use crate::meta::Access;
use crate::meta::CheckpointKind::Cheapest;
use crate::sim::Rng;
use crate::sim::daemon::Process;

const FILES: usize = 1500;

/// Its working copy has a savepoint, and the journal one more file.
fn crashed_pool() -> Pool {
    let mut pool = Pool::new(3, "mds");
    pool.shape.tuning.verified_pages = 0;
    let (_process, daemon) = pool.mount();
    make_many(&daemon, 0..FILES);
    daemon.fs.syncer.save().unwrap();
    make_many(&daemon, FILES..FILES + 1);
    daemon.fs.syncer.sync().unwrap();
    pool.cut_power();
    pool
}

#[test]
fn a_mount_after_a_power_cut_reads_only_the_rows_that_the_journal_changes() {
    let pool = crashed_pool();
    let (_process, daemon) = pool.mount();
    assert_eq!(daemon.fs.meta.rebuilt_because, None);
    assert!(daemon.fs.meta.totals(|rows| rows.meter.get().rows_read) < 50);
    assert_eq!(count_many(&daemon, 0..2 * FILES), FILES + 1);
}

#[test]
fn a_power_cut_anywhere_in_a_savepoint_or_a_checkpoint_leaves_a_copy_to_go_on_from() {
    let original = crashed_pool();
    let mut interruptions = 0;
    for (fuse, seed) in (0..45).flat_map(|fuse| [(fuse, 0), (fuse, 1)]) {
        let pool = original.copy();
        pool.machine.lock().rng = Rng::with_seed(seed);
        let (process, daemon) = pool.mount();
        make_many(&daemon, FILES + 1..FILES + 300);
        daemon.fs.syncer.sync().unwrap();
        pool.machine.lock().set_fuse(Some(fuse));
        let _ = daemon.fs.syncer.save();
        // These pages change after the cut, in the log that the savepoint before has used.
        make_many(&daemon, 2 * FILES..2 * FILES + 20);
        daemon.fs.meta.drop_page_cache();
        let _ =
            if seed == 0 { daemon.fs.syncer.save() } else { daemon.fs.syncer.checkpoint(Cheapest) };
        interruptions += usize::from(!process.is_running());
        pool.cut_power();
        drop((process, daemon));

        let (_process, daemon) = pool.mount();
        daemon.fs.meta.read_all_pages().unwrap();
        let (meta, found) = (&daemon.fs.meta, count_many(&daemon, 0..2 * FILES));
        let outcome = (meta.rebuilt_because, meta.copy.health().failures, found);
        assert_eq!(outcome, (None, 0, FILES + 300), "fuse {fuse}, seed {seed}");
    }
    assert!(interruptions > 40, "{interruptions}");
}

#[test]
fn damage_that_a_mount_does_not_meet_is_found_when_it_is_read_and_misleads_nobody() {
    let original = crashed_pool();
    let mut found_late = 0;
    for page in (0..300).step_by(7) {
        let pool = original.copy();
        for (_, bytes) in pool.machine.lock().state_folder.iter_mut().filter(|it| it.0 == "meta.db")
        {
            let mut flipped = bytes.to_vec();
            flipped[page * 4096 + 4000] ^= 1;
            *bytes = flipped.into();
        }
        let (_process, daemon) = pool.mount();
        make_many(&daemon, FILES + 1..FILES + 2);
        assert_eq!(count_many(&daemon, 0..2 * FILES), FILES + 2);
        found_late += daemon.fs.meta.copy.health().failures;
    }
    assert!(found_late > 5, "{found_late}");
}

#[test]
fn a_mount_that_only_reads_catches_up_and_leaves_the_state_folder_as_it_is() {
    let pool = crashed_pool();
    let state = || itertools::sorted(pool.machine.lock().state_folder.clone()).collect::<Vec<_>>();
    let before = state();
    let process = Process::start(&pool.machine).unwrap();
    let daemon = process.mount(&pool.shape, Access::Read).unwrap();
    daemon.fs.meta.drop_page_cache();
    assert_eq!(
        (daemon.fs.meta.rebuilt_because, count_many(&daemon, 0..2 * FILES)),
        (None, FILES + 1)
    );
    drop((daemon, process));
    assert!(state() == before);
}
