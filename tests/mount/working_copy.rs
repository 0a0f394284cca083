//! The working copy: it outlives a kill, and bytes of it that go wrong mislead nobody.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::*;

const PAGE_BYTES: usize = 4096;

/// Changes the file in place, after a new mount has left the daemon little of it in memory.
fn damage_working_copy(pool: &Pool, damage: impl FnOnce(&mut Vec<u8>)) {
    pool.remount();
    let path = pool.working_copy();
    let sound = fs::read(&path).unwrap();
    let mut bytes = sound.clone();
    damage(&mut bytes);
    assert!(bytes != sound, "nothing was damaged");
    File::options().write(true).open(path).unwrap().write_all_at(&bytes, 0).unwrap();
}

/// Flips bits of one byte in each occurrence of `pattern`.
fn flip_in(bytes: &mut [u8], pattern: &[u8], byte: usize, bits: u8) {
    for at in 0..bytes.len() - pattern.len() {
        if bytes[at..].starts_with(pattern) {
            bytes[at + byte] ^= bits;
        }
    }
}

fn pool_of_letters() -> Pool {
    let mut pool = Pool::new(4);
    (0..1500).for_each(|index| pool.write(&format!("letters/to-{index:04}-b"), 10));
    pool
}

fn assert_lists_its_letters(pool: &Pool) {
    let name = |entry: std::io::Result<fs::DirEntry>| {
        format!("letters/{}", entry.unwrap().file_name().display())
    };
    let mut listed: Vec<_> = fs::read_dir(pool.path("letters")).unwrap().map(name).collect();
    listed.sort();
    assert!(listed == pool.names(), "the listing has changed");
}

#[test]
fn a_mount_after_a_kill_goes_on_from_the_working_copy() {
    let mut pool = pool_of_letters();
    pool.remount();
    for round in 0..3 {
        pool.delete(&format!("letters/to-000{round}-b"));
        pool.try_write_synced(&format!("letters/late-{round}"), 5000).unwrap();
        pool.end_daemon(rustix::process::Signal::KILL);
        let said = pool.mount();
        assert!(!said.contains("rebuilt"), "{said}");
        assert_lists_its_letters(&pool);
    }
    pool.assert_intact();
    assert_eq!(pool.status()["meta_failures"], 0);
}

#[test]
fn a_flipped_bit_in_a_name_neither_hides_the_file_nor_reaches_the_disks() {
    let mut pool = pool_of_letters();
    damage_working_copy(&pool, |bytes| flip_in(bytes, b"to-0700-b", 8, 1));
    let again = File::create_new(pool.path("letters/to-0700-b"));
    assert_eq!(errno(again), Some(libc::EEXIST));
    pool.try_write_synced("letters/to-0700-b", 20).unwrap();
    assert_lists_its_letters(&pool);
    pool.assert_survives_a_crash();
    assert_lists_its_letters(&pool);
}

#[test]
fn a_flipped_bit_in_an_extent_neither_reads_as_a_hole_nor_reaches_the_disks() {
    let pool = Pool::new(4);
    // Each island is an extent, and its end is a number of four bytes that no other row holds.
    let (island, start) = (noise(1, 0x1000), |index: u64| 0x100_0000 + index * 0x4000);
    let open = || File::options().read(true).write(true).open(pool.path("sparse"));
    let file = File::create_new(pool.path("sparse")).unwrap();
    (0..2000).for_each(|index| file.write_all_at(&island, start(index)).unwrap());
    drop(file);
    let (hit, mut found) = (start(900), vec![0; island.len()]);
    let end = (hit as u32 + 0x1000).to_be_bytes();
    damage_working_copy(&pool, |bytes| flip_in(bytes, &end, 2, 0x10));

    let file = open().unwrap();
    file.read_exact_at(&mut found, hit).unwrap();
    assert!(found == island, "the island is gone");
    file.write_all_at(b"new", hit + 50).unwrap();
    file.sync_all().unwrap();
    drop(file);

    pool.assert_survives_a_crash();
    let mut expected = vec![0; start(1999) as usize + island.len()];
    (0..2000).for_each(|it| expected[start(it) as usize..][..0x1000].copy_from_slice(&island));
    expected[hit as usize + 50..][..3].copy_from_slice(b"new");
    assert!(read_cold(&pool.path("sparse")).unwrap() == expected);
}

#[test]
fn pages_that_have_changed_places_mislead_nobody() {
    let mut pool = pool_of_letters();
    damage_working_copy(&pool, |bytes| {
        let has = |page: &[u8], name: &[u8]| page.windows(name.len()).any(|it| it == name);
        let is_leaf_with = |page: &[u8], name| page[0] == 10 && has(page, name);
        let mut pages: Vec<_> = bytes.chunks_mut(PAGE_BYTES).collect();
        let with = |name| (0..pages.len()).filter(|at| is_leaf_with(pages[*at], name)).collect();
        let (early, late): (Vec<_>, Vec<_>) = (with(b"to-0300-b"), with(b"to-1200-b"));
        for (one, other) in early.into_iter().zip(late) {
            let [one, other] = pages.get_disjoint_mut([one, other]).unwrap();
            one.swap_with_slice(other);
        }
    });
    pool.assert_intact();
    pool.try_write_synced("letters/to-0300-b", 20).unwrap();
    assert_lists_its_letters(&pool);
    pool.assert_survives_a_crash();
}

#[test]
fn pages_whose_last_write_was_lost_bring_nothing_old_back() {
    let mut pool = pool_of_letters();
    let path = pool.working_copy();
    pool.unmount();
    let old = fs::read(path).unwrap();
    pool.mount();
    pool.delete("letters/to-0200-b");
    pool.write("letters/to-0700-b", 20);
    pool.write("letters/to-0900-c", 30);
    damage_working_copy(&pool, |bytes| {
        let len = old.len().min(bytes.len());
        bytes[PAGE_BYTES..len].copy_from_slice(&old[PAGE_BYTES..len]);
    });
    assert_eq!(errno(fs::metadata(pool.path("letters/to-0200-b"))), Some(libc::ENOENT));
    pool.assert_intact();
    pool.try_write_synced("letters/to-0900-c", 40).unwrap();
    assert_lists_its_letters(&pool);
    pool.assert_survives_a_crash();
}
