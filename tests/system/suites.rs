//! Outside suites and real programs, on a pool with all its disks and on one without four of them.

use std::process::Stdio;

use crate::harness::*;

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system");

fn healthy_and_degraded(test: impl Fn(&Pool)) {
    healthy_and_degraded_as(Pool::with, "", test);
}

fn plain_and_encrypted(test: impl Fn(&Pool)) {
    healthy_and_degraded(&test);
    healthy_and_degraded_as(Pool::encrypted, "--key-file key", test);
}

fn healthy_and_degraded_as(new: fn(usize, &str) -> Pool, key: &str, test: impl Fn(&Pool)) {
    for lost in [&[][..], &[2, 5, 7, 11]] {
        let pool = new(12, "--repair-after never -o allow_other,dev,suid");
        pool.shell("chmod 755 .");
        pool.unmount();
        pool.destroy(lost);
        pool.mount();
        test(&pool);
        pool.unmount();
        let findings =
            pool.command(&format!("check {key} --disks d1..d12 --json")).output().unwrap().stdout;
        let findings: serde_json::Value = serde_json::from_slice(&findings).unwrap();
        assert_eq!(
            (&findings["inconsistencies"], &findings["damaged_sectors"]),
            (&serde_json::json!([]), &0.into())
        );
    }
}

#[test]
fn pjdfstest_has_no_failure() {
    plain_and_encrypted(|pool| {
        let said = pool.shell(&format!("cd mnt && pjdfstest -c {HERE}/pjdfstest.toml -p $PWD"));
        let summary = said.lines().find(|line| line.starts_with("Summary")).unwrap();
        println!("{summary}");
        // One fewer than on ext4: the C library knows no limit of links for FUSE, so that is skipped.
        assert!(summary.contains(" 0 failed") && summary.contains(" 382 passed"), "{said}");
    });
}

#[test]
fn fsx_finds_no_wrong_byte() {
    plain_and_encrypted(|pool| {
        let operations = scale(3000, 100_000);
        let said =
            pool.shell(&format!("fsx -f {HERE}/fsx.toml -N {operations} -S 1 -P . mnt/file"));
        assert!(said.contains("A-OK"), "{said}");
    });
}

#[test]
fn fsx_finds_no_wrong_byte_in_a_compressed_folder_whose_data_keeps_moving() {
    healthy_and_degraded(|pool| {
        let operations = scale(1000, 100_000);
        let said = pool.shell(&format!(
            "mkdir mnt/packed && $FLEXFS folder set mnt/packed compression=zstd
             fsx -f {HERE}/fsx.toml -N {operations} -S 2 -P . mnt/packed/file
             $FLEXFS folder get mnt/packed --json >usage
             fsx -f {HERE}/fsx.toml -N {operations} -S 3 -P . mnt/packed/other & fsx=$!
             while kill -0 $fsx 2>/dev/null; do
                 for it in lz4 off zstd:1; do
                     $FLEXFS folder set mnt/packed compression=$it --background >/dev/null; sleep 0.5
                 done
             done
             wait $fsx"
        ));
        assert_eq!(said.matches("A-OK").count(), 2, "{said}");
        let usage = std::fs::read(pool.home.join("usage")).unwrap();
        let usage: serde_json::Value = serde_json::from_slice(&usage).unwrap();
        assert!(usage["ratio"].as_f64().unwrap() > 1.1, "{usage}");
    });
}

#[test]
fn git_rsync_and_sqlite_keep_their_data_over_a_remount() {
    healthy_and_degraded(|pool| {
        pool.shell(
            "rm -rf source && mkdir source && cp -a /usr/include/linux source/ && cd source
             git init -q && git add . && git -c user.name=test -c user.email=test@localhost commit -qm all
             git clone -q --no-local . ../mnt/clone && git -C ../mnt/clone gc -q
             ln linux/fs.h hard && mknod device c 1 3 && chown 12:34 hard && setfattr -n user.a -v b hard
             setfacl -m u:56:rw hard && setfacl -d -m g:78:rx linux && setfattr -n trusted.c -v d linux
             rsync -aHAX . ../mnt/copy",
        );
        let writer = "sqlite3 -cmd '.timeout 60000' -cmd 'PRAGMA mmap_size = 99999999' mnt/db";
        pool.shell(&format!(
            "{writer} 'PRAGMA journal_mode = WAL; CREATE TABLE t (a PRIMARY KEY, b)'
             insert() {{ yes 'INSERT INTO t VALUES (randomblob(16), randomblob(3000));' | head -300 || true; }}
             insert | {writer} & first=$!
             insert | {writer} && wait $first"
        ));
        pool.remount();
        pool.shell("git -C mnt/clone fsck --strict && diff -r source/linux mnt/clone/linux");
        assert_eq!(pool.shell("rsync -aHAXcni source/ mnt/copy"), "");
        assert_eq!(
            pool.shell("sqlite3 mnt/db 'PRAGMA integrity_check; SELECT count(*) FROM t'"),
            "ok\n600\n"
        );
    });
}

/// Writes and verifies, in order and at random, until the file `stop` exists.
fn verifying_load(pool: &Pool) -> std::process::Child {
    let size = scale(32, 256);
    let script = format!(
        "while :; do fio --directory=mnt --size={size}M --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
           --end_fsync=1 --output=fio.out --name=in-order --rw=write --bs=256k \
           --name=at-random --rw=randwrite --bsrange=4k-64k || exit; echo >>passes; [ -e stop ] && exit 0; done"
    );
    pool.program("bash").args(["-c", &script]).stdin(Stdio::null()).spawn().unwrap()
}

fn end_load(pool: &Pool, mut load: std::process::Child) {
    pool.shell("touch stop");
    assert!(load.wait().unwrap().success(), "{}", pool.shell("cat fio.out"));
}

#[test]
fn fio_verifies_while_disks_are_taken_away() {
    let pool = Pool::with(12, "--repair-after never");
    let mut load = verifying_load(&pool);
    for disk in [2, 5, 7, 11] {
        let written = pool.total("written_bytes");
        wait_until("more is written", || {
            pool.total("written_bytes") > written + 40 * MIB as u64
                || load.try_wait().unwrap().is_some()
        });
        pool.destroy(&[disk]);
    }
    end_load(&pool, load);
    end_load(&pool, verifying_load(&pool));
}

#[test]
fn losing_all_that_the_code_bears_three_times_over_under_load_loses_nothing() {
    for (code, losses) in [("mds", 4), ("lrc", 3), ("pmds", 4), ("msr", 4)] {
        let mut pool = Pool::with(12, &format!("--code {code}"));
        pool.fill("tree");
        pool.write("stream", 30 * MIB);
        let load = verifying_load(&pool);
        for round in 0..scale(3, 6) {
            let lost: Vec<usize> =
                (0..losses).map(|index| (round * losses + index) % 12 + 1).collect();
            pool.destroy(&lost);
            wait_until("they are rebuilt", || {
                lost.iter().all(|disk| pool.disk(*disk).join("flexfs/label").exists())
                    && pool.status()["state"] == "healthy"
            });
        }
        end_load(&pool, load);
        pool.remount();
        pool.assert_intact();
        pool.run("scrub mnt");
    }
}
