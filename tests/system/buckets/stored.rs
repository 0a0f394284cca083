//! The stored pool with buckets, whose objects are packed as the folders `b0` to `b2`.
//! `tests/mount/stored.rs` has the others, and the rules.

use std::fs;
use std::path::Path;

use super::rig::*;
use crate::harness::packed::{content, pack, unpack};

const BUCKETS: usize = 3;

/// Leaves a file in the buckets and their checkpoint, and one that waits for its upload.
fn store(file: &Path) {
    let (pool, buckets) = with_buckets(BUCKETS);
    fs::write(pool.path("far/uploaded"), content(1, 200_000)).unwrap();
    upload(&pool);
    pool.run("job pause mnt upload");
    fs::write(pool.path("far/waiting"), content(2, 50_000)).unwrap();
    pool.unmount();
    let mut files = Vec::from_iter(LOCAL_DISKS.iter().flat_map(|it| files_under(&pool.disk(*it))));
    for (at, bucket) in buckets.iter().enumerate() {
        for key in bucket.objects().keys() {
            let path = pool.home.join(format!("b{at}/{key}"));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, bucket.get(key)).unwrap();
            files.push(path);
        }
    }
    pack(file, &pool.home, files.into_iter());
}

#[test]
fn the_stored_pool_opens_whole_and_so_do_two_of_its_buckets_alone() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pools/1-buckets");
    if !file.exists() && std::env::var_os("FLEXFS_STORE_POOLS").is_some() {
        store(&file);
    }
    let mut pool = Pool::unmounted(LOCAL_DISKS.len());
    unpack(&file, &pool.home);
    let buckets = Vec::from_iter((0..BUCKETS).map(|_| Bucket::new(&mut pool)));
    for (at, bucket) in buckets.iter().enumerate() {
        let folder = pool.home.join(format!("b{at}"));
        for path in files_under(&folder) {
            let key = path.strip_prefix(&folder).unwrap().to_str().unwrap();
            bucket.put(key, &fs::read(&path).unwrap());
        }
    }
    let holds = |pool: &Pool, name, seed, len| {
        assert!(read_cold(&pool.path(name)).unwrap() == content(seed, len), "{name}");
    };

    let folders = std::mem::replace(&mut pool.disks, urls(&buckets[1..]));
    pool.set_options("--salvage");
    pool.mount();
    holds(&pool, "far/uploaded", 1, 200_000);
    pool.unmount();

    // The URLs that it knows name a file of credentials that is gone, so no request goes there.
    pool.disks = folders;
    pool.set_options("");
    pool.mount();
    for bucket in &buckets {
        pool.run(&format!("disk online mnt {}", bucket.url));
    }
    pool.run("disk claim mnt --yes");
    upload(&pool);
    pool.remount();
    holds(&pool, "far/uploaded", 1, 200_000);
    holds(&pool, "far/waiting", 2, 50_000);
}
