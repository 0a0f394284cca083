//! What reads ask of the disks under each policy.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use crate::harness::*;

#[test]
fn every_policy_reads_every_family_whole_and_degraded() {
    for code in ["mds", "lrc", "pmds", "msr"] {
        let mut pool = Pool::with(12, &format!("--code {code}"));
        pool.fill("tree");
        pool.write("stream", 30 * MIB);
        for lost in [&[][..], &[1, 2, 7]] {
            pool.unmount();
            pool.unplug(lost);
            pool.mount();
            for policy in ["direct", "hedged", "eager"] {
                pool.set_options(&format!("--read-only --read-policy {policy}"));
                pool.remount();
                pool.assert_intact();
            }
        }
    }
}

#[test]
fn a_stream_reads_each_stripe_once_with_or_without_all_disks() {
    let mut pool = Pool::with(12, "--read-policy direct --repair-after never");
    pool.write("stream", 100 * MIB);
    pool.run("compact mnt");
    for lost in [&[][..], &[1, 2, 3, 4]] {
        pool.unmount();
        pool.unplug(lost);
        pool.mount();
        pool.wait_for_state(if lost.is_empty() { "healthy" } else { "degraded" });
        pool.assert_intact();
        let read = pool.total("read_bytes") as usize;
        assert!((100 * MIB..115 * MIB).contains(&read), "{read}");
    }
}

#[test]
fn many_streams_do_not_push_each_other_out_of_the_cache() {
    let mut pool = Pool::with(12, "--read-policy direct --cache 32M");
    (0..8).for_each(|index| pool.write(&index.to_string(), 24 * MIB));
    for streams in [4, 8] {
        pool.remount();
        let before = pool.total("read_bytes");
        let open = |index: usize| {
            let name = index.to_string();
            let file =
                File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.path(&name));
            (file.unwrap(), pool.expected(&name))
        };
        let (files, mut block) = ((0..streams).map(open).collect::<Vec<_>>(), vec![0; MIB / 2]);
        for at in (0..24 * MIB).step_by(block.len()) {
            for (file, expected) in &files {
                file.read_exact_at(&mut block, at as u64).unwrap();
                assert!(expected[at..].starts_with(&block));
            }
        }
        let ratio = (pool.total("read_bytes") - before) as f64 / (streams * 24 * MIB) as f64;
        println!("{streams} streams read {ratio:.2} times their bytes");
        assert!(ratio < 1.4);
    }
}

#[test]
fn stripes_of_which_a_stream_needs_only_a_part_do_not_clog_the_cache() {
    let mut pool = Pool::with(12, "--read-policy direct --cache 16M");
    pool.write("file", 48 * MIB);
    let (file, expected) =
        (File::options().write(true).open(pool.path("file")).unwrap(), pool.expected("file"));
    for at in (0..48 * MIB).step_by(MIB) {
        file.write_all_at(&expected[at..at + 4096], at as u64).unwrap();
    }
    drop(file);
    pool.remount();
    let file =
        File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.path("file")).unwrap();
    let (before, mut block) = (pool.total("read_bytes"), vec![0; MIB / 2]);
    for at in (0..32 * MIB).step_by(block.len()) {
        file.read_exact_at(&mut block, at as u64).unwrap();
        assert!(expected[at..].starts_with(&block));
    }
    wait_until("it has read ahead", || pool.total("read_bytes") > before + 34 * MIB as u64);
}

#[test]
fn a_cold_small_read_asks_for_two_sectors_at_most() {
    let mut pool = Pool::with(12, "--read-policy direct");
    pool.write("file", 50 * MIB);
    pool.run("compact mnt");
    pool.remount();
    let file =
        File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.path("file")).unwrap();
    let (before, expected, mut rng) =
        (pool.total("read_bytes"), pool.expected("file"), fastrand::Rng::with_seed(1));
    for at in (0..1000).map(|_| rng.usize(..50 * MIB / 4096) * 4096) {
        let mut block = [0; 4096];
        file.read_exact_at(&mut block, at as u64).unwrap();
        assert!(block == expected[at..at + 4096]);
    }
    let read = (pool.total("read_bytes") - before) as usize;
    assert!(read <= 1000 * 9 * KIB, "{read}");
}
