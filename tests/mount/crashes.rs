//! Stops of every kind, and a working copy that cannot be trusted.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn the_same_command_clears_a_dead_mount() {
    let mut pool = Pool::new(4);
    pool.fill("tree");
    pool.run("sync mnt");
    pool.end_daemon(Signal::KILL);
    pool.refuses("status mnt", 1, &["has gone", "flexfs unmount"]);
    assert!(pool.mount().contains("cleared the dead mount"));
    pool.assert_intact();
    pool.end_daemon(Signal::KILL);
    pool.unmount();
    assert!(!pool.is_mounted());
}

#[test]
fn signals_and_a_plain_umount_lose_nothing_though_files_are_open() {
    let mut pool = Pool::new(4);
    for signal in [Signal::TERM, Signal::INT] {
        pool.write(&format!("{signal:?}"), 3 * MIB);
        let open = File::create(pool.path("open")).unwrap();
        pool.end_daemon(signal);
        assert!(!pool.is_mounted());
        drop(open);
        assert!(!pool.mount().contains("rebuilt"));
        pool.assert_intact();
    }
    pool.write("umount", 20 * MIB);
    pool.shell("fusermount3 -u mnt");
    assert!(!pool.mount().contains("rebuilt"));
    pool.assert_intact();
}

#[test]
fn a_signal_stops_the_daemon_amid_fsyncs_and_other_commits() {
    let pool = Pool::with(3, "-o dirsync");
    for round in 0..150 {
        let mut callers = Vec::new();
        for number in 0..4 {
            // Calls through an open folder fail after the unmount, and do not reach the one below.
            let top = File::open(pool.path(".")).unwrap();
            let file = File::create(pool.path(&number.to_string())).unwrap();
            let link = move |at| rustix::fs::symlinkat("x", &top, format!("{round}-{number}-{at}"));
            callers.push(std::thread::spawn(move || _ = (0..).try_for_each(link)));
            callers.push(std::thread::spawn(move || while file.sync_all().is_ok() {}));
        }
        wait_until("all are at work", || pool.path(&format!("{round}-3-2")).is_symlink());
        let daemon = pool.pid();
        signal(daemon, Signal::TERM);
        // A daemon that is stuck would hold up the clean-up too, which closes the callers' files.
        let ended = std::panic::catch_unwind(|| wait_for_exit(daemon));
        ended.inspect_err(|_| signal(daemon, Signal::KILL)).expect("the daemon ends");
        callers.into_iter().for_each(|caller| caller.join().unwrap());
        assert!(!pool.mount().contains("rebuilt"));
    }
}

#[test]
fn pages_that_were_changed_through_mmap_survive_a_stop() {
    let (pool, bytes) = (Pool::new(3), noise(1, 20 * MIB));
    let file = File::create_new(pool.path("mapped")).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(&file);
    // SAFETY: the mapping is as long as the bytes, and is not used after it is unmapped.
    unsafe {
        let pages = libc::mmap(
            std::ptr::null_mut(),
            bytes.len(),
            libc::PROT_WRITE,
            libc::MAP_SHARED,
            descriptor,
            0,
        );
        assert_ne!(pages, libc::MAP_FAILED);
        std::ptr::copy_nonoverlapping(bytes.as_ptr(), pages.cast(), bytes.len());
        pool.end_daemon(Signal::TERM);
        libc::munmap(pages, bytes.len());
    }
    drop(file);
    pool.mount();
    assert!(fs::read(pool.path("mapped")).unwrap() == bytes);
}

#[test]
fn a_daemon_that_stops_leaves_a_later_mount_at_its_path_alone() {
    let mut pool = Pool::new(2);
    let (open, old) = (File::create(pool.path("open")).unwrap(), pool.pid());
    pool.shell("fusermount3 -uz mnt");
    pool.disks = "d3..d4".into();
    pool.mount();
    signal(old, Signal::TERM);
    wait_for_exit(old);
    assert_eq!(pool.status()["state"], "healthy");
    drop(open);
}

#[test]
fn a_removal_whose_commit_fails_leaves_no_stale_name() {
    let pool = Pool::with(4, "-o dirsync");
    wait_until("a commit has failed", || {
        pool.wait_for_state("healthy");
        fs::write(pool.path("name"), "old").unwrap();
        pool.unplug(&[1, 2, 3]);
        let removed = errno(fs::remove_file(pool.path("name")));
        pool.plug_in(&[1, 2, 3]);
        removed == Some(libc::EIO)
    });
    wait_until("the name is gone", || !pool.path("name").exists());
}

#[test]
fn fsyncs_that_share_a_commit_each_keep_their_own_bytes() {
    let pool = Pool::new(4);
    let content = |writer: u64| noise(writer, 30_000);
    std::thread::scope(|scope| {
        for writer in 0..40 {
            let mut file = File::create(pool.path(&writer.to_string())).unwrap();
            scope.spawn(move || {
                for piece in content(writer).chunks(1000) {
                    file.write_all(piece).and_then(|()| file.sync_all()).unwrap();
                }
            });
        }
    });
    pool.end_daemon(Signal::KILL);
    pool.mount();
    for writer in 0..40 {
        assert!(fs::read(pool.path(&writer.to_string())).unwrap() == content(writer));
    }
}

/// Appends to a log and replaces a file by renaming, until the daemon dies. Counts the steps that
/// were acknowledged as durable.
fn write_until_killed(folder: &Path, seed: u64, acknowledged: &std::sync::atomic::AtomicUsize) {
    let work = || -> std::io::Result<()> {
        fs::create_dir(folder)?;
        let mut log = File::create(folder.join("log"))?;
        for step in 0.. {
            log.write_all(&record(seed, step))?;
            fs::write(
                folder.join("draft"),
                [&step.to_le_bytes()[..], &record(!seed, step)].concat(),
            )?;
            fs::rename(folder.join("draft"), folder.join("current"))?;
            if step % 3 == 0 {
                log.sync_all()?;
                acknowledged.store(step + 1, std::sync::atomic::Ordering::SeqCst);
            }
        }
        Ok(())
    };
    work().expect_err("only the daemon's death ends it");
}

fn record(seed: u64, step: usize) -> Vec<u8> {
    noise(seed ^ step as u64, [100, 4096, 70_000, 1_500_000, 9][step % 5])
}

fn assert_nothing_synced_is_lost(folder: &Path, seed: u64, acknowledged: usize) {
    let log = fs::read(folder.join("log")).unwrap();
    let (mut rest, mut steps) = (&log[..], 0);
    while !rest.is_empty() {
        let expected = record(seed, steps);
        let len = expected.len().min(rest.len());
        assert!(
            rest[..len] == expected[..len],
            "record {steps} holds bytes that were never written"
        );
        steps += usize::from(len == expected.len());
        rest = &rest[len..];
    }
    assert!(steps >= acknowledged, "{steps} of {acknowledged} records are left");
    let current = fs::read(folder.join("current")).unwrap();
    let step = usize::from_le_bytes(*current.first_chunk().expect("a renamed file is whole"));
    assert!(step + 1 >= acknowledged && current[8..] == record(!seed, step));
}

#[test]
fn kill_9_under_load_loses_nothing_that_was_synced() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    let mut pool = Pool::new(12);
    pool.fill("bystanders");
    pool.run("sync mnt");
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..scale(8, 100) as u64 {
        let counts = [const { AtomicUsize::new(0) }; 3];
        let writer = |index: usize| {
            (pool.path(&format!("{round}-{index}")), (round << 40) + ((index as u64) << 32))
        };
        std::thread::scope(|scope| {
            for (index, count) in counts.iter().enumerate() {
                let (folder, seed) = writer(index);
                scope.spawn(move || write_until_killed(&folder, seed, count));
            }
            wait_until("all have synced", || counts.iter().all(|count| count.load(SeqCst) > 0));
            if round % 2 == 1 {
                pool.run("compact mnt --background");
            }
            std::thread::sleep(std::time::Duration::from_millis(rng.u64(..400)));
            pool.end_daemon(Signal::KILL);
        });
        pool.mount();
        for (index, count) in counts.iter().enumerate() {
            let (folder, seed) = writer(index);
            assert_nothing_synced_is_lost(&folder, seed, count.load(SeqCst));
            fs::remove_dir_all(folder).unwrap();
        }
    }
    pool.assert_intact();
    pool.unmount();
    pool.run("check --disks d1..d12");
}

#[test]
fn a_half_written_record_is_not_believed_and_a_damaged_synced_one_is_not_passed_over() {
    let mut pool = Pool::new(4);
    pool.write("synced", 5000);
    pool.run("sync mnt");
    pool.end_daemon(Signal::KILL);
    let journals = |pool: &Pool| -> Vec<PathBuf> {
        (1..=4).flat_map(|disk| files_under(&pool.disk(disk).join("flexfs/journal"))).collect()
    };
    for journal in journals(&pool) {
        // The first half of a record, where the next would have gone.
        let bytes = fs::read(&journal).unwrap();
        let end = bytes.iter().rposition(|byte| *byte != 0).unwrap().next_multiple_of(4096);
        File::options()
            .write(true)
            .open(journal)
            .unwrap()
            .write_all_at(&bytes[..2048], end as u64)
            .unwrap();
    }
    pool.mount();
    pool.assert_intact();

    pool.unmount();
    pool.forget_state();
    journals(&pool).iter().for_each(|journal| flip_byte(journal, 100));
    pool.refuses(&pool.mount_command(), 1, &["journal is damaged", "--salvage"]);
}

#[test]
fn a_working_copy_that_is_deleted_cut_or_noise_is_rebuilt() {
    let mut pool = Pool::new(4);
    pool.fill("tree");
    let copy = pool.working_copy();
    let ruins: [&dyn Fn(); 4] = [
        &|| fs::remove_file(&copy).unwrap(),
        &|| File::options().write(true).open(&copy).unwrap().set_len(5000).unwrap(),
        &|| fs::write(&copy, noise(1, 80_000)).unwrap(),
        &|| flip_byte(&copy, 9000),
    ];
    for ruin in ruins {
        pool.unmount();
        ruin();
        assert!(pool.mount().contains("rebuilt the working copy"));
        pool.assert_intact();
    }
}

#[test]
fn a_long_reader_of_the_working_copy_troubles_nobody() {
    let mut pool = Pool::new(4);
    let reader = rusqlite::Connection::open(pool.working_copy()).unwrap();
    reader.execute_batch("BEGIN").unwrap();
    let inodes =
        || reader.query_row("SELECT count(*) FROM inodes", [], |row| row.get::<_, i64>(0)).unwrap();
    assert_eq!(inodes(), 1);
    for round in 0..3 {
        pool.fill(&format!("round{round}"));
        pool.run("compact mnt");
    }
    pool.remount();
    pool.assert_intact();
    assert_eq!(inodes(), 1);
}

#[test]
fn disks_that_were_rolled_back_are_refused_until_that_is_accepted() {
    let mut pool = Pool::new(3);
    pool.write("old", 1000);
    pool.unmount();
    pool.shell("mkdir backup && cp -a d? backup/");
    pool.mount();
    fs::write(pool.path("new"), "later").unwrap();
    pool.unmount();
    pool.shell("rm -r d? && mv backup/* .");
    pool.refuses(&pool.mount_command(), 1, &["older than the working copy", "--accept-rollback"]);
    pool.set_options("--accept-rollback");
    pool.mount();
    pool.assert_intact();
    assert!(!pool.path("new").exists());
}

#[test]
fn salvage_and_read_only_write_nothing_and_recover_goes_on_from_what_is_left() {
    let mut pool = Pool::new(4);
    pool.fill("tree");
    pool.unmount();
    pool.unplug(&[1, 2]);
    let disks = |pool: &Pool| [3, 4].map(|disk| describe_tree(&pool.disk(disk)));
    let before = disks(&pool);
    // Half of the disks are no majority, so even a plain mount writes nothing.
    for options in ["--salvage", "--read-only", ""] {
        pool.set_options(options);
        pool.mount();
        pool.assert_intact();
        assert_eq!(pool.status()["state"], "read-only");
        assert_eq!(errno(fs::write(pool.path("new"), "")), Some(libc::EROFS));
        pool.unmount();
    }
    pool.refuses("check --disks d1..d4", 1, &["missing disk"]);
    pool.refuses("recover --disks d1..d4", 1, &["d1 is shut out", "nothing was changed", "--yes"]);
    assert_eq!(disks(&pool), before);

    pool.run("recover --disks d1..d4 --yes");
    pool.plug_in(&[1]);
    assert!(pool.mount().contains("left out"));
    pool.write("new", MIB);
    pool.refuses("disk add mnt d1", 1, &["delete its `flexfs` folder"]);
    pool.destroy(&[1]);
    pool.run("disk add mnt d1");
    pool.run("disk add mnt d2");
    pool.run("repair mnt");
    pool.wait_until_settled();
    pool.assert_survives(&[3, 4]);
}

#[test]
fn salvage_gives_the_names_and_never_wrong_bytes_when_too_much_is_gone() {
    let mut pool = Pool::new(12);
    pool.write("big", 10 * MIB);
    pool.run("compact mnt");
    pool.unmount();
    pool.destroy(&[1, 2, 3, 4, 5, 6]);
    pool.set_options("--salvage");
    pool.mount();
    assert_eq!(pool.status()["state"], "failed");
    let (file, expected, mut readable) =
        (File::open(pool.path("big")).unwrap(), pool.expected("big"), 0);
    for (index, expected) in expected.chunks(4096).enumerate() {
        let mut block = [0; 4096];
        match file.read_exact_at(&mut block, index as u64 * 4096) {
            Ok(()) => {
                readable += usize::from(block == expected || panic!("block {index} is wrong"))
            }
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO)),
        }
    }
    assert!((500..2000).contains(&readable), "{readable}");
}

#[test]
fn a_root_whose_checkpoint_is_gone_gives_way_to_the_one_before() {
    let mut pool = Pool::new(5);
    (0..5000).for_each(|index| pool.write(&format!("names/{index:0250}"), 0));
    // The present checkpoint has no shard on this disk, so its absence calls for no new one.
    pool.run("disk add mnt d6");
    pool.disks = "d1..d6".into();
    pool.wait_until_idle();
    // Through the links, the copy gets the records up to the checkpoint too.
    pool.shell(
        "mkdir cut && cp -a d[1-6] cut/
         for disk in d[1-6]; do ln -f $disk/flexfs/journal/* cut/$disk/flexfs/journal/; done",
    );
    let shards: Vec<_> = (1..=6).flat_map(|disk| pool.shards(disk)).collect();
    pool.run("compact mnt");
    pool.unmount();
    assert!(pool.shards(6).iter().any(|it| !shards.contains(it)), "no checkpoint was taken");

    // The power fails when the new checkpoint is durable, and its root is on the last disk only.
    pool.shell(
        "for disk in d[1-6]; do cp -an $disk/flexfs/shards $disk/flexfs/journal cut/$disk/flexfs/; done
         cp -a d6/flexfs/root.? cut/d6/flexfs/ && rm -r d[1-6] state && mv cut/d[1-5] .",
    );
    // By their names, since the mount may take a checkpoint of its own.
    let its_shards = (1..=5).flat_map(|disk| pool.shards(disk)).filter(|it| !shards.contains(it));
    let its_shards: Vec<_> = its_shards.collect();
    assert!(its_shards.len() >= 5, "{its_shards:?}");
    pool.mount();
    wait_until("its shards are swept", || its_shards.iter().all(|shard| !shard.exists()));
    pool.try_write_synced("later", 5000).unwrap();
    pool.end_daemon(Signal::KILL);

    pool.shell("mv cut/d6 .");
    pool.mount();
    pool.assert_intact();
    pool.wait_until_settled();
    pool.assert_survives(&[1]);
}
