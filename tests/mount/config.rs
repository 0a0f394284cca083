//! Pools that are mounted from config files.

use std::fs;

use crate::harness::*;

#[test]
fn each_example_makes_the_pool_that_it_describes() {
    for (example, disks, can_lose) in [
        (include_str!("../../config/nas.toml"), 8, 2),
        (include_str!("../../config/ssd.toml"), 12, 4),
        (include_str!("../../config/archive.toml"), 26, 4),
    ] {
        let mut pool = Pool::unmounted(0);
        // Only root may allow other users, unless /etc/fuse.conf says so.
        let example = example.replace("\"/mnt/", "\"").replace("\"allow_other\", ", "");
        fs::write(pool.home.join("pool.toml"), example).unwrap();
        pool.run("mount mnt --config pool.toml --metrics 127.0.0.1:0");
        pool.write("file", MIB);
        pool.assert_intact();
        let status = pool.status();
        assert_eq!(status["disks"].as_array().unwrap().len(), disks);
        assert_eq!(status["can_lose"], can_lose);
    }
}

#[test]
fn paths_start_from_the_files_own_folder() {
    let pool = Pool::unmounted(0);
    fs::create_dir(pool.home.join("a,b")).unwrap();
    fs::write(pool.home.join("a,b/pool.toml"), "mount = '../mnt'\ndisks = 'd1..d3'").unwrap();
    pool.run("mount --config a,b/pool.toml");
    assert_eq!(pool.status()["disks"][2]["path"], pool.home.join("a,b/d3").to_str().unwrap());
}

#[test]
fn a_wrong_file_is_wrong_usage_and_creates_nothing() {
    let pool = Pool::unmounted(0);
    let mount = "mount mnt --config pool.toml";
    pool.refuses(mount, 2, &["cannot read", "pool.toml"]);
    fs::write(pool.home.join("pool.toml"), "disks = 'd1..d3'\n\ncahce = '1G'").unwrap();
    pool.refuses(mount, 2, &["pool.toml", "line 3", "`cache`"]);
    fs::write(pool.home.join("pool.toml"), "cache = '1G'").unwrap();
    pool.refuses(mount, 2, &["needs a mount point and disks"]);
    assert_eq!(fs::read_dir(&pool.home).unwrap().count(), 1);
}
