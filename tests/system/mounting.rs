//! mount(8) and umount(8) with our helpers, and daemons that are detached, stuck or another user's.

use std::fs;
use std::process::Stdio;

use rustix::process::Signal;

use crate::harness::*;

const FLEXFS: &str = env!("CARGO_BIN_EXE_flexfs");

/// Runs a script where the helpers are installed, beside a pool that is not mounted.
fn with_helpers(script: &str) -> String {
    let pool = Pool::new(4);
    pool.unmount();
    let script = format!(
        r#"mount -t tmpfs tmpfs "$(realpath /sbin)"
           ln -s {FLEXFS} /sbin/mount.fuse.flexfs && ln -s {FLEXFS} /sbin/umount.fuse.flexfs
           flexfs() {{ timeout 60 {FLEXFS} "$@"; }}
           up() {{ timeout 60 mount -t fuse.flexfs "$PWD/d1..4" mnt -o "$1"; }}
           has() {{ [[ ",$(findmnt -no OPTIONS "$PWD/mnt")," == *",$1,"* ]]; }}
           lacks() {{ ! has "$1"; }}
           fails() {{ ! "$@"; }}
           pid() {{ flexfs status mnt --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p'; }}
           trap 'flexfs unmount --force mnt 2>/dev/null || true' EXIT
           set -x
           {script}"#
    );
    succeed(pool.program("unshare").args(["--mount", "bash", "-euc", &script]))
}

#[test]
fn the_helper_takes_the_usual_options_and_they_hold() {
    with_helpers(
        r#"up defaults; has nodev; has nosuid; umount mnt
           up 'dev,nodiratime,strictatime,lazytime,nosymfollow,context="a:b:c:s0:c1,c2"'
           lacks nodev; has nosuid; has nodiratime; lacks relatime; has lazytime; has nosymfollow
           echo text >mnt/file; ln -s file mnt/link; fails cat mnt/link
           touch -d 2001-01-01 mnt; ls mnt; [ "$(stat --cached=never -c %X mnt)" -lt 1000000000 ]
           umount mnt
           echo "$PWD/d1..4 $PWD/mnt fuse.flexfs suid,noatime 0 0" >fstab
           mount --all --fstab fstab; lacks nosuid; has nodev; cat mnt/link"#,
    );
}

#[test]
fn a_remount_changes_options_and_settings_and_keeps_the_rest() {
    with_helpers(
        r#"up allow_other,suid,dirsync; echo text >mnt/file
           mount -o remount,ro,noatime,scrub_rate=9M mnt
           has ro; has noatime; has allow_other; lacks nosuid; fails touch mnt/file
           flexfs status mnt | grep dirsync | grep scrub_rate=9
           mount -o remount,rw,nosuid,dev mnt; has nosuid; lacks nodev; touch mnt/file
           flexfs set mnt options=noexec; has noexec; lacks nodev
           fails mount -o remount,nonsense mnt
           umount mnt; up ro; fails mount -o remount,rw mnt; has ro"#,
    );
}

#[test]
fn umount_makes_everything_durable_and_leaves_other_mounts_of_the_pool_alone() {
    with_helpers(
        r#"up defaults; daemon=$(pid); mkdir other; mount --bind mnt other
           echo one >other/one; umount -N $$ "$PWD/other"; mount --bind mnt other; umount other; cat mnt/one
           exec 7>mnt/two; echo two >&7; fails umount mnt
           umount -l mnt; kill -9 $daemon; exec 7>&-
           up defaults; [ "$(cat mnt/one mnt/two | xargs)" = "one two" ]
           umount mnt
           for disk in d1 d2 d3 d4; do flock -n $disk/flexfs true; done"#,
    );
}

#[test]
fn after_a_lazy_unmount_the_daemon_is_named_and_can_be_ended_with_nothing_lost() {
    let mut pool = Pool::new(4);
    pool.write("file", MIB);
    let (inside, daemon) = (fs::File::open(pool.path("file")).unwrap(), pool.pid());
    pool.shell("umount -il mnt");
    let way_out = [&format!("Process {daemon}")[..], "flexfs unmount --force"];
    pool.refuses(&pool.mount_command(), 1, &way_out);
    pool.refuses("unmount mnt", 1, &way_out);
    pool.run("unmount mnt --force");
    wait_for_exit(daemon);
    drop(inside);
    pool.mount();
    pool.assert_intact();
}

#[test]
fn a_stuck_pool_holds_up_no_command_about_another() {
    let (stuck, pool) = (Pool::new(2), Pool::new(2));
    let daemons = [stuck.pid()];
    let _stall = Stall::of(&daemons);
    let all = pool.command("status").stdout(Stdio::piped()).output().unwrap();
    assert_says(
        &String::from_utf8_lossy(&all.stdout),
        &[&format!("{}/mnt: healthy", pool.home.display())],
    );
    assert_says(
        &String::from_utf8_lossy(&all.stderr),
        &[&format!("{}/mnt\" does not answer", stuck.home.display())],
    );
    pool.refuses("mount other --disks d1..2", 1, &["already mounted at"]);
    pool.end_daemon(Signal::TERM);
    pool.mount();
    pool.remount();
}

#[test]
fn an_ordinary_user_is_told_to_use_sudo() {
    let pool = Pool::new(2);
    fs::copy(FLEXFS, pool.home.join("flexfs")).unwrap();
    pool.shell("chmod 755 .");
    for words in ["status", "status mnt", "history mnt", "check --disks d1..2", "scan d1..2"] {
        let command =
            format!("setpriv --reuid=65533 --regid=65533 --clear-groups ./flexfs {words} || true");
        assert_says(&pool.shell(&command), &["sudo"]);
    }
}

#[test]
fn a_sync_export_without_dirsync_is_told_of() {
    with_helpers(
        r#"mount -t tmpfs tmpfs /var/lib; mkdir /var/lib/nfs
           printf '%s\t*(rw,sync,fsid=1)\n' "$PWD/mnt" >/var/lib/nfs/etab
           up defaults; flexfs status mnt | grep 'add dirsync'
           flexfs set mnt options=dirsync; fails grep 'add dirsync' <(flexfs status mnt)"#,
    );
}

#[test]
fn under_dirsync_every_change_that_nfs_acknowledges_survives_a_crash() {
    let pool = Pool::with(3, "-o dirsync");
    for (change, check) in [
        ("touch mnt/f; chmod 604 mnt/f", "[ $(stat -c %a mnt/f) = 604 ]"),
        ("echo a >>mnt/f; truncate -s 9 mnt/f", "[ $(stat -c %s mnt/f) = 9 ]"),
        ("setfattr -n user.a -v b mnt/f", "getfattr -n user.a mnt/f"),
        ("fallocate -l 99 mnt/f", "[ $(stat -c %s mnt/f) = 99 ]"),
    ] {
        pool.shell(change);
        pool.assert_survives_a_crash();
        pool.shell(check);
    }
}
