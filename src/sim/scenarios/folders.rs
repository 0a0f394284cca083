//! Data that follows its folder's settings, and what is left of frames that have rotted.

use super::pool::{Pool, shard_names, status, work};
use crate::fs::settings::{Key, SettingsEditor, survey};
use crate::fs::{Error, Handle, NewNode, Node};
use crate::jobs::JobName;
use crate::pool::{PoolState, check};
use crate::sim::daemon::Daemon;
use crate::store::Class;

fn set(Daemon { pool, .. }: &Daemon, typed: &[(Key, &str)]) -> std::io::Result<()> {
    let typed: Vec<_> = typed.iter().map(|(key, value)| (*key, value.to_string())).collect();
    pool.folders.set(Node::ROOT.0, &pool.folders.parse(Node::ROOT.0, &typed)?)
}

fn text(len: usize) -> Vec<u8> {
    (0..).flat_map(|line: u32| format!("this is line {line}\n").into_bytes()).take(len).collect()
}

fn store_text(Daemon { fs, .. }: &Daemon, name: &str, len: usize) -> Handle {
    let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
    let file = Handle::new(fs.make(Node::ROOT, Some(name.as_bytes()), &new).unwrap().node);
    fs.write(&file, 0, &text(len), false).unwrap();
    fs.store.appender.close_spans().unwrap();
    fs.syncer.sync().unwrap();
    file
}

fn holds_text(Daemon { fs, .. }: &Daemon, name: &str, len: usize) -> bool {
    let file = Handle::new(fs.lookup(Node::ROOT, name.as_bytes()).unwrap().node);
    fs.read(&file, 0, len + 1).is_ok_and(|found| *found == text(len))
}

/// Adds so many disks of the class `ssd`.
fn add_ssds(pool: &Pool, daemon: &Daemon, count: usize) {
    for _ in 0..count {
        let path = pool.machine.lock().add_bay();
        daemon.pool.members.add_to(&Class::named(b"ssd"), &path, false).unwrap();
    }
}

#[test]
fn with_the_power_cut_at_any_write_data_stays_whole_and_follows_whichever_settings_are_left() {
    let pool = Pool::new(3, "mds");
    let (process, daemon) = pool.mount();
    add_ssds(&pool, &daemon, 2);
    store_text(&daemon, "file", 150_000);
    daemon.fs.create_snapshot(b"s").unwrap();
    daemon.fs.close().unwrap();
    drop((daemon, process));
    let change = |_: &Pool, daemon: &Daemon| {
        if set(daemon, &[(Key::Compression, "zstd"), (Key::Class, "ssd")]).is_ok() {
            work(daemon, JobName::Compact);
        }
    };
    let cuts = pool.cut_at_each_write(change, |pool| {
        let (_process, daemon) = pool.mount();
        assert!(holds_text(&daemon, "file", 150_000));
        work(&daemon, JobName::Compact);
        let editor = SettingsEditor(&daemon.fs);
        let [settings, _] = editor.preview(Node::ROOT.0, &[]).unwrap();
        let (is_set, class) = (editor.own(Node::ROOT.0).len() == 2, settings.class.clone());
        let usage = survey(&daemon.fs, Node::ROOT.0, settings).unwrap();
        assert_eq!(
            (usage.pending_bytes, Vec::from_iter(usage.classes.into_keys())),
            (0, vec![class])
        );
        assert_eq!(status(&daemon).space.used_bytes() < 50_000, is_set);
        assert!(holds_text(&daemon, "file", 150_000));
        assert!(check(&daemon.fs.meta, &|_| ()).unwrap().is_clean());
    });
    assert!(cuts > 20, "{cuts}");
}

#[test]
fn a_frame_that_is_beyond_repair_gives_eio_and_costs_no_other() {
    const LEN: usize = 1 << 20;
    let pool = Pool::new(3, "mds");
    let (process, daemon) = pool.mount();
    set(&daemon, &[(Key::Compression, "lz4")]).unwrap();
    store_text(&daemon, "file", LEN);
    let segment = daemon.fs.store.catalog.select(|_| true).remove(0);
    daemon.fs.close().unwrap();
    shard_names(&segment).iter().for_each(|name| pool.flip(name, 9));
    drop((segment, daemon, process));

    let (_process, daemon) = pool.mount();
    let file = Handle::new(daemon.fs.lookup(Node::ROOT, b"file").unwrap().node);
    let lost_pages = || {
        let is_lost = |(page, expected): &(usize, &[u8])| {
            match daemon.fs.read(&file, (page * 4096) as u64, 4096) {
                Ok(found) => assert!(*found == **expected),
                Err(error) => return matches!(error, Error::Io(_)),
            }
            false
        };
        text(LEN).chunks(4096).enumerate().filter(is_lost).map(|it| it.0).collect::<Vec<_>>()
    };
    let lost = lost_pages();
    assert!((16..=64).contains(&lost.len()), "{lost:?}");
    work(&daemon, JobName::Scrub);
    assert_eq!(status(&daemon).damaged_files.len(), 1);
    set(&daemon, &[(Key::Compression, "off")]).unwrap();
    work(&daemon, JobName::Compact);
    assert_eq!((lost_pages(), status(&daemon).damaged_files.len()), (lost, 1));
    assert!(SettingsEditor(&daemon.fs).is_marked(Node::ROOT.0).unwrap());

    daemon.fs.write(&file, 0, &text(LEN), false).unwrap();
    daemon.fs.syncer.sync().unwrap();
    work(&daemon, JobName::Compact);
    assert_eq!(status(&daemon).state, PoolState::Healthy);
}

#[test]
fn writes_go_on_beside_a_class_that_is_away_and_return_to_it() {
    let pool = Pool::new(6, "mds");
    let (_process, daemon) = pool.mount();
    add_ssds(&pool, &daemon, 2);
    set(&daemon, &[(Key::Class, "ssd")]).unwrap();
    pool.unplug([6]);
    daemon.pool.monitor.poll();
    store_text(&daemon, "file", 300_000);
    assert_eq!(status(&daemon).classes[1].spilled_bytes, 300_000);
    pool.restore();
    assert!(daemon.await_disks());
    work(&daemon, JobName::Repair);
    assert_eq!(status(&daemon).classes[1].spilled_bytes, 0);
    assert!(holds_text(&daemon, "file", 300_000));
}

#[test]
fn a_quota_and_a_new_setting_take_short_steps_and_a_move_under_them_reads_few_rows() {
    const FILES: usize = 6000;
    let pool = Pool::new(2, "mds");
    let (_process, daemon) = pool.mount();
    let fs = &daemon.fs;
    let make = |folder, name: &str, mode| {
        let new = NewNode { mode, ..NewNode::default() };
        fs.make(folder, Some(name.as_bytes()), &new).unwrap().node
    };
    let [full, other] = ["full", "other"].map(|name| make(Node::ROOT, name, libc::S_IFDIR));
    for number in 0..FILES {
        let file = make(full, &number.to_string(), libc::S_IFREG);
        fs.write(&Handle::new(file), 0, b"some words", false).unwrap();
        fs.forget(file, 1).unwrap();
    }
    fs.syncer.sync().unwrap();
    let meter = fs.meta.metered(|| {
        set(&daemon, &[(Key::Quota, "1G"), (Key::Compression, "lz4")]).unwrap();
        while daemon.pool.jobs.step() {}
    });
    assert!(meter.most_in_a_step < 3000 && meter.rows_read < 60 * FILES, "{meter:?}");
    let limit = daemon.pool.folders.parse(other.0, &[(Key::Quota, "1M".into())]).unwrap();
    daemon.pool.folders.set(other.0, &limit).unwrap();
    let mode = crate::fs::RenameMode::Replace;
    let meter =
        fs.meta.metered(|| fs.rename((Node::ROOT, b"full"), (other, b"full"), mode, None).unwrap());
    assert!(meter.rows_read < 100, "{meter:?}");
    assert_eq!(SettingsEditor(fs).quotas_over(full.0).unwrap()[1].used_bytes, 10 * FILES as u64);
}

#[test]
fn a_file_that_had_no_name_while_the_settings_changed_follows_them_once_it_has_one() {
    let pool = Pool::new(3, "mds");
    let (_process, daemon) = pool.mount();
    let (fs, new) = (&daemon.fs, NewNode { mode: libc::S_IFREG, ..NewNode::default() });
    let file = Handle::new(fs.make(Node::ROOT, None, &new).unwrap().node);
    fs.write(&file, 0, &text(150_000), false).unwrap();
    set(&daemon, &[(Key::Compression, "zstd")]).unwrap();
    work(&daemon, JobName::Compact);
    fs.link(file.node, Node::ROOT, b"file").unwrap();
    fs.syncer.sync().unwrap();
    work(&daemon, JobName::Compact);
    assert!(status(&daemon).space.used_bytes() < 50_000 && holds_text(&daemon, "file", 150_000));
}
