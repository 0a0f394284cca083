//! The main job: files go in, disks are lost, and the files come out.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::harness::*;

/// The disks are deleted between two mounts, and what they held must be decoded.
fn survives(disks: usize, code: &str, lost: &[usize]) {
    let mut pool = Pool::with(disks, &format!("--code {code} --repair-after never"));
    pool.fill("tree");
    assert_eq!(pool.status()["can_lose"], lost.len());
    let tree = describe_tree(&pool.path(""));
    pool.unmount();
    pool.destroy(lost);
    pool.forget_state();
    assert!(pool.mount().contains("disks are missing"));
    assert_eq!(describe_tree(&pool.path("")), tree);
    pool.assert_intact();
    let status = pool.status();
    // Two disks mirror each other, and the one that is left may hold the data as it is.
    assert!(disks <= 4 || status["decoded"].as_u64() > Some(0));
    assert_eq!((&status["can_lose"], status["state"] == "healthy"), (&0.into(), false));
}

#[test]
fn twelve_disks_survive_the_losses_of_each_family() {
    survives(12, "mds", &[2, 5, 7, 11]);
    survives(12, "pmds", &[1, 2, 3, 12]);
    survives(12, "lrc", &[4, 5, 6]);
    survives(12, "msr", &[3, 6, 9, 12]);
}

#[test]
fn the_papers_own_constructions_mount_too() {
    survives(5, "pmds-gabidulin:k=4/3,s=2", &[1, 4]);
    survives(4, "msr-diagonal:k=3/2", &[2, 3]);
}

#[test]
fn pools_of_other_sizes_survive_what_they_promise() {
    survives(2, "mds", &[1]);
    survives(3, "mds", &[3]);
    survives(4, "mds", &[1, 3]);
    survives(7, "mds", &[2, 7]);
    survives(20, "mds", &[1, 8, 13, 20]);
}

#[test]
fn pmds_bears_two_damaged_sectors_in_every_segment_on_top_of_four_lost_disks() {
    let mut pool = Pool::with(12, "--code pmds --repair-after never");
    pool.fill("tree");
    pool.unmount();
    pool.destroy(&[2, 5, 7, 11]);
    pool.forget_state();
    // Labels, roots, the journal and the checkpoint among them. Of a shard's two files, one disk
    // has the first damaged and the other the second.
    let is_second = |file: &PathBuf| file.extension().is_some_and(|it| it == "k8");
    let has_second = |file: &PathBuf| PathBuf::from(format!("{}.k8", file.display())).exists();
    let firsts = files_under(&pool.disk(3)).into_iter().filter(|it| !is_second(it));
    for file in firsts.chain(files_under(&pool.disk(8)).into_iter().filter(|it| !has_second(it))) {
        flip_byte(&file, if fs::metadata(&file).unwrap().len() > 8192 { 4096 + 77 } else { 77 });
    }
    pool.mount();
    pool.assert_intact();
    pool.run("scrub mnt");
    assert!(pool.total("checksum_errors") >= 2);
}

#[test]
fn disks_that_are_deleted_under_a_running_pool_are_really_done_without() {
    let mut pool = Pool::with(12, "--repair-after never");
    pool.write("big", 20 * MIB);
    pool.remount();
    pool.destroy(&[1, 2, 3, 4]);
    wait_until("all four are missed", || pool.status()["can_lose"] == 0);
    pool.assert_intact();
    assert!(pool.status()["decoded"].as_u64() > Some(0));
    pool.write("later", 5 * MIB);
    pool.remount();
    pool.assert_intact();
}

#[test]
fn an_open_file_outlives_rm_and_its_space_comes_back_when_it_is_closed() {
    let mut pool = Pool::new(4);
    pool.write("doomed", 9 * MIB);
    let expected = pool.expected("doomed");
    pool.remount();
    let mut file = File::options().read(true).append(true).open(pool.path("doomed")).unwrap();
    pool.delete("doomed");
    pool.run("compact mnt");
    let mut found = Vec::new();
    file.read_to_end(&mut found).unwrap();
    assert!(found == expected);
    file.write_all(b"more").unwrap();
    assert_eq!(file.metadata().map(|it| (it.nlink(), it.len())).unwrap(), (0, 9 * MIB as u64 + 4));
    drop(file);
    wait_until("the file is gone", || pool.status()["space"]["live_bytes"] == 0);
}

#[test]
fn a_large_file_takes_little_more_than_the_code_needs() {
    let (pool, len) = (Pool::new(12), scale(128, 1024) * MIB);
    let (mut file, block) = (File::create(pool.path("large")).unwrap(), noise(1, MIB));
    (0..len / MIB).for_each(|_| file.write_all(&block).unwrap());
    drop(file);
    pool.run("compact mnt");
    pool.wait_until_settled();
    pool.unmount();
    let shards: u64 = (1..=12)
        .flat_map(|disk| pool.shards(disk))
        .map(|it| fs::metadata(it).unwrap().blocks() * 512)
        .sum();
    let ratio = shards as f64 / len as f64;
    println!("the shards take {ratio:.4} times the file");
    assert!((1.5..=1.55).contains(&ratio), "{ratio}");
}
