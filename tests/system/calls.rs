//! Calls that take root, another user, small disks or hung ones to try.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::process::Signal;

use crate::harness::*;

/// Runs each line in a pool and on ext4, after `before`, and compares the exit status and `after`.
fn assert_as_on_ext4(before: &str, lines: &[&str], after: &str) {
    let mut pool = Pool::with(3, "-o allow_other,suid");
    pool.keep(Loop::ext4(&pool.home.join("ext4"), 32));
    pool.shell("chmod 755 .");
    for (number, line) in lines.iter().enumerate() {
        let [ours, theirs] = ["mnt", "ext4"].map(|top| {
            pool.shell(&format!(
                "mkdir -m 777 {top}/{number}; cd {top}/{number}; {before}
                 nobody() {{ setpriv --reuid=65534 --regid=65534 ${{GROUP:---clear-groups}} sh -c \"$1\"; }}
                 ({line}) >/dev/null 2>&1 && echo allowed || echo refused; {after}"
            ))
        });
        assert_eq!(ours, theirs, "{before}; {line}");
    }
}

#[test]
fn immutable_and_append_only_files_and_folders_refuse_what_they_do_on_ext4() {
    let lines = [
        "echo x >f",
        "echo x >>f",
        "echo x 1<>f",
        "truncate -s 1 f",
        "truncate -s 99 f",
        "rm f",
        "mv f g",
        "mv other f",
        "ln f g",
        "chmod 600 f",
        "chown 1 f",
        "touch -d 2001-01-01 f",
        "setfattr -n user.a -v b f",
        "fallocate -p -l 2 f",
        "cp other f",
        "cp f g && rm g",
        "nobody 'chattr -ia f'",
        "chattr -ia f && rm f",
        "touch d/new",
        "mkdir d/new",
        "rm d/in",
        "mv d/in out",
        "mv other d/",
        "mv other d/in",
        "mv d e",
        "echo x >d/in",
    ];
    let after = "find . -printf '%p %m %U\\n' | sort; cat f d/in 2>&1 || true; lsattr -d d f 2>/dev/null | tr -d e- || true";
    for flag in ["i", "a"] {
        let before = format!(
            "mkdir d; echo data | tee f d/in other >/dev/null; chown 65534 f; chattr +{flag} f d"
        );
        assert_as_on_ext4(&before, &lines, after);
    }
}

#[test]
fn flags_outlast_a_crash_and_a_chmod_and_stop_a_file_that_is_open() {
    let mut pool = Pool::new(3);
    pool.write("file", MIB);
    pool.shell("chattr +d mnt/file; chmod 600 mnt/file; ! chattr +S mnt/file");
    let open = File::options().write(true).open(pool.path("file")).unwrap();
    pool.shell("chattr +i mnt/file; sync mnt");
    fs::read(pool.path("file")).unwrap();
    let (reader, mut seen) = (File::open(pool.path("file")).unwrap(), vec![0; MIB]);
    // The kernel would end its request in mid-page at memory that it has to page in.
    let resident = noise(7, 64 * KIB);
    assert_eq!(errno(open.write_at(&resident, 0)), Some(libc::EPERM));
    wait_until("the kernel's cache has let go of the refused pages", || {
        reader.read_exact_at(&mut seen, 0).unwrap();
        seen == pool.expected("file")
    });
    assert_eq!(errno(open.write_at(&resident[..10_000], 100)), Some(libc::EPERM));
    assert!(fs::read(pool.path("file")).unwrap() == pool.expected("file"));
    drop((open, reader));
    pool.assert_survives_a_crash();
    assert_eq!(pool.shell("lsattr mnt/file | tr -d -; stat -c %a mnt/file"), "id mnt/file\n600\n");
}

#[test]
fn a_daemon_that_is_ended_while_it_refuses_writes_lets_go_of_the_writer() {
    let mut pool = Pool::new(3);
    pool.write("file", MIB);
    pool.run("sync mnt");
    // Each leaves a page incomplete, which the kernel keeps locked until it has the answer.
    for (at, len) in [(0, 4000), (96, 4000), (4096, 10_000)] {
        for with in [Signal::KILL, Signal::TERM] {
            let log = File::create(pool.path("log")).unwrap();
            pool.shell("chattr +i mnt/log");
            let (sender, refusals) = std::sync::mpsc::channel();
            let writer = std::thread::spawn(move || {
                while errno(log.write_at(&vec![7; len], at)) == Some(libc::EPERM) {
                    sender.send(()).unwrap();
                }
            });
            assert_eq!(refusals.iter().take(20).count(), 20);
            pool.end_daemon(with);
            writer.join().unwrap();
            pool.mount();
            pool.shell("test ! -e mnt/log || chattr -i mnt/log");
        }
    }
    pool.assert_intact();
}

#[test]
fn set_id_bits_go_as_on_ext4() {
    let changes = [
        "echo x >>f",
        "truncate -s 1 f",
        ": >f",
        "fallocate -l 8192 f",
        "dd if=/dev/zero of=f bs=4k count=1 oflag=direct conv=notrunc",
        "touch f",
    ];
    let callers = |change| {
        [
            format!("nobody '{change}'"),
            format!("GROUP=--groups=7 nobody '{change}'"),
            String::from(change),
        ]
    };
    let mut lines = Vec::from_iter(changes.into_iter().flat_map(callers));
    lines
        .extend(["chown 1 f".into(), "chown 65534 f; chmod 2666 f; nobody 'chgrp 65534 f'".into()]);
    for mode in ["2666", "6676"] {
        let before = format!("echo data >f; chgrp 7 f; chmod {mode} f");
        assert_as_on_ext4(&before, &Vec::from_iter(lines.iter().map(|it| &**it)), "stat -c %a f");
    }
}

#[test]
fn room_that_fallocate_grants_can_be_written_however_full_the_pool_gets_and_comes_back() {
    let mut pool = Pool::on_tmpfs(&[48; 6], "");
    let len = free_bytes(&pool.path("")) / 2 / MIB as u64 * MIB as u64;
    let open = |pool: &Pool, name| {
        File::options().write(true).create(true).truncate(false).open(pool.path(name)).unwrap()
    };
    let reserve = |file: &File, flags, len| fallocate(file, flags, 0, len).map_err(Into::into);
    let reserved = |pool: &Pool| pool.status()["space"]["reserved_bytes"].as_u64().unwrap();
    let plain = FallocateFlags::empty();
    reserve(&open(&pool, "granted"), plain, len).unwrap();
    reserve(&open(&pool, "granted"), plain, len).unwrap();
    assert_eq!(errno(reserve(&open(&pool, "other"), plain, len * 3 / 2)), Some(libc::ENOSPC));
    let (other, punch) =
        (open(&pool, "other"), FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE);
    reserve(&other, plain, 3000)
        .and(reserve(&other, punch, 1000))
        .and(other.set_len(2500))
        .unwrap();
    assert_eq!(reserved(&pool), len + 1500);
    drop(other);
    pool.delete("other");
    pool.run("sync mnt");
    pool.assert_survives_a_crash();
    assert_eq!(reserved(&pool), len);

    for size in [MIB, 10 * KIB] {
        let full = (0..).find_map(|number| pool.try_write(&format!("{size}.{number}"), size).err());
        assert_eq!(full.unwrap().raw_os_error(), Some(libc::ENOSPC));
    }
    let (granted, bytes) = (open(&pool, "granted"), noise(1, len as usize));
    let mut pieces = Vec::from_iter(bytes.chunks(64 * KIB).enumerate());
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    for (at, piece) in pieces {
        granted.write_all_at(piece, (at * 64 * KIB) as u64).unwrap();
    }
    granted.sync_all().unwrap();
    drop(granted);
    pool.assert_survives_a_crash();
    assert!(reserved(&pool) == 0 && fs::read(pool.path("granted")).unwrap() == bytes);
}

#[test]
fn ctrl_c_frees_programs_that_wait_for_hung_disks() {
    let mut pool = Pool::unmounted(3);
    let folders = [1, 2, 3].map(|disk| Bindfs::at(&pool.disk(disk), &[]));
    let servers = folders.each_ref().map(Bindfs::pid);
    pool.keep(folders);
    pool.mount();
    pool.write("file", 8 * MIB);
    pool.remount();
    let stall = Stall::of(&servers);
    for words in [
        "if=mnt/file of=/dev/null bs=1M iflag=direct",
        "if=/dev/zero of=mnt/synced count=1 conv=fsync",
        "if=/dev/zero of=mnt/endless bs=1M",
    ] {
        let mut dd = pool.program("dd").args(words.split(' ')).spawn().unwrap();
        let call = || fs::read_to_string(format!("/proc/{}/io", dd.id())).unwrap();
        wait_until("it waits for the disks", || {
            let before = call();
            std::thread::sleep(std::time::Duration::from_secs(1));
            call() == before
        });
        signal(dd.id() as i32, Signal::INT);
        assert_eq!(dd.wait().unwrap().signal(), Some(libc::SIGINT), "{words}");
    }
    // Else they were freed only because the pool gave up on its disks.
    assert_eq!(pool.total("outages"), 0);
    drop(stall);
    let len = fs::metadata(pool.path("endless")).unwrap().len();
    pool.remount();
    pool.assert_intact();
    assert_eq!(fs::metadata(pool.path("endless")).unwrap().len(), len);
}
