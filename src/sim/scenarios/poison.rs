//! Journals with rows that contradict each other, or make no sense at all.

use std::io;

use super::pool::{Pool, is_intact, status, store, work};
use crate::format::{Entry, Extent, Inode, Life, Loss, Snapshot, Table, Tail, Time, Xattr};
use crate::fs::{Handle, NewNode, Node, RenameMode, SetAttr, XattrMode};
use crate::jobs::JobName;
use crate::meta::Tables;
use crate::pool::check;
use crate::sim::daemon::{Daemon, Process};
use crate::sim::{Rng, one_in};

const LIVES: u32 = i32::MAX as u32;

/// Commits what `poison` does to the rows, and mounts the disks alone.
fn poisoned(
    pool: &Pool,
    (process, daemon): (Process, Daemon),
    poison: impl FnMut(&mut Tables) -> io::Result<()>,
) -> (Process, Daemon) {
    daemon.fs.meta.with(poison).unwrap();
    daemon.fs.meta.log.commit(&|_| Ok(true)).unwrap();
    drop((process, daemon));
    pool.machine.lock().state_folder.clear();
    pool.mount()
}

#[test]
fn a_file_whose_name_was_overwritten_unseen_turns_up_in_lost_and_found() {
    let pool = Pool::new(3, "mds");
    let mounted = pool.mount();
    let (old, new) = (store(&mounted.1, "old", 1000), store(&mounted.1, "new", 2000));
    let (_process, daemon) = poisoned(&pool, mounted, |rows| {
        let [new, old] = <[Entry; 2]>::try_from(rows.all::<Entry>()?).unwrap();
        rows.delete(&new)?;
        rows.put(Entry { name: old.name, ..new })
    });
    let folder = daemon.fs.lookup(Node::ROOT, b"lost+found").unwrap().node;
    let found = daemon.fs.lookup(folder, format!("#{}", old.node.0).as_bytes()).unwrap().node;
    assert!(found == old.node && is_intact(&daemon, &old, 1000) && is_intact(&daemon, &new, 2000));
    assert!(daemon.fs.meta.mended.iter().any(|it| it.contains("/lost+found/#")));
}

#[test]
fn bytes_past_the_end_are_dropped_wherever_they_start_and_whatever_the_inode_counts() {
    for (start, allocated) in [(0, 1000), (0, 10), (5000, 1000), (5000, 10)] {
        let pool = Pool::new(3, "mds");
        let mounted = pool.mount();
        let file = store(&mounted.1, "file", 0);
        mounted.1.fs.write(&file, start, &[7; 1000], false).unwrap();
        mounted.1.fs.syncer.sync().unwrap();
        let size = start + 400;
        let (_process, daemon) = poisoned(&pool, mounted, |rows| {
            let inode = rows.all::<Inode>()?.pop().unwrap();
            rows.put(Inode { size, allocated, ..inode })
        });
        let extents = daemon.fs.meta.with(|rows| rows.all::<Extent>()).unwrap();
        assert_eq!(Vec::from_iter(extents.iter().map(|it| (it.start, it.end))), [(start, size)]);
    }
}

/// Near to `usual`, or at an edge.
fn odd(rng: &mut Rng, usual: u64) -> u64 {
    let edges = [0, 1, 2, 5, 1 << 31, 1 << 40, (1 << 44) - 9, u64::MAX >> 1, u64::MAX];
    match rng.u32(..8) {
        0 => edges[rng.usize(..edges.len())],
        1 => usual ^ (1 << rng.u32(..16)),
        _ => usual,
    }
}

/// Deletes a row, or writes it again after `twist`, and perhaps for other generations.
fn spoil<T: Table>(
    rows: &mut Tables,
    rng: &mut Rng,
    twist: fn(&mut T, &mut Rng),
) -> io::Result<()> {
    let Some((mut life, mut row)) = rng.choice(rows.page::<T>(None, 100)?) else { return Ok(()) };
    if one_in(rng, 4) {
        return rows.delete_version(life.died, &row);
    } else if one_in(rng, 6) {
        life = Life { born: rng.u32(..3), died: [0, 1, 2, LIVES, u32::MAX][rng.usize(..5)] };
    }
    twist(&mut row, rng);
    rows.put_version(life, row)
}

fn spoil_any(rows: &mut Tables, rng: &mut Rng) -> io::Result<()> {
    let span = rows.all::<Extent>()?.iter().map(|it| it.span).min().unwrap_or(0);
    match rng.u32(..10) {
        0..3 => spoil(rows, rng, |it: &mut Inode, rng| {
            for field in [&mut it.ino, &mut it.size, &mut it.allocated, &mut it.parent] {
                *field = odd(rng, *field);
            }
            for field in [&mut it.mode, &mut it.links, &mut it.xattr_bytes] {
                *field = odd(rng, (*field).into()) as u32;
            }
            (it.next_cookie, it.mtime) = (odd(rng, it.next_cookie), Time(rng.i128(..)));
        }),
        3..5 => spoil(rows, rng, |it: &mut Entry, rng| {
            for field in [&mut it.parent, &mut it.ino, &mut it.cookie] {
                *field = odd(rng, *field);
            }
            it.kind = odd(rng, it.kind.into()) as u32;
        }),
        5..8 => spoil(rows, rng, |it: &mut Extent, rng| {
            for field in [&mut it.ino, &mut it.start, &mut it.end, &mut it.span, &mut it.offset] {
                *field = odd(rng, *field);
            }
        }),
        8 => spoil(rows, rng, |it: &mut Xattr, rng| it.ino = odd(rng, it.ino)),
        _ => match rng.u32(..3) {
            0 => rows.put(Tail { span, end: odd(rng, 900_000), bytes: vec![1; 100].into() }),
            1 => rows.put(Loss { span, start: odd(rng, 10), end: odd(rng, 20) }),
            _ => spoil(rows, rng, |it: &mut Snapshot, rng| {
                (it.generation, it.taken) = (odd(rng, 0) as u32, Time(rng.i128(..)));
            }),
        },
    }
}

/// Tries all that a user could on all that names lead to. Any of it may fail, and none may panic.
fn rummage(daemon: &Daemon, folder: Node, depth: usize) {
    let (fs, mut names) = (&daemon.fs, Vec::new());
    let _ = fs.list(folder, 2, true, |entry| {
        names.push((entry.name.to_vec(), entry.node, entry.kind == libc::S_IFDIR));
        names.len() < 100
    });
    for (name, node, is_folder) in names {
        let file = Handle::new(node);
        if is_folder && depth > 0 {
            rummage(daemon, node, depth - 1);
        }
        drop((fs.read(&file, 0, 1 << 20), fs.xattr_names(node), fs.remove_xattr(node, b"user.a")));
        drop((fs.write(&file, 500, b"new", false), fs.syncer.fsync(node), fs.read(&file, 0, 1000)));
        let _ = fs.set_attr(node, &SetAttr { size: Some(700), ..SetAttr::default() });
        let _ = fs.rename((folder, &name), (folder, b"moved"), RenameMode::Replace, None);
        let _ = fs.remove(folder, b"moved", is_folder);
    }
}

#[test]
fn no_rows_stop_a_mount_or_abort_it_and_one_mending_is_enough() {
    let original = Pool::new(3, "mds");
    let (process, daemon) = original.mount();
    let (fs, new) = (&daemon.fs, NewNode { mode: libc::S_IFDIR, ..NewNode::default() });
    let outer = fs.make(Node::ROOT, Some(b"outer"), &new).unwrap().node;
    let inner = fs.make(outer, Some(b"inner"), &new).unwrap().node;
    for (name, folder) in [("a", outer), ("b", inner)] {
        let file = store(&daemon, name, 9000);
        fs.link(file.node, folder, b"link").unwrap();
        fs.set_xattr(file.node, b"user.a", b"value", XattrMode::Any, false).unwrap();
        fs.create_snapshot(name.as_bytes()).unwrap();
        fs.write(&file, 3000, &[8; 2000], false).unwrap();
    }
    fs.close().unwrap();
    drop((daemon, process));

    let mut mendings = 0;
    for seed in 0..300 {
        println!("seed {seed}");
        let (pool, mut rng) = (original.copy(), Rng::with_seed(seed));
        let poison = |rows: &mut Tables| (0..=seed % 8).try_for_each(|_| spoil_any(rows, &mut rng));
        let mounted = poisoned(&pool, pool.mount(), poison);
        mendings += usize::from(!mounted.1.fs.meta.mended.is_empty());
        let (_process, daemon) = poisoned(&pool, mounted, |_| Ok(()));
        assert_eq!(daemon.fs.meta.mended, [""; 0]);
        let found = check(&daemon.fs.meta, &|_| ()).unwrap().inconsistencies;
        assert!(found.iter().all(|it| it.starts_with("no segment holds")), "{found:?}");

        work(&daemon, JobName::Compact);
        [Node::SNAPSHOTS, Node::ROOT].into_iter().for_each(|top| rummage(&daemon, top, 4));
        status(&daemon);
        assert_eq!(daemon.fs.meta.copy.health().failures, 0);
    }
    assert!(mendings > 150, "{mendings}");
}
