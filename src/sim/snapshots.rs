//! Rollbacks, transfers and diffs among the calls and faults of a life.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use super::folders::Choices;
use super::life::Life;
use super::model::{Model, Tree, named};
use super::observe::observe;
use super::op::Op;
use super::space::SpaceModel;
use super::trees::{check_changes, graft, join, paths, resolve};
use super::{Rng, one_in};
use crate::format::stream::{Frame, Place, Record, StreamReader};
use crate::format::{Features, ROOT_INO};
use crate::fs::snapshots::{self, Receiver, Receiving, Sender, Sending, Transfers};
use crate::fs::{self, Error, Fs, Node};

/// A transfer doubles what it copies.
const MAX_ITEMS: usize = 24;

pub fn send(
    fs: &Fs,
    name: &str,
    base: Option<&str>,
    folder: &str,
    start: Place,
) -> fs::Result<Vec<u8>> {
    let (name, base, folder) = (name.as_bytes(), base.map(str::as_bytes), folder.as_bytes());
    let mut stream = Vec::new();
    Sender::new(fs, Sending { name, base, folder, start })?.run(&mut stream).map(|()| stream)
}

/// Returns whether the stream was whole. What has come of one that is cut is kept.
pub fn receive(fs: &Fs, folder: &str, name: &str, stream: &[u8]) -> fs::Result<bool> {
    let Ok(mut reader) = StreamReader::new(stream) else { return Ok(false) };
    let Ok(Frame { record: Record::Header(header), .. }) = reader.read() else { return Ok(false) };
    let to = Receiving { folder: folder.as_bytes(), name: Some(name.as_bytes()), keep: None };
    let mut receiver = Receiver::begin(fs, &to, &header)?;
    loop {
        match reader.read() {
            Ok(Frame { record: Record::End, .. }) => {
                return receiver.finish().outcome.map(|()| true);
            }
            Ok(frame) => receiver.take(frame)?,
            Err(_) => return receiver.pause().map(|()| false),
        }
    }
}

/// Where a sender may go on.
pub fn reached(fs: &Fs, folder: &str) -> fs::Result<Place> {
    Ok(Transfers(fs).state(folder.as_bytes())?.unfinished.map(|it| it.reached).unwrap_or_default())
}

pub fn number_at(fs: &Fs, path: &str) -> Result<u64> {
    let mut node = Node::ROOT;
    for name in path.split('/').filter(|name| !name.is_empty()) {
        node = fs.lookup(node, name.as_bytes()).with_context(|| format!("at {path:?}"))?.node;
        fs.forget(node, 1)?;
    }
    Ok(node.0)
}

/// Takes one if there is none.
fn any_snapshot(life: &mut Life) -> Result<Option<String>> {
    if life.run.history.now().snapshots.is_empty() {
        life.make_call(Op::CreateSnapshot("s".into()))?;
    }
    Ok(life.run.rng.choice(life.run.history.now().snapshots.keys()).cloned())
}

/// The first use needs more labels than the pool can lose, and a commit can do with fewer.
fn has_feature(life: &Life) -> Result<bool> {
    let recorded =
        life.daemon.fs.syncer.record_features(&[Features::ADMIN_ROWS, Features::SNAPSHOT_ROWS]);
    match recorded {
        Err(_) if !life.run.faults.lost().is_empty() => Ok(false),
        recorded => life.is_acknowledged(recorded.map_err(Error::Io)),
    }
}

/// Follows a restore. `change` makes the model what it has left, if it has been carried out.
fn conclude(
    life: &mut Life,
    outcome: fs::Result<()>,
    change: impl FnOnce(&mut Model) -> Result<()>,
) -> Result<bool> {
    let is_carried_out = matches!(outcome, Ok(()) | Err(Error::NotDurable(_)));
    let is_durable = life.is_acknowledged(outcome.map_err(|error| match error {
        Error::NotDurable(cause) => *cause,
        error => error,
    }))?;
    if is_carried_out {
        let mut model = Model::clone(life.run.history.now());
        change(&mut model)?;
        model.reap(&life.daemon.open);
        let all = model.live.keys().copied().collect();
        life.run.history.push(model, all);
        life.daemon.finish_background();
        (life.space, life.run.settled) = (SpaceModel::of(&life.daemon.fs)?, None);
    }
    if is_durable {
        life.acknowledge_all();
    }
    Ok(is_carried_out)
}

pub fn roll_back(life: &mut Life) -> Result<()> {
    let (Some(name), true) = (any_snapshot(life)?, has_feature(life)?) else { return Ok(()) };
    let (before, rng, fs) =
        (life.run.history.now().clone(), &mut life.run.rng, life.daemon.fs.clone());
    let wanted = &before.snapshots[&name];
    let (path, top) = rng.choice(paths(wanted, ROOT_INO)).expect("there is a top");
    life.run.note(format!("roll {path:?} back to {name}"));
    let above = resolve(&before.live, path.rsplit_once('/').map_or("", |it| it.0));
    let is_possible = above.is_some_and(|it| before.live[&it].is(libc::S_IFDIR));
    match snapshots::roll_back(&fs, name.as_bytes(), path.as_bytes()).outcome {
        Err(Error::Refused(_)) if !is_possible => {}
        Ok(()) if !is_possible => bail!("it has no folder to lie in"),
        outcome => {
            let number_at = |path: &str| number_at(&fs, path);
            let change = |it: &mut Model| graft(&mut it.live, &path, (wanted, top), number_at);
            let is_done = conclude(life, outcome, change).context("the rollback")?;
            life.run.tally.rollbacks.fetch_add(is_done.into(), Relaxed);
        }
    }
    Ok(())
}

/// Sends a folder of one snapshot to a new place in the pool, and then the changes to another.
pub fn transfer(life: &mut Life) -> Result<()> {
    for name in ["full", "changed"].map(String::from) {
        if life.run.history.now().snapshots.contains_key(&name) {
            life.make_call(Op::DeleteSnapshot(name))?;
        }
    }
    let (Some(first), true) = (any_snapshot(life)?, has_feature(life)?) else { return Ok(()) };
    life.make_call(Op::CreateSnapshot("t".into()))?;
    let (model, rng) = (life.run.history.now().clone(), &mut life.run.rng);
    let second = rng.choice(model.snapshots.keys()).expect("there is the first");
    let any_folder = |rng: &mut Rng, trees: &[&Tree]| {
        let is_one = |path: &String| {
            trees
                .iter()
                .all(|tree| resolve(tree, path).is_some_and(|it| tree[&it].is(libc::S_IFDIR)))
        };
        rng.choice(paths(trees[0], ROOT_INO).into_keys().filter(is_one).collect_vec())
            .unwrap_or_default()
    };
    let folder = any_folder(rng, &[&model.snapshots[&first], &model.snapshots[second]]);
    let target = join(&any_folder(rng, &[&model.live]), "e");
    let largest = model.snapshots.values().map(|it| it.len()).max().unwrap_or(0);
    if resolve(&model.live, &target).is_none()
        && model.live.len() + largest <= MAX_ITEMS
        && ["full", "changed"].iter().all(|name| !model.snapshots.contains_key(*name))
        && transfer_one(life, (&first, None, &folder), (&target, "full"))?
    {
        transfer_one(life, (second, Some(&first), &folder), (&target, "changed"))?;
    }
    Ok(())
}

/// The stream is often cut first. Returns whether it was received in the end.
fn transfer_one(
    life: &mut Life,
    (name, base, folder): (&str, Option<&str>, &str),
    (target, new_name): (&str, &str),
) -> Result<bool> {
    life.run.note(format!("send {folder:?} of {name} from {base:?} to {target:?}"));
    let (fs, mut start) = (life.daemon.fs.clone(), Place::default());
    // An earlier one that is resumed would give a snapshot of the pool as it was when that began.
    if !life.is_acknowledged(Transfers(&fs).abort(target.as_bytes()).map(drop))? {
        return Ok(false);
    }
    let outcome = loop {
        let stream = match send(&fs, name, base, folder, start) {
            Err(Error::Refused(_)) if life.may_reads_fail() => return Ok(false),
            stream => stream?,
        };
        let rng = &mut life.run.rng;
        let len = if one_in(rng, 3) { rng.usize(..stream.len()) } else { stream.len() };
        match receive(&fs, target, new_name, &stream[..len]) {
            Ok(false) => {
                start = reached(&fs, target).ok().filter(|_| rng.bool()).unwrap_or_default();
            }
            outcome => break outcome.map(drop),
        }
    };
    if matches!(&outcome, Err(Error::Refused(why)) if why.contains("quota")) {
        ensure!(!Choices::of(&fs)?.limits.is_empty(), "a pool without quotas says {outcome:?}");
        return Ok(false);
    }
    let change = |model: &mut Model| {
        let source = model.snapshots[name].clone();
        let top = resolve(&source, folder).context("the folder was chosen")?;
        graft(&mut model.live, target, (&source, top), |path| number_at(&fs, path))?;
        let earlier = model.snapshots.insert(new_name.into(), named(&model.live).into());
        ensure!(earlier.is_none(), "it has replaced a snapshot");
        Ok(())
    };
    let is_done = conclude(life, outcome, change).context("the transfer")?;
    life.run.tally.transfers.fetch_add(is_done.into(), Relaxed);
    Ok(is_done)
}

pub fn check_diff(life: &mut Life) -> Result<()> {
    let Some(old) = any_snapshot(life)? else { return Ok(()) };
    let new = any_snapshot(life)?.filter(|_| life.run.rng.bool());
    life.daemon.finish_background();
    life.run.note(format!("diff {old} {new:?}"));
    let (fs, mut changes) = (&life.daemon.fs, Vec::new());
    let outcome =
        snapshots::diff(fs, old.as_bytes(), new.as_deref().map(str::as_bytes), |change| {
            changes.push(change);
            Ok(())
        });
    let seen = match (life.is_acknowledged(outcome)?, observe(fs)) {
        (true, Ok(seen)) => seen.model,
        (true, Err(error)) if !life.may_reads_fail() => return Err(error),
        _ => return Ok(()),
    };
    life.run.tally.diffs.fetch_add(1, Relaxed);
    check_changes(seen.tree(Some(&old)), seen.tree(new.as_deref()), &changes).context("the diff")
}
