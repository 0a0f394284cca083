//! What programs expect of a file system, beyond what the outside suites try.

use std::collections::BTreeSet;
use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, FallocateFlags, Mode, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::harness::*;

#[test]
fn every_kind_of_file_and_attribute_comes_back_on_a_new_machine_with_four_disks_gone() {
    let mut pool = Pool::new(12);
    pool.fill("tree");
    let file = pool.path("tree/1");
    fs::hard_link(&file, pool.path("hard")).unwrap();
    symlink("no/such/\u{1F4BE}", pool.path("soft")).unwrap();
    rustix::fs::mkfifoat(CWD, pool.path("fifo"), Mode::RWXU).unwrap();
    std::os::unix::net::UnixListener::bind(pool.path("socket")).unwrap();
    rustix::fs::setxattr(&file, "user.note", &noise(3, 3000), XattrFlags::CREATE).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o4751)).unwrap();
    let long_ago = UNIX_EPOCH - Duration::new(9_000_000_000, 123_456_789);
    File::open(&file).unwrap().set_times(FileTimes::new().set_modified(long_ago)).unwrap();
    let (tree, ino) = (describe_tree(&pool.path("")), fs::metadata(&file).unwrap().ino());

    pool.unmount();
    pool.forget_state();
    pool.destroy(&[1, 6, 7, 12]);
    pool.mount();
    assert_eq!(describe_tree(&pool.path("")), tree);
    let hard = fs::metadata(pool.path("hard")).unwrap();
    assert_eq!((hard.ino(), hard.modified().unwrap()), (ino, long_ago));
}

#[test]
fn holes_take_no_space_and_can_be_found_and_punched() {
    let pool = Pool::new(3);
    let file = File::create_new(pool.path("sparse")).unwrap();
    file.write_all_at(&noise(1, 3 * MIB), 1 << 40).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(&file, punch, (1 << 40) + MIB as u64, MIB as u64).unwrap();
    drop(file);
    pool.remount();
    let file = File::open(pool.path("sparse")).unwrap();
    let seek = |to| rustix::fs::seek(&file, to).map(|at| (at - (1 << 40)) as usize);
    assert_eq!(seek(SeekFrom::Data(0)), Ok(0));
    assert_eq!(seek(SeekFrom::Hole(1 << 40)), Ok(MIB));
    assert_eq!(seek(SeekFrom::Data((1 << 40) + MIB as u64)), Ok(2 * MIB));
    assert_eq!(seek(SeekFrom::Data(1 << 41)), Err(Errno::NXIO));
    assert_eq!(file.metadata().unwrap().blocks() * 512, 2 * MIB as u64);
}

#[test]
fn rename_obeys_its_flags_and_a_nameless_file_can_be_given_a_name() {
    let pool = Pool::new(3);
    let (a, b) = (pool.path("a"), pool.path("b"));
    fs::write(&a, "file").unwrap();
    fs::create_dir(&b).unwrap();
    let rename = |flags| rustix::fs::renameat_with(CWD, &a, CWD, &b, flags);
    assert_eq!(rename(RenameFlags::NOREPLACE), Err(Errno::EXIST));
    rename(RenameFlags::EXCHANGE).unwrap();

    let mut nameless = File::options().write(true).custom_flags(libc::O_TMPFILE).open(&a).unwrap();
    nameless.write_all(b"named").unwrap();
    let by_descriptor = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&nameless));
    rustix::fs::linkat(CWD, by_descriptor, CWD, a.join("c"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(nameless);
    pool.remount();
    assert_eq!([&b, &a.join("c")].map(|it| fs::read_to_string(it).unwrap()), ["file", "named"]);
    assert_eq!(errno(fs::write(pool.path(&"n".repeat(256)), "")), Some(libc::ENAMETOOLONG));
}

#[test]
fn o_sync_and_o_direct_writes_are_durable_when_they_return() {
    let pool = Pool::new(4);
    let flags = [libc::O_SYNC, libc::O_DSYNC, libc::O_SYNC | libc::O_DIRECT];
    for (index, flags) in flags.into_iter().enumerate() {
        let path = pool.path(&index.to_string());
        let mut file =
            File::options().write(true).create(true).custom_flags(flags).open(&path).unwrap();
        let bytes = noise(index as u64, 2 * MIB);
        bytes.chunks(MIB).for_each(|chunk| file.write_all(chunk).unwrap());
        pool.end_daemon(Signal::KILL);
        drop(file);
        pool.mount();
        assert!(fs::read(path).unwrap() == bytes);
    }
}

#[test]
fn locks_exclude_each_other() {
    let pool = Pool::new(2);
    let first = File::create(pool.path("lock")).unwrap();
    let second = File::open(pool.path("lock")).unwrap();
    first.lock().unwrap();
    assert!(second.try_lock_shared().is_err());
    first.unlock().unwrap();
    second.try_lock().unwrap();
}

#[test]
fn the_access_time_follows_a_change_once_and_never_with_noatime() {
    for (options, is_renewed) in [("", true), ("-o noatime", false)] {
        let pool = Pool::with(2, options);
        let (path, old) = (pool.path("file"), UNIX_EPOCH + Duration::from_secs(1000));
        fs::write(&path, "text").unwrap();
        File::open(&path).unwrap().set_times(FileTimes::new().set_accessed(old)).unwrap();
        let read = || read_cold(&path).and_then(|_| fs::metadata(&path)?.accessed()).unwrap();
        let first = read();
        assert_eq!((first > old, read()), (is_renewed, first));
    }
}

#[test]
fn appends_of_many_writers_are_each_whole_and_a_reader_sees_what_was_written_last() {
    let pool = Pool::new(4);
    std::thread::scope(|scope| {
        for writer in 1..=8u8 {
            let (shared, own) = (pool.path("log"), pool.path(&writer.to_string()));
            scope.spawn(move || {
                let mut log = File::options().append(true).create(true).open(shared).unwrap();
                let (writing, reading) = (File::create(&own).unwrap(), File::open(&own).unwrap());
                for step in 0..200 {
                    log.write_all(&[writer; 1000]).unwrap();
                    let (bytes, mut found) = (noise(step, 200_000), vec![0; 200_000]);
                    writing.write_all_at(&bytes, step % 7 * 1000).unwrap();
                    reading.read_exact_at(&mut found, step % 7 * 1000).unwrap();
                    assert!(found == bytes);
                }
            });
        }
    });
    pool.remount();
    let log = fs::read(pool.path("log")).unwrap();
    assert_eq!(log.len(), 8 * 200 * 1000);
    assert!(log.chunks(1000).all(|record| record[0] > 0 && record == [record[0]; 1000]));
}

#[test]
fn a_huge_folder_lists_each_entry_once_while_others_come_and_go() {
    let (pool, count) = (Pool::new(4), scale(20_000, 500_000));
    let name = |index: usize| format!("{:x}", index.wrapping_mul(0x9E37_79B9_7F4A_7C15));
    (0..count).for_each(|index| drop(File::create(pool.path(&name(index))).unwrap()));
    pool.remount();
    let mut seen = BTreeSet::new();
    for entry in fs::read_dir(pool.path("")).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if !name.starts_with("moved") {
            assert!(seen.insert(name));
            if seen.len() % 10 == 0 {
                fs::rename(entry.path(), pool.path(&format!("moved{}", seen.len()))).unwrap();
            }
        }
    }
    assert!((0..count).all(|index| seen.contains(&name(index))));
}

#[test]
fn a_listing_ends_and_shows_each_file_once_while_they_get_new_names() {
    let pool = Pool::new(2);
    let rename = |from: &Path, to: &Path| fs::rename(from, to).unwrap();
    let relink = |from: &Path, to: &Path| {
        fs::hard_link(from, to).and_then(|()| fs::remove_file(from)).unwrap();
    };
    (0..1000).for_each(|number| fs::write(pool.path(&number.to_string()), "").unwrap());
    for (round, change) in [rename, relink].into_iter().enumerate() {
        let entries = fs::read_dir(pool.path("")).unwrap().take(3000).enumerate();
        let listed = entries
            .map(|(at, it)| change(&it.unwrap().path(), &pool.path(&format!("{round}.{at}"))));
        assert_eq!(listed.fold(0, |count, ()| count + 1), 1000);
        assert_eq!(fs::read_dir(pool.path("")).unwrap().count(), 1000);
    }
}

#[test]
fn a_listing_that_starts_over_in_the_kernels_cache_misses_no_name() {
    let pool = Pool::new(2);
    let make = |numbers: std::ops::Range<u32>| {
        numbers.for_each(|it| fs::write(pool.path(&it.to_string()), "").unwrap())
    };
    let list = |most| fs::read_dir(pool.path("")).unwrap().take(most).count();
    make(0..3000);
    let mut reader = rustix::fs::Dir::new(fs::File::open(pool.path("")).unwrap()).unwrap();
    assert_eq!(reader.by_ref().take(10).count(), 10);
    make(3000..3005);
    assert_eq!([list(9999), list(9999)], [3005; 2]);
    reader.rewind();
    assert_eq!(reader.by_ref().take(500).count(), 500);
    fs::write(pool.path("0"), "")
        .and_then(|()| fs::rename(pool.path("0"), pool.path("zero")))
        .unwrap();
    list(1);
    assert_eq!(500 + reader.count(), 3005 + 2);
}
