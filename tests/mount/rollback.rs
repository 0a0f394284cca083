//! Rollbacks, as programs and the kernel's caches see them.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::*;

const TREE: &str = "cd mnt; mkdir -p dir/sub other; echo old >dir/file; echo old >dir/sub/deep
    echo old >other/file; ln -s file dir/link; ln dir/file dir/hard";
const CHANGES: &str = "cd mnt; echo longer and new >dir/file; rm -r dir/sub dir/hard; echo >dir/new
    ln -sf new dir/link; chmod 700 dir; echo new >other/file; ls -lR; test ! -e dir/hard";

#[test]
fn what_the_kernel_has_cached_is_rolled_back_too_and_later_snapshots_stay() {
    let pool = Pool::new(3);
    pool.shell(TREE);
    let old = describe_tree(&pool.path(""));
    pool.run("snapshot create mnt old");
    let open = File::open(pool.path("dir/file")).unwrap();
    pool.shell(CHANGES);
    let (new, doomed) = (describe_tree(&pool.path("")), File::open(pool.path("dir/new")).unwrap());
    pool.run("snapshot create mnt new");
    pool.refuses("snapshot rollback mnt old", 1, &["whole pool", "--yes"]);
    let mut bytes = [0; 99];
    assert_eq!(open.read_at(&mut bytes, 0).unwrap(), 15);

    pool.run("snapshot rollback mnt old --yes");
    let len = open.read_at(&mut bytes, 0).unwrap();
    assert_eq!((&bytes[..len], describe_tree(&pool.path(""))), (&b"old\n"[..], old.clone()));
    assert_eq!(doomed.read_at(&mut bytes, 0).unwrap(), 1);
    pool.end_daemon(Signal::KILL);
    pool.forget_state();
    assert!(!pool.mount().contains("mended"));
    assert_eq!(describe_tree(&pool.path("")), old);
    pool.run("snapshot rollback mnt new --yes");
    assert_eq!(describe_tree(&pool.path("")), new);
}

#[test]
fn a_path_is_rolled_back_however_it_is_named_and_nothing_beside_it() {
    let pool = Pool::new(3);
    pool.shell(TREE);
    let old = describe_tree(&pool.path("dir"));
    pool.run("snapshot create mnt old");
    for command in [
        "$FLEXFS snapshot rollback mnt old dir",
        "$FLEXFS snapshot rollback mnt old $PWD/mnt/dir/",
        "cd mnt/dir; $FLEXFS snapshot rollback . old .",
    ] {
        pool.shell(CHANGES);
        pool.shell(&format!("{command} --yes"));
        assert_eq!(describe_tree(&pool.path("dir")), old, "{command}");
        assert_eq!(fs::read_to_string(pool.path("other/file")).unwrap(), "new\n");
    }
    pool.refuses("snapshot rollback mnt/dir old --yes", 2, &["would roll back all"]);
    pool.shell("rm -r mnt/dir");
    pool.refuses("snapshot rollback mnt old dir/sub --yes", 1, &["no folder \"dir\""]);
    pool.refuses("snapshot rollback mnt old typo --yes", 1, &["has no \"typo\""]);
    pool.refuses("snapshot rollback mnt old . --yes", 1, &["not in the pool"]);
    pool.run("snapshot rollback mnt old mnt/.snapshots/old/other/file --yes");
    assert_eq!(pool.shell("cat mnt/other/file; ls mnt"), "old\nother\n");
}

#[test]
fn a_folder_that_was_removed_under_a_program_takes_files_again_when_it_is_back() {
    let pool = Pool::new(2);
    pool.shell(TREE);
    pool.run("snapshot create mnt old");
    for path in ["", "dir"] {
        let _inside = File::open(pool.path("dir/sub")).unwrap();
        pool.shell("rm -r mnt/dir");
        pool.run(&format!("snapshot rollback mnt old {path} --yes"));
        assert_eq!(pool.shell("touch mnt/dir/sub/more; ls mnt/dir/sub"), "deep\nmore\n");
    }
}

#[test]
fn a_program_that_appends_goes_on_at_the_end_that_a_rollback_has_left() {
    let pool = Pool::new(2);
    let mut log = File::options().create(true).append(true).open(pool.path("log")).unwrap();
    for (name, line) in [("short", "one\n"), ("long", "two\n")] {
        log.write_all(line.as_bytes()).unwrap();
        pool.run(&format!("snapshot create mnt {name}"));
    }
    for (name, expected) in [("short", "one\n34"), ("long", "one\ntwo\n34")] {
        pool.run(&format!("snapshot rollback mnt {name} --yes"));
        log.write_all(b"3").and_then(|()| log.write_all(b"4")).unwrap();
        assert_eq!(fs::read_to_string(pool.path("log")).unwrap(), expected);
    }
}

#[test]
fn an_open_folder_works_again_when_one_rollback_undoes_another() {
    let pool = Pool::new(2);
    pool.run("snapshot create mnt empty");
    pool.shell(TREE);
    pool.run("snapshot create mnt full");
    let back_and_forth = "cd mnt/other; for it in empty full; do $FLEXFS snapshot rollback $OLDPWD/mnt $it --yes; done";
    assert!(
        pool.shell(&format!("{back_and_forth}; ls $OLDPWD/mnt/other; cat file")).ends_with("old\n")
    );
}
