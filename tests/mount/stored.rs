//! Pools that earlier builds stored, which every later one must open.
//!
//! Each file in `tests/pools` is the disks of one pool. `FLEXFS_STORE_POOLS=1` stores those that are
//! listed here and do not exist yet; a stored one is never replaced.
//!
//! Those in `tests/pools/poisoned` cannot be made again. Each is three disks that version 0.1.0 wrote
//! after one bit of its working copy had flipped, and that it could not mount, or not read, afterwards.

use std::fs;
use std::path::Path;

use rustix::fs::XattrFlags;
use rustix::process::Signal;

use crate::harness::packed::{content, pack, unpack};
use crate::harness::*;

const INCREMENTS: &str = "1-incremental-checkpoints";
const SPLIT: &str = "1-split-shards";
const ADMIN: &str = "1-admin-rows";
const PARKED: &str = "1-parked-columns";
const LAYERS: &str = "1-changed-layers";
const SNAPSHOTS: &str = "1-snapshot-rows";
const FOLDERS: &str = "1-folder-settings";
const AES: &str = "1-encryption-aes-256-gcm";
const CHACHA: &str = "1-encryption-chacha20-poly1305";
/// The passphrase of those two.
const PASSPHRASE: &str = "a stored pool's passphrase";
const POOLS: [(&str, usize, &str); 15] = [
    (AES, 3, "mds:k=2"),
    (CHACHA, 3, "mds:k=2/1"),
    (FOLDERS, 4, "mds:k=2"),
    (SNAPSHOTS, 4, "mds:k=2"),
    (PARKED, 5, "mds:n=6,k=5/4"),
    (LAYERS, 5, "mds:k=4"),
    (ADMIN, 4, "mds:k=2"),
    (SPLIT, 5, "mds:k=4/3/2"),
    (INCREMENTS, 4, "mds"),
    ("1-mds", 4, "mds"),
    ("1-lrc", 6, "lrc"),
    ("1-pmds", 5, "pmds"),
    ("1-msr", 4, "msr"),
    ("1-pmds-gabidulin", 5, "pmds-gabidulin:k=4/3,s=2"),
    ("1-msr-diagonal", 4, "msr-diagonal:k=3/2"),
];

/// Leaves rows in the checkpoint and in the journal, bytes in segments and in the journal, a
/// snapshot and a clone.
fn store(file: &Path, disks: usize, code: &str) {
    let mut pool = Pool::unmounted(disks + usize::from(file.ends_with(PARKED)));
    let cipher = file.to_str().unwrap().rsplit_once("1-encryption-").map(|it| it.1);
    let encryption = cipher.map(|it| format!("--encrypt --cipher {it}")).unwrap_or_default();
    pool.set_options(&format!("--code {code} {encryption} {}", key_of(file, &pool)));
    pool.mount();
    if file.ends_with(INCREMENTS) {
        // With so many rows in a full checkpoint, the next one is incremental.
        for index in 0..24 {
            let (path, flags) = (pool.path(&format!("ballast{index}")), XattrFlags::CREATE);
            fs::write(&path, "").unwrap();
            rustix::fs::setxattr(path, "user.zeros", &[0; 60_000], flags).unwrap();
        }
        pool.run("scrub mnt");
    }
    if file.ends_with(CHACHA) {
        // Ciphertext does not pack.
        pool.run("folder set mnt compression=lz4");
    }
    fs::create_dir(pool.path("folder")).unwrap();
    fs::write(pool.path("folder/coded"), content(1, 200_000)).unwrap();
    std::os::unix::fs::symlink("folder/coded", pool.path("link")).unwrap();
    rustix::fs::setxattr(pool.path("folder"), "user.note", b"kept", XattrFlags::CREATE).unwrap();
    pool.run("snapshot create mnt early");
    pool.run("compact mnt");
    if file.ends_with(PARKED) {
        pool.run("disk remove mnt d6 --park");
    } else if file.ends_with(LAYERS) {
        pool.run("convert mnt --code mds:k=4/3");
    }
    fs::copy(pool.path("folder/coded"), pool.path("clone")).unwrap();
    fs::write(pool.path("folder/coded"), "journalled").unwrap();
    if file.ends_with(ADMIN) {
        pool.shell("fallocate -l 5000 mnt/reserved && chattr +i mnt/clone");
        pool.run("job pause mnt scrub");
    }
    if file.ends_with(SNAPSHOTS) {
        // A scheduled snapshot, a received one, an unfinished transfer, and their streams.
        pool.run("set mnt snapshot_every=1d");
        wait_until("one is scheduled", || pool.snapshots().len() == 2);
        pool.shell(
            "mkdir streams; $FLEXFS snapshot create mnt late
            $FLEXFS send mnt early >streams/full; $FLEXFS send mnt late --from early >streams/changes
            $FLEXFS receive mnt/copy --as received <streams/full
            ! head -c -1 streams/changes | $FLEXFS receive mnt/copy --as resumed",
        );
    }
    if file.ends_with(FOLDERS) {
        // Frames of each kind in segments, and below in the journal too; a class, a code and quotas.
        pool.shell(
            "$FLEXFS disk add mnt d5 d6 --class ssd; mkdir mnt/lz4 mnt/zstd
            $FLEXFS folder set mnt/lz4 compression=lz4 code=mirror:3 quota=1M
            $FLEXFS folder set mnt/zstd compression=zstd:5 small_class=ssd cold_class=default
            $FLEXFS quota set mnt --user 4242 2M",
        );
        for folder in ["lz4", "zstd"] {
            fs::write(pool.path(&format!("{folder}/file")), content(2, 150_000)).unwrap();
            pool.run("sync mnt");
            fs::write(pool.path(&format!("{folder}/plain")), noise(3, 100)).unwrap();
        }
    }
    if [PARKED, LAYERS, SNAPSHOTS, FOLDERS].iter().any(|name| file.ends_with(name)) {
        // The roots list a feature once they are written again.
        pool.run("scrub mnt");
        fs::write(pool.path("folder/coded"), "journalled").unwrap();
    }
    if file.ends_with(FOLDERS) {
        fs::write(pool.path("lz4/journalled"), content(4, 9000)).unwrap();
    }
    pool.run("sync mnt");
    pool.end_daemon(Signal::KILL);
    let files =
        (1..=with_classes(file, disks)).flat_map(|disk| files_under(&pool.disk(disk))).chain(
            file.ends_with(SNAPSHOTS)
                .then(|| files_under(&pool.home.join("streams")))
                .into_iter()
                .flatten(),
        );
    pack(file, &pool.home, files);
}

/// The option that unlocks it, if it needs one.
fn key_of(file: &Path, pool: &Pool) -> &'static str {
    pool.key_file("key", PASSPHRASE);
    if file.ends_with(AES) || file.ends_with(CHACHA) { "--key-file key" } else { "" }
}

fn with_classes(file: &Path, disks: usize) -> usize {
    disks + 2 * usize::from(file.ends_with(FOLDERS))
}

#[test]
fn every_stored_pool_opens_whole_without_its_first_disk_and_takes_writes() {
    for (name, disks, code) in POOLS {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pools").join(name);
        if !file.exists() && std::env::var_os("FLEXFS_STORE_POOLS").is_some() {
            store(&file, disks, code);
        }
        let mut pool = Pool::unmounted(with_classes(&file, disks));
        unpack(&file, &pool.home);
        let root = |slot| fs::read(pool.disk(1).join(format!("flexfs/root.{slot}"))).unwrap();
        let root = [root(0), root(1)].concat();
        for feature in [INCREMENTS, SPLIT, ADMIN, PARKED, LAYERS, SNAPSHOTS, FOLDERS] {
            let is_implied = [SPLIT, ADMIN].contains(&feature)
                && [PARKED, LAYERS, FOLDERS, CHACHA].contains(&name)
                || (feature == ADMIN && [SNAPSHOTS, AES].contains(&name))
                || (feature, name) == (FOLDERS, CHACHA);
            let has_it = String::from_utf8_lossy(&root).contains(&feature[2..]);
            assert_eq!(has_it, name == feature || is_implied, "{name}: {feature}");
        }
        // This encodes the data again, and compares every byte of parity.
        let key = key_of(&file, &pool);
        pool.run(&format!("check {key} --disks {}", pool.disks));
        pool.set_options(key);
        if [PARKED, LAYERS].contains(&name) {
            // With two disks gone, nothing can be read without the carrier, or the added layer.
            pool.unplug(&[1, 2]);
            pool.set_options("--read-only");
            pool.mount();
            assert!(fs::read(pool.path("clone")).unwrap() == content(1, 200_000), "{name}");
            pool.unmount();
            pool.set_options("");
            pool.plug_in(&[1, 2]);
        }
        pool.destroy(&[1]);
        pool.mount();
        pool.write("new", 100_000);
        pool.remount();
        for path in ["clone", ".snapshots/early/link"] {
            assert!(fs::read(pool.path(path)).unwrap() == content(1, 200_000), "{name}: {path}");
        }
        assert_eq!(fs::read_to_string(pool.path("link")).unwrap(), "journalled");
        assert_eq!(rustix::fs::getxattr(pool.path("folder"), "user.note", &mut [0; 9]), Ok(4));
        if name == ADMIN {
            assert_eq!(pool.status()["space"]["reserved_bytes"], 5000);
            assert_eq!(errno(fs::remove_file(pool.path("clone"))), Some(libc::EPERM));
            assert!(pool.job("scrub")["paused"] == true && pool.history("job-paused").len() == 1);
        }
        if name == SNAPSHOTS {
            assert_eq!(pool.json("snapshot list mnt")["snapshots"][1]["kind"], "scheduled");
            assert_eq!(pool.json("snapshot list mnt")["unfinished"][0]["name"], "resumed");
            pool.shell(
                "$FLEXFS receive mnt/copy --as resumed <streams/changes
                for it in full changes; do $FLEXFS receive mnt/again --as $it <streams/$it; done",
            );
            for copy in ["copy", "again"] {
                let sent = describe_tree(&pool.path(".snapshots/late"));
                assert_eq!(describe_tree(&pool.path(copy)), sent);
            }
        }
        if name == FOLDERS {
            assert_folder_settings(&pool);
        }
        pool.assert_intact();
    }
}

fn assert_folder_settings(pool: &Pool) {
    let read = |name: &str| fs::read(pool.path(name)).unwrap();
    for folder in ["lz4", "zstd"] {
        assert!(read(&format!("{folder}/file")) == content(2, 150_000));
        assert_eq!(read(&format!("{folder}/plain")), noise(3, 100));
    }
    assert!(read("lz4/journalled") == content(4, 9000));
    let zstd = pool.json("folder get mnt/zstd");
    assert_eq!(zstd["settings"]["compression"]["value"], "zstd:5");
    assert!(zstd["ratio"].as_f64().unwrap() > 10.0 && zstd["classes"]["ssd"].is_u64(), "{zstd}");
    assert_eq!(pool.json("folder get mnt/lz4")["full_can_lose"], 2);
    let quotas = &pool.json("quota list mnt")["quotas"];
    assert_eq!([&quotas[0]["used_bytes"], &quotas[1]["id"]], [159_100, 4242]);
}

/// Mounts a poisoned pool twice: the first mount mends it, and the second finds nothing to mend.
fn assert_is_mended_once(name: &str, assert_affected_files: impl Fn(&Pool)) {
    let mut pool = Pool::unmounted(3);
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pools/poisoned");
    unpack(&folder.join(name), &pool.home);
    let mut coded = vec![0; 100_000];
    coded.chunks_mut(4080).zip(1..).for_each(|(sector, mark)| sector[0] = mark);
    for is_first in [true, false] {
        let said = pool.mount();
        assert_eq!(said.contains("mended"), is_first, "{said}");
        let text = |name| fs::read_to_string(pool.path(name)).unwrap();
        assert_eq!(text("letters/ann") + &text("letters/cy"), "Dear ann\nDear cy\n");
        assert_eq!(text("later"), "written afterwards\n");
        assert!(fs::read(pool.path("coded")).unwrap() == coded);
        assert_affected_files(&pool);
        pool.assert_intact();
        pool.try_write_synced("new", 100_000).unwrap();
        pool.end_daemon(Signal::KILL);
        pool.forget_state();
    }
    pool.run("check --disks d1..d3");
}

/// Three islands of 64 bytes, with holes before them.
fn sparse_file() -> Vec<u8> {
    let mut bytes = vec![0; 0x3_0000 + 64];
    (1..).zip(*b"abc").for_each(|(at, letter)| bytes[at * 0x1_0000..][..64].fill(letter));
    bytes
}

/// The flip hid the name `bob`, and writing to that name made a second file.
#[test]
fn a_journal_poisoned_with_a_wrong_sum_is_mended_and_its_nameless_file_found() {
    assert_is_mended_once("1-wrong-sum", |pool| {
        assert_eq!(fs::read(pool.path("letters/bob")).unwrap(), b"Dear bob, again\n");
        assert_eq!(fs::read_dir(pool.path("letters")).unwrap().count(), 3);
        let found = files_under(&pool.path("lost+found"));
        let found: Vec<_> = found.iter().map(|it| fs::read_to_string(it).unwrap()).collect();
        assert_eq!(found, ["Dear bob\n"]);
        assert!(fs::read(pool.path("sparse")).unwrap() == sparse_file());
    });
}

/// The flip hid the second island, and 16 bytes were written into the middle of it.
#[test]
fn a_journal_poisoned_with_overlapping_extents_is_mended_and_keeps_the_later_write() {
    assert_is_mended_once("1-overlapping-extents", |pool| {
        assert_eq!(fs::read(pool.path("letters/bob")).unwrap(), b"Dear bob\n");
        let mut expected = sparse_file();
        expected[0x2_0010..][..16].fill(b'N');
        assert!(fs::read(pool.path("sparse")).unwrap() == expected);
    });
}
