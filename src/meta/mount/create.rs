//! Makes a new pool, and new members of one.

use std::io;
use std::sync::Arc;

use flexfs::code::Spec;
use uuid::Uuid;

use super::Refusal;
use crate::crypto::{Keyring, PoolKey};
use crate::disk::{Answer, Disk, Disks, Io, Lane, Membership, Quorum, Replies, label, random_id};
use crate::format::{
    Checkpoint, Checkpoints, Counters, DiskId, Features, Inode, Label, Lineage, Member, Position,
    ROOT_INO, Role, Root, Roster, Time,
};
use crate::meta::db::scratch_tables;
use crate::meta::log::{checkpoint_segment, roots::Spread};
use crate::meta::{Meta, Tables};
use crate::store::{Store, Tuning};

/// What a new pool is encrypted with.
#[derive(Clone, Debug)]
pub struct Encryption {
    pub key: Arc<PoolKey>,
    pub keyring: Keyring,
}

/// Claims a path, making its folder if need be, and gives it a new identity in a pool.
pub fn add_member(meta: &Meta, disk: &Arc<Disk>, role: Role) -> io::Result<Member> {
    label_disk(disk, meta.pool, meta.log.durable.features(), role)
}

fn label_disk(disk: &Arc<Disk>, pool: Uuid, features: Features, role: Role) -> io::Result<Member> {
    let label = Label { pool, disk: DiskId(random_id()), features };
    let id = label.disk;
    Replies::call(disk, Lane::Admin, move |io| {
        io.claim(true)?;
        label::write(io, &label)?;
        io.statfs()
    })?;
    disk.attach(id);
    Ok(disk.member(id, role))
}

/// Makes a new pool on disks that were found empty. If it fails, it leaves nothing behind.
pub fn create(
    disks: &Arc<Disks>,
    spec: &Spec,
    owner: (u32, u32),
    tuning: &Tuning,
    encryption: Option<Encryption>,
) -> Result<(), Refusal> {
    let (key, keyring) = encryption.map(|it| (it.key, it.keyring)).unzip();
    let store = Store::new(disks.clone(), spec.clone(), tuning.clone(), key);
    let created = create_on(&store, owner, keyring);
    if created.is_err() {
        // Backwards, since the first disk may have made a folder that holds the others.
        for disk in disks.all().iter().rev() {
            let _ = Replies::call(disk, Lane::Admin, |io: &Io| io.abandon());
        }
    }
    disks.all().iter().for_each(|disk| disk.detach());
    created
}

fn create_on(
    store: &Arc<Store>,
    owner: (u32, u32),
    keyring: Option<Keyring>,
) -> Result<(), Refusal> {
    let (pool, features) = match store.key() {
        Some(key) => (key.pool, Features::default().with(Features::ENCRYPTION)),
        None => (Uuid::new_v4(), Features::default()),
    };
    let (spec, mut members) = (store.spec(), Vec::new());
    for disk in store.disks.all() {
        let unusable = |error| Refusal::Unusable { path: disk.path().into(), error };
        members.push(label_disk(&disk, pool, features.clone(), Role::Active).map_err(unusable)?);
    }
    let lay_out = || {
        let mut tables = scratch_tables(store.key())?;
        let top = Inode::new(ROOT_INO, libc::S_IFDIR | 0o755, owner, 0, Time::now());
        tables.put(Inode { parent: ROOT_INO, ..top })?;
        tables.put(Counters { id: 0, next_ino: ROOT_INO + 1, generation: 0 })?;
        tables.set_roster(Roster::new(&spec, members))?;
        let position = Position { epoch: 1, number: 0, hash: random_id() };
        start_history(store, &tables, (pool, features, keyring), 0, position)
    };
    lay_out().map_err(Refusal::Unwritable)
}

/// Writes a checkpoint of these rows, and a root that points to it.
pub fn start_history(
    store: &Arc<Store>,
    tables: &Tables,
    (pool, features, keyring): (Uuid, Features, Option<Keyring>),
    recoveries: u32,
    position: Position,
) -> io::Result<()> {
    let roster = tables.roster()?;
    let quorum = Quorum::of(&roster);
    store.disks.set_quorum(quorum.clone());
    store.configure(roster.spec()?, Membership { draining: Vec::new(), ..Membership::of(&roster) });
    store.allocator.begin_epoch(position.epoch);
    let written = checkpoint_segment::write_rows(store, &tables.db, tables.totals, &|| false)?;
    let (segment, journal_from) = (written.info.clone(), store.allocator.new_id());
    let root = Root {
        pool,
        lineage: Lineage { recoveries, id: random_id() },
        epoch: position.epoch,
        serial: 0,
        mark: position,
        roster,
        checkpoints: Checkpoints::new(Checkpoint {
            position,
            sum: tables.totals.sum,
            segment,
            journal_from,
        }),
        features,
        keyring,
    };
    let answers = Spread::start(&root, store.key(), &store.disks.writable()).wait(usize::MAX);
    let holders = Answer::holders(&answers).len();
    if holders < quorum.voters.len() {
        return Err(io::Error::other(format!(
            "only {holders} of {} disks took the root",
            quorum.voters.len()
        )));
    }
    Ok(())
}
