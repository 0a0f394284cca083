//! Rollbacks that are cut off, that meet other calls, and that meet links to elsewhere.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::pool::{Pool, holds_noise, long_name, make_many, store_noise};
use super::transfers::{assert_rows_agree, churn, make, rename, seen, stepwise};
use crate::fs::snapshots::roll_back;
use crate::fs::{Allocate, Error, Handle, Node, RenameMode, XattrMode};
use crate::meta::{Access, OpenOptions, open};
use crate::pool::check;
use crate::sim::Rng;
use crate::sim::daemon::Process;
use crate::sim::snapshots::number_at;

#[test]
fn a_power_cut_at_any_write_leaves_all_of_a_rollback_or_none() {
    for path in ["", "top"] {
        let (pool, rng) = (stepwise(2, "mds"), &mut Rng::with_seed(3));
        let (process, daemon) = pool.mount();
        let [old, new] = ["old", "new"].map(|name| {
            churn(&daemon.fs, rng, 70);
            let _ =
                number_at(&daemon.fs, "top").map_err(|_| make(&daemon.fs, "top", libc::S_IFDIR));
            for name in ["a", "b", "c"].iter().filter(|it| number_at(&daemon.fs, it).is_ok()) {
                rename(&daemon.fs, name, &format!("top/{name}{}", rng.u32(..)));
            }
            daemon.fs.create_snapshot(name.as_bytes()).unwrap();
            seen(&daemon.fs, None, path)
        });
        drop((daemon, process));
        let writes = pool.cut_at_each_write(
            |_, daemon| drop(roll_back(&daemon.fs, b"old", path.as_bytes())),
            |pool| {
                let reader = Process::start(&pool.machine).unwrap();
                let options = OpenOptions {
                    access: Access::Read,
                    working_copy: None,
                    accept_rollback: false,
                    tuning: pool.shape.tuning.clone(),
                };
                let meta = open(reader.discover().unwrap(), &options).unwrap();
                assert_eq!(check(&meta, &|_| ()).unwrap().inconsistencies, Vec::<String>::new());
                drop((meta, reader));
                assert_rows_agree(pool);
                let (_process, daemon) = pool.mount();
                let found = seen(&daemon.fs, None, path);
                assert!(
                    (found == old || found == new) && seen(&daemon.fs, Some("new"), path) == new
                );
            },
        );
        assert!(old != new && writes > 20, "{writes}");
    }
}

#[test]
fn other_calls_see_a_folder_before_its_rollback_or_after_and_never_between() {
    let pool = stepwise(2, "mds");
    let (_process, daemon) = pool.mount();
    let (fs, is_over) = (&daemon.fs, AtomicBool::new(false));
    let file = Handle::new(make(fs, "file", libc::S_IFREG));
    for (name, byte) in [("0", 0), ("1", 1)] {
        (0..20).for_each(|at| _ = fs.write(&file, 2 * (20 - at), &[byte + 1], false).unwrap());
        make_many(&daemon, 9 * byte as usize..9 * (byte as usize + 1));
        fs.create_snapshot(name.as_bytes()).unwrap();
    }
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for (round, path) in (0..20).zip(["", "", "file", "file"].iter().cycle()) {
                roll_back(fs, (round % 2).to_string().as_bytes(), path.as_bytes()).outcome.unwrap();
            }
            is_over.store(true, Relaxed);
        });
        while !is_over.load(Relaxed) {
            let bytes = fs.read(&file, 2, 99).unwrap();
            assert!(bytes.iter().step_by(2).all(|byte| *byte == bytes[0]), "{:?}", &bytes[..]);
            fs.list(Node::ROOT, 2, false, |_| true).unwrap();
        }
    });
    assert_eq!(fs.meta.copy.health().failures, 0);
}

#[test]
fn what_was_moved_or_linked_out_of_a_path_stays_as_it_is_and_shares_its_bytes() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let fs = &daemon.fs;
    make(fs, "dir", libc::S_IFDIR);
    make(fs, "dir/sub", libc::S_IFDIR);
    for (name, to) in [("a", "dir/sub/a"), ("b", "dir/b"), ("c", "dir/c")] {
        store_noise(&daemon, name, 9000);
        rename(fs, name, to);
    }
    fs.create_snapshot(b"s").unwrap();
    rename(fs, "dir/sub", "moved");
    let [b, c] = ["dir/b", "dir/c"].map(|path| Node(number_at(fs, path).unwrap()));
    fs.link(b, Node::ROOT, b"b").and(fs.link(c, Node::ROOT, b"c")).unwrap();
    fs.write(&Handle::new(b), 0, b"news", false).unwrap();
    let outside = ["moved", "b"].map(|path| seen(fs, None, path));
    roll_back(fs, b"s", b"dir").outcome.unwrap();
    assert!(seen(fs, None, "dir") == seen(fs, Some("s"), "dir"));
    assert!(
        ["moved", "b"].map(|path| seen(fs, None, path)) == outside
            && holds_noise(&daemon, "c", 9000)
    );
    assert_eq!(number_at(fs, "dir/c").unwrap(), c.0);
    assert_eq!(fs.maintenance.usage.totals().used_bytes(), 27_004);
}

#[test]
fn a_name_that_the_kernel_has_wrong_cannot_change_until_it_has_looked_again_or_been_told() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let fs = &daemon.fs;
    ["a", "b"].into_iter().for_each(|name| _ = make(fs, name, libc::S_IFREG));
    fs.create_snapshot(b"s").unwrap();
    fs.rename((Node::ROOT, b"a"), (Node::ROOT, b"b"), RenameMode::Exchange, None).unwrap();
    let untold = roll_back(fs, b"s", b"");
    assert!(matches!(fs.remove(Node::ROOT, b"a", false), Err(Error::Stale)));
    number_at(fs, "a").unwrap();
    fs.remove(Node::ROOT, b"a", false).unwrap();
    drop(untold);
    fs.remove(Node::ROOT, b"b", false).unwrap();
}

#[test]
fn room_that_was_set_aside_past_a_files_old_end_comes_back() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let (fs, how) = (&daemon.fs, Allocate { clear: false, extend: true, keep_room: false });
    let file = make(fs, "file", libc::S_IFREG);
    fs.create_snapshot(b"s").unwrap();
    fs.allocate(file, 0, 9000, how).unwrap();
    roll_back(fs, b"s", b"").outcome.unwrap();
    assert_eq!(fs.maintenance.usage.totals().reserved_bytes, 0);
}

#[test]
fn a_full_pool_refuses_a_rollback_that_adds_many_rows_and_takes_one_that_adds_few_or_none() {
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let fs = &daemon.fs;
    make(fs, "dir", libc::S_IFDIR);
    for number in 0..40 {
        let file = make(fs, &format!("dir/{number}"), libc::S_IFREG);
        fs.set_xattr(file, b"user.a", &long_name(0).repeat(20), XattrMode::Any, false).unwrap();
    }
    let (dir, empty) = (Node(number_at(fs, "dir").unwrap()), |dir| {
        (0..40).for_each(|it: u8| _ = fs.remove(dir, it.to_string().as_bytes(), false));
    });
    fs.create_snapshot(b"old").unwrap();
    empty(dir);
    fs.create_snapshot(b"new").unwrap();
    pool.machine
        .lock()
        .bays
        .iter_mut()
        .for_each(|it| it.room_bytes = it.drive.used_bytes() + (2 << 20));
    fs.store.probe(true);
    for path in ["", "dir"] {
        let refusal = roll_back(fs, b"old", path.as_bytes()).outcome.unwrap_err();
        assert!(refusal.to_string().contains("too full") && seen(fs, None, "dir").len() == 1);
    }
    roll_back(fs, b"old", b"dir/7").outcome.unwrap();
    roll_back(fs, b"new", b"").outcome.unwrap();
}
