//! Chains of streams between pools, through power cuts, and streams that make no sense.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde_bytes::ByteBuf;

use super::pool::{Pool, make_many, store_noise, work};
use crate::format::stream::{FileRef, Frame, Place, Record, StreamReader, StreamWriter};
use crate::format::{Extent, ROOT_INO, Time};
use crate::fs::snapshots::{Transfers, diff, roll_back};
use crate::fs::{Error, Fs, Handle, NewNode, Node, RenameMode};
use crate::jobs::JobName::Compact;
use crate::meta::Access;
use crate::sim::daemon::Process;
use crate::sim::model::Item;
use crate::sim::observe::observe;
use crate::sim::op::Op;
use crate::sim::snapshots::{number_at, reached, receive, send};
use crate::sim::trees::{describe, paths, resolve};
use crate::sim::workload::Workload;
use crate::sim::{Rng, one_in};

type Description = BTreeMap<String, (String, Item)>;

/// Its large operations take many steps, and commit between them.
pub fn stepwise(disks: usize, code: &str) -> Pool {
    let mut pool = Pool::new(disks, code);
    (pool.shape.tuning.batch_rows, pool.shape.tuning.max_pending_bytes) = (2, 400);
    pool
}

/// Makes so many calls at random, and none on snapshots.
pub fn churn(fs: &Fs, rng: &mut Rng, calls: usize) {
    let mut model = observe(fs).unwrap().model;
    for _ in 0..calls {
        let mut op = Workload { rng, model: &model, scale_bytes: 9000 }.draw();
        let is_large = matches!(&op, Op::Write { bytes, .. } if bytes.0.len() > 9000);
        let is_left_out = matches!(op, Op::CreateSnapshot(_) | Op::DeleteSnapshot(_));
        if !is_large && !is_left_out && model.objections(&op).is_empty() {
            let made = op.perform(fs).unwrap();
            model.apply(&op, made);
            made.into_iter().for_each(|ino| fs.forget(Node(ino), 1).unwrap());
            model.reap(&Default::default());
        }
    }
}

pub fn seen(fs: &Fs, snapshot: Option<&str>, path: &str) -> Description {
    describe(observe(fs).unwrap().model.tree(snapshot), path)
}

fn whole(fs: &Fs, name: &str, base: Option<&str>) -> Vec<u8> {
    send(fs, name, base, "", Place::default()).unwrap()
}

pub fn make(fs: &Fs, path: &str, mode: u32) -> Node {
    let (above, name) = path.rsplit_once('/').unwrap_or(("", path));
    let (folder, new) =
        (Node(number_at(fs, above).unwrap()), NewNode { mode, ..NewNode::default() });
    let node = fs.make(folder, Some(name.as_bytes()), &new).unwrap().node;
    fs.forget(node, 1).unwrap();
    node
}

pub fn rename(fs: &Fs, from: &str, to: &str) {
    let [from, to] = [from, to].map(|path| path.rsplit_once('/').unwrap_or(("", path)));
    let [from, to] = [from, to].map(|it| (Node(number_at(fs, it.0).unwrap()), it.1.as_bytes()));
    fs.rename(from, to, RenameMode::Replace, None).unwrap();
}

/// With the state folder gone, the mount checks the rows against each other.
pub fn assert_rows_agree(pool: &Pool) {
    let pool = pool.copy();
    pool.machine.lock().state_folder.clear();
    let (_process, daemon) = pool.mount();
    daemon.fs.close().unwrap();
    drop((daemon, _process));
    pool.machine.lock().state_folder.clear();
    assert_eq!(pool.mount().1.fs.meta.mended, Vec::<String>::new());
}

#[test]
fn chains_of_streams_arrive_whole_or_not_at_all_through_power_cuts() {
    let (mut cuts, mut resumptions) = (0, 0);
    for seed in 0..24 {
        let rng = &mut Rng::with_seed(seed);
        let (source, target) =
            (Pool::new(2, "mds"), stepwise(4, ["mds", "msr"][seed as usize % 2]));
        let ((_process, from), copy) = (source.mount(), ["copy", ""][seed as usize / 2 % 2]);
        let (folder, mut base) = (["", "", "a"][seed as usize % 3], None::<String>);
        for name in (0..6).map(|round| round.to_string()) {
            churn(&from.fs, rng, 40);
            if let Some(earlier) =
                rng.choice(from.fs.snapshots().unwrap()).filter(|_| one_in(rng, 5))
            {
                roll_back(&from.fs, &earlier.name, b"").outcome.unwrap();
            }
            let live = observe(&from.fs).unwrap().model.live;
            if !resolve(&live, folder).is_some_and(|it| live[&it].is(libc::S_IFDIR)) {
                let _ = from.fs.remove(Node::ROOT, b"a", false);
                make(&from.fs, "a", libc::S_IFDIR);
            }
            from.fs.create_snapshot(name.as_bytes()).unwrap();
            let (wanted, before) =
                (seen(&from.fs, Some(&name), folder), seen(&target.mount().1.fs, None, copy));
            for attempt in 0.. {
                let (process, daemon) = target.mount();
                let has_it =
                    daemon.fs.snapshots().unwrap().iter().any(|it| it.name == name.as_bytes());
                let expected = if has_it { &wanted } else { &before };
                assert!(seen(&daemon.fs, None, copy) == *expected, "seed {seed}, {name}");
                if has_it {
                    assert!(seen(&daemon.fs, Some(&name), copy) == wanted, "seed {seed}, {name}");
                    break;
                }
                if one_in(rng, 3) {
                    // Neither may disturb a draft, nor make one stream differ from the next.
                    [&from, &daemon].into_iter().for_each(|it| work(it, Compact));
                    daemon.fs.create_snapshot(format!("{name}.{attempt}").as_bytes()).unwrap();
                }
                let start = if one_in(rng, 4) {
                    Place::default()
                } else {
                    reached(&daemon.fs, copy).unwrap()
                };
                let stream = send(&from.fs, &name, base.as_deref(), folder, start).unwrap();
                let len = if one_in(rng, 3) { rng.usize(..stream.len()) } else { stream.len() };
                target.machine.lock().set_fuse(Some(rng.usize(..60 << attempt.min(9))));
                let outcome = receive(&daemon.fs, copy, &name, &stream[..len]);
                assert!(outcome.is_ok() || !process.is_running(), "seed {seed}: {outcome:?}");
                cuts += usize::from(!process.is_running());
                resumptions += usize::from(start > Place::default());
                target.cut_power();
                drop((daemon, process));
                target.machine.lock().set_fuse(None);
            }
            base = Some(name);
        }
        assert_rows_agree(&target);
    }
    assert!(cuts > 30 && resumptions > 30, "{cuts} and {resumptions}");
}

#[test]
fn a_power_cut_at_any_write_leaves_the_old_folder_or_the_new_even_to_a_read_only_mount() {
    let (source, target, rng) = (Pool::new(2, "mds"), stepwise(2, "mds"), &mut Rng::with_seed(3));
    let (_process, from) = source.mount();
    let [old, new] = ["old", "new"].map(|name| {
        churn(&from.fs, rng, 70);
        from.fs.create_snapshot(name.as_bytes()).unwrap();
        seen(&from.fs, None, "")
    });
    let full = whole(&from.fs, "old", None);
    assert!(receive(&target.mount().1.fs, "copy", "old", &full).unwrap());
    let (changes, halfway) = (whole(&from.fs, "new", Some("old")), Cell::new(0));
    target.cut_at_each_write(
        |_, daemon| drop(receive(&daemon.fs, "copy", "new", &changes)),
        |pool| {
            let reader = Process::start(&pool.machine).unwrap();
            let fs = reader.mount(&pool.shape, Access::Read).unwrap().fs.clone();
            halfway.update(|it| it + usize::from(fs.meta.totals(|rows| rows.pending_bytes()) > 0));
            let (found, snapshots) = (seen(&fs, None, "copy"), fs.snapshots().unwrap().len());
            assert!(found == *if snapshots == 2 { &new } else { &old });
            drop((fs, reader));
            assert_rows_agree(pool);
        },
    );
    assert!(halfway.get() > 0);
}

#[test]
fn holes_hard_links_and_clones_take_no_more_room_in_the_copy_and_are_sent_once() {
    let (source, target) = (Pool::new(2, "mds"), Pool::new(3, "mds"));
    let ((_one, from), (_other, to)) = (source.mount(), target.mount());
    let (fs, len) = (&from.fs, 300_000);
    store_noise(&from, "file", len as usize);
    let (file, clone) = (Node(number_at(fs, "file").unwrap()), make(fs, "clone", libc::S_IFREG));
    fs.clone_range(file, 1000, clone, 1 << 40, len).unwrap();
    fs.clone_range(file, 0, file, 2 * len, len).unwrap();
    fs.link(file, Node::ROOT, b"link").unwrap();
    fs.create_snapshot(b"1").unwrap();
    fs.clone_range(file, 0, make(fs, "later", libc::S_IFREG), 7, len).unwrap();
    fs.write(&Handle::new(file), 5000, b"news", false).unwrap();
    fs.create_snapshot(b"2").unwrap();
    let streams = [("1", whole(fs, "1", None)), ("2", whole(fs, "2", Some("1")))];
    assert!(streams[0].1.len() < 301_000 && streams[1].1.len() < 1000);
    assert!(streams.iter().all(|(name, it)| receive(&to.fs, "", name, it).unwrap()));
    let [sent, received] = [fs, &to.fs].map(|it| it.maintenance.usage.totals());
    assert_eq!((received.live_bytes, received.used_bytes()), (sent.live_bytes, len + 4));
    assert_eq!(number_at(&to.fs, "link").unwrap(), number_at(&to.fs, "file").unwrap());
}

#[test]
fn a_stream_and_its_receiver_look_at_the_rows_that_have_changed_and_at_few_others() {
    let (source, target) = (Pool::new(2, "mds"), Pool::new(2, "mds"));
    let ((_one, from), (_other, to)) = (source.mount(), target.mount());
    let (fs, file) = (&from.fs, Handle::new(make(&from.fs, "file", libc::S_IFREG)));
    fs.create_snapshot(b"0").unwrap();
    make_many(&from, 0..3000);
    (0..3000).for_each(|at| _ = fs.write(&file, 2 * at, b"x", false).unwrap());
    fs.create_snapshot(b"1").unwrap();
    let most = to
        .fs
        .meta
        .metered(|| assert!(receive(&to.fs, "copy", "1", &whole(fs, "1", None)).unwrap()));
    assert!(most.most_in_a_step < 1000, "{most:?}");
    make_many(&from, 3000..3002);
    fs.write(&file, 3001, b"y", false).unwrap();
    fs.create_snapshot(b"2").unwrap();
    let mut stream = Vec::new();
    let meters = [
        fs.meta.metered(|| stream = whole(fs, "2", Some("1"))),
        to.fs.meta.metered(|| assert!(receive(&to.fs, "copy", "2", &stream).unwrap())),
        fs.meta.metered(|| diff(fs, b"1", None, |_| Ok(())).unwrap()),
        fs.meta.metered(|| roll_back(fs, b"1", b"file").outcome.unwrap()),
        fs.meta.metered(|| roll_back(fs, b"1", b"").outcome.unwrap()),
    ];
    assert!(meters.iter().all(|it| it.rows_read < 500), "{meters:?}");
}

#[test]
fn a_folder_that_changes_during_a_transfer_refuses_it_and_others_may_change() {
    let (source, target) = (Pool::new(2, "mds"), Pool::new(2, "mds"));
    let ((_one, from), (_other, to)) = (source.mount(), target.mount());
    for name in ["1", "2"] {
        store_noise(&from, name, 50_000);
        from.fs.create_snapshot(name.as_bytes()).unwrap();
    }
    let (full, changes) = (whole(&from.fs, "1", None), whole(&from.fs, "2", Some("1")));
    assert!(!receive(&to.fs, "copy", "1", &full[..full.len() - 1]).unwrap());
    make(&to.fs, "beside", libc::S_IFREG);
    assert!(receive(&to.fs, "copy", "1", &full).unwrap() && number_at(&to.fs, "beside").is_ok());

    assert!(!receive(&to.fs, "copy", "2", &changes[..changes.len() - 1]).unwrap());
    let rest = send(&from.fs, "2", Some("1"), "", reached(&to.fs, "copy").unwrap()).unwrap();
    rename(&to.fs, "copy/1", "moved");
    let before = seen(&to.fs, None, "");
    for stream in [&rest, &changes] {
        let refusal = receive(&to.fs, "copy", "2", stream).unwrap_err().to_string();
        assert!(refusal.contains("has changed") && refusal.contains("copy/1"), "{refusal}");
        assert!(seen(&to.fs, None, "") == before);
    }
    // It brings back a clone, with another number.
    roll_back(&to.fs, b"1", b"copy").outcome.unwrap();
    assert!(receive(&to.fs, "copy", "2", &changes).unwrap());
    assert!(seen(&to.fs, None, "copy") == seen(&from.fs, None, ""));
    assert!(
        Transfers(&to.fs).unfinished().unwrap().is_empty() && number_at(&to.fs, "moved").is_ok()
    );
}

fn frames(stream: &[u8]) -> Vec<(Record, Vec<u8>)> {
    let mut reader = StreamReader::new(stream).unwrap();
    let frames = std::iter::from_fn(|| reader.read().ok());
    frames.map(|Frame { record, data }| (record, data.map_or(vec![], |it| it.to_vec()))).collect()
}

/// Gives one of a record's fields a value that no sender would.
fn garble(record: &mut Record, rng: &mut Rng) {
    let names =
        ["", ".", "..", "../outside", "/outside", "a/../..", "a\0", "a", "b", "a/a", ".snapshots"];
    let name = ByteBuf::from(rng.choice(names).unwrap());
    let number = rng.choice([0, 1, 2, 3, 9, 5000, 1 << 40, i64::MAX as u64, u64::MAX]).unwrap();
    let any = if rng.bool() { FileRef::Old(name.clone()) } else { FileRef::New(number) };
    match (record, rng.u32(..4)) {
        (Record::Item { key, .. }, 0) => *key = number,
        (Record::Item { file, .. } | Record::Share { from: file, .. }, 1..3) => *file = any,
        (Record::Attributes(it), 0) => it.mode ^= 1 << rng.u32(10..32),
        (Record::Attributes(it), 1) => it.size = rng.choice([0, 1, 5000, u64::MAX]).unwrap(),
        (Record::Attributes(it), 2) => it.target = name,
        (Record::Attributes(it), _) if rng.bool() => it.uid = u32::MAX,
        (Record::Attributes(it), _) => it.times[1] = Time(i128::MAX),
        (Record::Xattr { name: it, .. } | Record::Entry { name: it, .. }, 0) => *it = name,
        (Record::Xattr { name, .. }, _) => *name = b"system.posix_acl_access".to_vec().into(),
        (Record::Entry { file, .. }, _) => *file = Some(any).filter(|_| !one_in(rng, 4)),
        (Record::Hole { len, .. } | Record::Share { len, .. }, 0) => *len = number,
        (Record::Share { is_from_base, .. }, _) => *is_from_base ^= true,
        (Record::Write { offset } | Record::Hole { offset, .. }, _) => *offset = number,
        _ => {}
    }
}

#[test]
fn whatever_a_stream_says_it_leaves_a_sound_tree_and_changes_nothing_outside() {
    let mut refusals = BTreeSet::new();
    for seed in 0..12 {
        let (source, target, rng) =
            (Pool::new(2, "mds"), Pool::new(2, "mds"), &mut Rng::with_seed(seed));
        let ((_one, from), (other, to)) = (source.mount(), target.mount());
        for name in ["old", "new"] {
            churn(&from.fs, rng, 60);
            from.fs.create_snapshot(name.as_bytes()).unwrap();
        }
        store_noise(&to, "outside", 100);
        assert!(receive(&to.fs, "copy", "old", &whole(&from.fs, "old", None)).unwrap());
        let before = seen(&to.fs, None, "");
        for _ in 0..60 {
            let (base, folder) = rng.choice([(None, "fresh"), (Some("old"), "copy")]).unwrap();
            let mut frames = frames(&whole(&from.fs, "new", base));
            for _ in 0..rng.usize(1..4) {
                let [one, other] = [(); 2].map(|()| rng.usize(1..(frames.len() - 1).max(2)));
                match rng.u32(..8) {
                    _ if frames.len() < 4 => {}
                    0 => drop(frames.remove(one)),
                    1 => frames.swap(one, other),
                    2 => frames.insert(one, frames[other].clone()),
                    _ => garble(&mut frames[one].0, rng),
                }
            }
            let mut stream = Vec::new();
            let mut writer = StreamWriter::new(&mut stream).unwrap();
            frames.iter().for_each(|(record, data)| writer.write(record, data).unwrap());
            match receive(&to.fs, folder, "new", &stream) {
                Err(Error::Refused(why)) => {
                    _ = refusals.insert(why.split('"').next().unwrap().to_owned())
                }
                received => {
                    assert!(received.unwrap(), "seed {seed}");
                    let live = observe(&to.fs).unwrap().model.live;
                    assert!(describe(&live, "outside")[""].1 == before["outside"].1, "seed {seed}");
                    assert!(live.values().all(|it| it.owner.0 != u32::MAX));
                    let names = paths(&live, ROOT_INO).into_keys().collect_vec();
                    assert!(names.iter().all(|it| !it.contains("..") && !it.contains('\0')));
                    assert_eq!(to.fs.meta.totals(|rows| rows.inode_count()), live.len() as u64);
                    roll_back(&to.fs, b"old", b"").outcome.unwrap();
                    to.fs.delete_snapshot(b"new").unwrap();
                    continue;
                }
            }
            assert!(Transfers(&to.fs).unfinished().unwrap().is_empty());
            assert!(seen(&to.fs, None, "copy").len() + 2 == seen(&to.fs, None, "").len());
            assert!(seen(&to.fs, None, "copy") == seen(&from.fs, Some("old"), ""), "seed {seed}");
        }
        to.fs.close().unwrap();
        drop((to, other));
        assert_rows_agree(&target);
    }
    assert!(refusals.len() >= 12, "{refusals:#?}");
}

#[test]
fn a_sender_is_told_of_no_snapshot_that_is_not_durable() {
    let (source, target) = (Pool::new(2, "mds"), Pool::new(2, "mds"));
    let (_process, from) = source.mount();
    make(&from.fs, "file", libc::S_IFREG);
    from.fs.create_snapshot(b"1").unwrap();
    let (stream, told) = (whole(&from.fs, "1", None), Cell::new(false));
    target.cut_at_each_write(
        |_, to| {
            let _ = receive(&to.fs, "copy", "1", &stream);
            told.set(Transfers(&to.fs).state(b"copy").is_ok_and(|it| !it.bases.is_empty()));
        },
        |pool| assert!(!told.get() || pool.mount().1.fs.snapshots().unwrap().len() == 1),
    );
    assert!(told.get());
}

#[test]
fn a_copy_is_unchanged_while_a_job_has_moved_its_bytes_and_not_yet_those_of_its_snapshot() {
    let (source, target) = (Pool::new(2, "mds"), Pool::new(2, "mds"));
    let ((_one, from), (_other, to)) = (source.mount(), target.mount());
    store_noise(&from, "file", 5000);
    [b"1", b"2"].into_iter().for_each(|name| from.fs.create_snapshot(name).unwrap());
    let full = whole(&from.fs, "1", None);
    // With a snapshot in between, the live rows are copies of the draft's.
    assert!(!receive(&to.fs, "copy", "1", &full[..full.len() - 1]).unwrap());
    to.fs.create_snapshot(b"between").unwrap();
    assert!(receive(&to.fs, "copy", "1", &full).unwrap());
    store_noise(&to, "same bytes", 5000);
    let all = to.fs.meta.with(|rows| rows.page::<Extent>(None, 9)).unwrap();
    let [_, (life, live), (_, other)] = &all[..] else { panic!("{all:?}") };
    let moved = Extent { ino: live.ino, ..other.clone() };
    to.fs.meta.with(|rows| rows.put_version(*life, moved.clone())).unwrap();
    assert!(receive(&to.fs, "copy", "2", &whole(&from.fs, "2", Some("1"))).unwrap());
}
