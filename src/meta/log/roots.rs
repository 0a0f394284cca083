//! Reads a disk's roots, and writes new ones.
//!
//! There are two slots, and a write goes to the older, so a power cut always leaves one. A new
//! keyring then goes to the other too, which must not keep a key that was removed.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use uuid::Uuid;

use crate::buffer::Buffer;
use crate::crypto::PoolKey;
use crate::disk::{Answer, Disk, Io, Lane, Replies};
use crate::format::{DiskId, ROOT_MAGIC, Root, SECTOR_BYTES, sector};

pub const ROOT_SLOTS: [&str; 2] = ["root.0", "root.1"];
/// Room for 256 disks with the longest paths.
pub const MAX_ROOT_BYTES: usize = 2 << 20;

fn read_slot(io: &Io, pool: Uuid, key: Option<&PoolKey>, slot: &str) -> io::Result<Option<Root>> {
    let read = || {
        let mut frame = io.read_whole(slot, 0, SECTOR_BYTES)?;
        let claimed = sector::claimed_frame_bytes(ROOT_MAGIC, &frame);
        if let Some(len) = claimed.filter(|&len| len > SECTOR_BYTES && len <= MAX_ROOT_BYTES) {
            frame = io.read_whole(slot, 0, len)?;
        }
        let root = Root::decode(&frame, key).filter(|root| root.pool == pool);
        let is_forged =
            root.is_none() && key.is_some() && sector::unframe(ROOT_MAGIC, &frame).is_some();
        io.count_checksum_errors(is_forged.into());
        Ok(root)
    };
    match read() {
        Err(error) if Io::is_about_the_file(&error) => Ok(None),
        result => result,
    }
}

/// What each slot holds. A slot that the drive cannot read is empty, unless both are.
fn read_slots(io: &Io, pool: Uuid, key: Option<&PoolKey>) -> io::Result<[Option<Root>; 2]> {
    let present = io.list("")?;
    let read = |slot: &str| {
        if present.iter().any(|name| name == slot) {
            read_slot(io, pool, key, slot)
        } else {
            Ok(None)
        }
    };
    match ROOT_SLOTS.map(read) {
        [Err(error), Err(_)] => Err(error),
        slots => Ok(slots.map(|slot| slot.ok().flatten())),
    }
}

/// The disk's newest root.
pub fn read(io: &Io, pool: Uuid, key: Option<&PoolKey>) -> io::Result<Option<Root>> {
    let started = Instant::now();
    let slots = read_slots(io, pool, key)?;
    io.disk().note_first_reads(started.elapsed());
    Ok(slots.into_iter().flatten().max_by_key(Root::recency))
}

fn write(io: &Io, root: &Root, key: Option<&PoolKey>) -> io::Result<()> {
    // A drive mends a sector that it cannot read when that is written.
    let slots = read_slots(io, root.pool, key).unwrap_or_default();
    let held = slots.each_ref().map(|slot| slot.as_ref().map(Root::recency));
    if held.iter().flatten().any(|recency| *recency > root.recency()) {
        return Err(io::Error::other("a later mount has used it"));
    }
    let (older, is_encrypted) = (usize::from(held[1] < held[0]), key.is_some());
    write_slot(io, ROOT_SLOTS[older], root.encode(key), is_encrypted)?;
    if slots[1 - older].as_ref().and_then(|it| it.keyring.as_ref()) != root.keyring.as_ref() {
        write_slot(io, ROOT_SLOTS[1 - older], root.encode(key), is_encrypted)?;
    }
    Ok(())
}

/// With `wipes`, zeros go over whatever the file holds after the frame.
fn write_slot(io: &Io, slot: &str, mut frame: Buffer, wipes: bool) -> io::Result<()> {
    let file = io.open_or_create(slot)?;
    if wipes && let Some(len) = io.length(slot)? {
        let len = (len as usize).next_multiple_of(SECTOR_BYTES).min(MAX_ROOT_BYTES);
        let mut padded = Buffer::zeroed(len.max(frame.len()));
        padded[..frame.len()].copy_from_slice(&frame);
        frame = padded;
    }
    let started = Instant::now();
    io.write(&*file, 0, &frame)?;
    io.sync(&*file)?;
    io.disk().note_access(started.elapsed());
    Ok(())
}

/// A root on its way to some disks. Each disk takes roots in the order in which they were sent.
pub struct Spread {
    disks: Vec<DiskId>,
    replies: Replies<()>,
}

impl Spread {
    pub fn start(root: &Root, key: Option<Arc<PoolKey>>, disks: &[(DiskId, Arc<Disk>)]) -> Self {
        let (root, mut replies) = (Arc::new(root.clone()), Replies::new());
        for (id, disk) in disks {
            let (id, root, key) = (*id, root.clone(), key.clone());
            replies.ask(disk, Lane::Commit, move |io| {
                io.expect(id)
                    .and_then(|()| write(io, &root, key.as_deref()))
                    .and_then(|()| io.expect(id))
            });
        }
        Self { disks: disks.iter().map(|(id, _)| *id).collect(), replies }
    }

    /// Once `enough` hold it, disks that are far later are left behind.
    pub fn wait(self, enough: usize) -> Vec<(DiskId, Answer)> {
        let replies = self.replies.wait_for(enough).into_iter();
        replies.map(|it| (self.disks[it.index], Answer::of(&it.disk, &it.result))).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use proptest::prelude::*;

    use super::*;
    use crate::crypto::{Cipher, Keyring};
    use crate::disk::{Disks, Quorum, RealHost};
    use crate::format::{
        Address, Checkpoint, Checkpoints, Features, Lineage, Position, Roster, SegmentInfo,
    };
    use crate::store::{Store, Tuning, read_segment};
    use crate::testing::{damage, seeded};

    fn example() -> Root {
        let code = "mds:n=4,k=3/2";
        let disks = (1..=4).map(DiskId).collect();
        let start = Address { span: 1, offset: 0 };
        let segment =
            SegmentInfo { id: 2, salt: 3, start, length: 4, code: code.into(), slices: 1, disks };
        let position = Position { epoch: 1, number: 9, hash: u64::MAX };
        let full = Checkpoint { position, sum: 5, segment, journal_from: 6 };
        Root {
            pool: Uuid::from_u128(7),
            lineage: Lineage { recoveries: 0, id: 8 },
            epoch: 1,
            serial: 2,
            mark: position,
            roster: Roster::new(&code.parse().unwrap(), Vec::new()),
            checkpoints: Checkpoints { increments: vec![full.clone()], full },
            features: Features::default().with(Features::INCREMENTS),
            keyring: None,
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_root_is_never_believed(damage in damage()) {
            let frame = example().encode(None);
            prop_assert_eq!(Root::decode(&frame, None), Some(example()));
            let damaged = damage.of(&frame);
            prop_assert_eq!(Root::decode(&damaged, None).is_some(), damaged[..] == frame[..]);
            // Damage under a good checksum reaches the parsers, which may say anything but must return.
            if let Some(root) = Root::decode(&sector::frame(ROOT_MAGIC, &damage.of(sector::unframe(ROOT_MAGIC, &frame).unwrap())), None) {
                drop((root.roster.spec(), Quorum::of(&root.roster).to_start_writing()));
                let disks = Disks::new(RealHost::get(), &[]);
                let store = Store::new(disks, example().roster.spec().unwrap(), Tuning::default(), None);
                if let Ok(segment) = store.catalog.load(root.checkpoints.full.segment) {
                    prop_assert!(read_segment(&store.stripes, &segment).read_exact(&mut [0]).is_err());
                }
            }
        }

        #[test]
        fn an_encrypted_root_that_was_changed_is_never_believed(damage in damage()) {
            let key = PoolKey::known(example().pool, Cipher::Aes256Gcm, [1; 32]);
            let features = example().features.with(Features::ENCRYPTION);
            let root = Root { features, keyring: Some(Keyring::new(key.cipher)), ..example() };
            let frame = root.encode(Some(&key));
            prop_assert_eq!(Root::decode(&frame, Some(&key)), Some(root.clone()));
            let (mark, checkpoints) = (Position { hash: 0, ..root.mark }, Checkpoints::default());
            prop_assert_eq!(Root::decode(&frame, None), Some(Root { mark, checkpoints, ..root }));

            let body = sector::unframe(ROOT_MAGIC, &frame).unwrap();
            let forged = Root::decode(&sector::frame(ROOT_MAGIC, &damage.of(body)), Some(&key));
            prop_assert_eq!(forged.is_some(), damage.of(body) == body);
            prop_assert_eq!(Root::decode(&example().encode(None), Some(&key)), None);
        }
    }
}
