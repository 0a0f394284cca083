//! Space that comes back, and disks that are left in peace.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::harness::*;

fn bytes_on_disks(pool: &Pool, disks: usize) -> usize {
    let files = (1..=disks).flat_map(|disk| files_under(&pool.disk(disk)));
    files.filter_map(|file| fs::metadata(file).ok()).map(|it| it.blocks() as usize * 512).sum()
}

#[test]
fn small_files_cost_little_more_than_their_bytes() {
    let (mut pool, count) = (Pool::new(12), scale(20_000, 100_000));
    pool.wait_for_reserves(12);
    pool.run("compact mnt");
    let empty = bytes_on_disks(&pool, 12);
    (0..count).for_each(|index| pool.write(&format!("{}/{index}", index / 1000), KIB));
    pool.run("compact mnt");
    // At the full count, what an empty pool takes is counted too.
    let ratio = || (bytes_on_disks(&pool, 12) - scale(empty, 0)) as f64 / (count * KIB) as f64;
    wait_until("the old shards are deleted", || ratio() < 3.0);
    let shards: usize = (1..=12).map(|disk| pool.shards(disk).len()).sum();
    println!("they take {:.2} times their bytes, in {shards} shards", ratio());
    assert!(shards < 300, "{shards}");
    pool.remount();
    pool.assert_intact();
}

#[test]
fn compaction_makes_a_fragmented_file_one_extent() {
    let mut pool = Pool::new(4);
    pool.write("file", 8 * MIB);
    let (file, bytes) =
        (File::options().write(true).open(pool.path("file")).unwrap(), pool.expected("file"));
    let mut rng = fastrand::Rng::with_seed(1);
    for at in (0..1500).map(|_| rng.usize(..2048) * 4096) {
        file.write_all_at(&bytes[at..at + 4096], at as u64).unwrap();
    }
    drop(file);
    pool.run("compact mnt");
    let copy = pool.working_copy();
    pool.unmount();
    let count = |row: &rusqlite::Row| row.get::<_, i64>(0);
    assert_eq!(
        rusqlite::Connection::open(copy).unwrap().query_row(
            "SELECT count(*) FROM extents",
            [],
            count
        ),
        Ok(1)
    );
    pool.mount();
    pool.assert_intact();
}

#[test]
fn random_overwrites_stay_under_twice_the_space_with_no_command() {
    // Beside a smaller file, the fixed costs would count: the journal's copies, the backlog, and
    // the dead bytes for which no writer is held back.
    let (pool, len, block) = (Pool::new(12), 1024 * MIB, 64 * KIB);
    let (file, mut rng) =
        (File::create_new(pool.path("file")).unwrap(), fastrand::Rng::with_seed(1));
    let (mut seeds, mut peak) = (vec![0; len / block], 0);
    for step in 0..(len / block) * scale(4, 21) {
        let index = if step < seeds.len() { step } else { rng.usize(..seeds.len()) };
        seeds[index] = step as u64;
        file.write_all_at(&noise(step as u64, block), (index * block) as u64).unwrap();
        if step % 256 == 0 {
            peak = peak.max(bytes_on_disks(&pool, 12));
        }
    }
    let needed = len as f64 * 1.5;
    println!("at its peak it took {:.2} times what the code needs", peak as f64 / needed);
    assert!((peak as f64) < 2.0 * needed);
    drop(file);
    pool.remount();
    let found = read_cold(&pool.path("file")).unwrap();
    assert!(found.chunks(block).zip(seeds).all(|(found, seed)| found == noise(seed, block)));
}

#[test]
fn deleted_files_and_stray_shards_go_unasked_and_then_the_disks_are_left_alone() {
    let mut pool = Pool::new(4);
    pool.write("kept", MIB);
    pool.remount();
    let stray = pool.shards(1)[0].with_file_name("00000001000fffff.0");
    pool.unmount();
    fs::write(&stray, noise(1, 8192)).unwrap();
    pool.mount();
    pool.write("gone", 64 * MIB);
    pool.run("sync mnt");
    pool.delete("gone");
    wait_until("the space is back", || bytes_on_disks(&pool, 4) < 16 * MIB && !stray.exists());
    pool.wait_until_idle();
    pool.assert_intact();
}
