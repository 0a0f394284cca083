//! A bucket as a disk: which objects hold its files, and whether this mount may change them.
//!
//! Nothing is written or deleted unless the label has just been seen to name this mount.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::upload::Upload;
use super::{Credentials, ObjectStore, Uplink, Version, broken_off};
use crate::disk::{Attempt, Backing, DiskFile, FsInfo, Medium, random_id};
use crate::format::sector::SECTOR_BYTES;
use crate::format::{
    CHECKPOINT_ID_BIT, LABEL_COPIES, LABEL_FILE, Label, LabelState, Owner, SHARD_FOLDER, ShardPart,
};

/// What a bucket is taken to have free.
const ROOM_BYTES: u64 = 1 << 50;
const ROOT_OBJECT: &str = "root.0";
/// With the owner of a pool of the most disks.
const MAX_LABEL_BYTES: usize = (LABEL_COPIES + 2) * SECTOR_BYTES;
/// For so long, one look at the label does for further writes.
const CONFIRMED_FOR: Duration = Duration::from_secs(2);
const DELETED_AT_ONCE: usize = 1000;

pub struct Bucket {
    this: Weak<Self>,
    pub(super) objects: Arc<dyn ObjectStore>,
    pub(super) uplink: Arc<Uplink>,
    pub(super) object_bytes: usize,
    /// What the label calls this mount.
    pub mount: u64,
    /// When the label last did. None if this mount may not write.
    owned_at: Mutex<Option<Instant>>,
    /// Shards have been written since the label was.
    has_news: AtomicBool,
}

/// A label, as it was seen.
#[derive(Clone, Debug)]
pub struct LabelObject {
    pub state: LabelState,
    pub owner: Option<Owner>,
    /// None if there was none.
    version: Option<Version>,
}

pub(super) fn object_name(shard: &str, index: u64) -> String {
    format!("{shard}/{index}")
}

/// The shard and the index that a name stands for, if it is one that flexfs gives.
fn parse_object_name(name: &str) -> Option<(&str, u64)> {
    let (shard, index) = name.rsplit_once('/')?;
    let index = index.parse().ok().filter(|index| object_name(shard, *index) == name)?;
    is_shard(shard).then_some((shard, index))
}

fn is_shard(name: &str) -> bool {
    ShardPart::parse_name(name)
        .is_some_and(|(id, column)| ShardPart::first_name(id, column) == name)
}

impl Bucket {
    pub fn new(
        objects: Arc<dyn ObjectStore>,
        uplink: Arc<Uplink>,
        object_bytes: usize,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            objects,
            uplink,
            object_bytes,
            mount: random_id(),
            owned_at: Mutex::default(),
            has_news: false.into(),
        })
    }

    pub fn use_credentials(&self, credentials: Credentials) {
        self.objects.use_credentials(credentials);
    }

    pub fn is_owned(&self) -> bool {
        self.owned_at.lock().is_some()
    }

    pub fn has_news(&self) -> bool {
        self.has_news.load(SeqCst)
    }

    pub fn read_label(&self) -> io::Result<LabelObject> {
        let (mut bytes, asked_at) = (vec![0; MAX_LABEL_BYTES], Instant::now());
        let (len, version) = match self.objects.read(LABEL_FILE, 0, &mut bytes) {
            Err(error) if error.kind() == ErrorKind::NotFound => (0, None),
            read => read.map(|(len, version)| (len, Some(version)))?,
        };
        let (copies, rest) = bytes[..len].split_at(len.min(LABEL_COPIES * SECTOR_BYTES));
        let owner = Owner::decode(rest);
        let mut owned_at = self.owned_at.lock();
        // The answer may be from before this mount's own label.
        if owned_at.is_some_and(|at| at < asked_at) {
            *owned_at = owner.as_ref().filter(|it| it.mount == self.mount).map(|_| asked_at);
        }
        drop(owned_at);
        let state = match copies.chunks_exact(SECTOR_BYTES).find_map(LabelState::decode) {
            Some(state) => state,
            None if version.is_some() || self.has_shards()? => LabelState::Unlabelled,
            None => LabelState::Nothing,
        };
        Ok(LabelObject { state, owner, version })
    }

    /// Makes the bucket this mount's. Returns false if the label is no longer as `seen`.
    pub fn write_label(
        &self,
        label: &Label,
        owner: &Owner,
        seen: &LabelObject,
    ) -> io::Result<bool> {
        assert_eq!(owner.mount, self.mount, "a mount writes only its own name");
        let (bytes, had_news) =
            ([&label.encode()[..], &owner.encode()].concat(), self.has_news.swap(false, SeqCst));
        let written = self.objects.swap(LABEL_FILE, bytes.into(), seen.version.as_ref());
        match written {
            Ok(true) => *self.owned_at.lock() = Some(Instant::now()),
            _ => drop(self.has_news.fetch_or(had_news, SeqCst)),
        }
        written
    }

    pub(super) fn confirm_ownership(&self) -> io::Result<()> {
        if self.is_owned() {
            self.read_label()?;
        }
        if self.is_owned() {
            Ok(())
        } else {
            Err(broken_off("the bucket is not this mount's to write to"))
        }
    }

    fn require_ownership(&self) -> io::Result<()> {
        let is_fresh = self.owned_at.lock().is_some_and(|at| at.elapsed() < CONFIRMED_FOR);
        if is_fresh { Ok(()) } else { self.confirm_ownership() }
    }

    pub(super) fn begin_writing(&self, shard: &str) -> io::Result<()> {
        // A checkpoint comes with a new label.
        let is_data =
            ShardPart::parse_name(shard).is_some_and(|(id, _)| id & CHECKPOINT_ID_BIT == 0);
        self.require_ownership().inspect(|()| _ = self.has_news.fetch_or(is_data, SeqCst))
    }

    /// A try that was given up on may arrive after a later root, and name what that has let go. So
    /// each replaces only the one that it has seen.
    pub fn write_root(&self, frame: &[u8]) -> io::Result<()> {
        self.require_ownership()?;
        let seen = match self.objects.read(ROOT_OBJECT, 0, &mut [0]) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            read => Some(read?.1),
        };
        match self.objects.swap(ROOT_OBJECT, Bytes::copy_from_slice(frame), seen.as_ref())? {
            true => Ok(()),
            false => Err(broken_off("an earlier root has got in between")),
        }
    }

    pub fn has_shards(&self) -> io::Result<bool> {
        let mut has_any = false;
        self.objects.list(SHARD_FOLDER, &mut |name, _| {
            has_any = parse_object_name(name).is_some();
            if has_any { Break(()) } else { Continue(()) }
        })?;
        Ok(has_any)
    }

    /// The shards below a folder, each with the lengths of its objects.
    fn objects_in(&self, folder: &str) -> io::Result<HashMap<String, BTreeMap<u64, u64>>> {
        let (mut shards, mut outcome) = (HashMap::<String, BTreeMap<_, _>>::new(), Ok(()));
        self.objects.list(folder, &mut |name, len| {
            if let Some((shard, index)) = parse_object_name(name) {
                shards.entry(shard.into()).or_default().insert(index, len);
            }
            outcome = self.uplink.require_wanted();
            if outcome.is_ok() { Continue(()) } else { Break(()) }
        })?;
        outcome.map(|()| shards)
    }

    /// How much of a shard there is before its first gap.
    fn unbroken_bytes(&self, objects: &BTreeMap<u64, u64>) -> u64 {
        let each = self.object_bytes as u64;
        let whole = (0..)
            .take_while(|index| objects.get(index).is_some_and(|len| *len >= each))
            .count() as u64;
        whole * each + objects.get(&whole).unwrap_or(&0)
    }

    /// Each shard with its length up to its first gap, and the names of its objects.
    pub fn shards(&self) -> io::Result<HashMap<String, (u64, Vec<u64>)>> {
        let with_length = |(name, objects): (String, BTreeMap<u64, u64>)| {
            (name, (self.unbroken_bytes(&objects), objects.into_keys().collect()))
        };
        Ok(self.objects_in(SHARD_FOLDER)?.into_iter().map(with_length).collect())
    }

    /// Takes each with the indexes of its objects.
    pub fn delete_shards(
        &self,
        shards: impl IntoIterator<Item = (String, Vec<u64>)>,
    ) -> io::Result<()> {
        let names = |(shard, indexes): (String, Vec<u64>)| {
            indexes.into_iter().map(move |it| object_name(&shard, it))
        };
        Vec::from_iter(shards.into_iter().flat_map(names))
            .chunks(DELETED_AT_ONCE)
            .try_for_each(|some| self.require_ownership().and_then(|()| self.objects.delete(some)))
    }

    /// Deletes all that flexfs keeps there but the label.
    pub fn empty(&self) -> io::Result<()> {
        self.require_ownership()?;
        self.objects.delete(&[ROOT_OBJECT.into()])?;
        self.delete_shards(self.shards()?.into_iter().map(|(name, (_, indexes))| (name, indexes)))
    }

    pub fn wipe(&self) -> io::Result<()> {
        self.empty()?;
        self.require_ownership()?;
        self.objects.delete(&[LABEL_FILE.into()])
    }

    fn arc(&self) -> Arc<Self> {
        self.this.upgrade().expect("it is in use")
    }
}

impl Medium for Bucket {
    fn fs_info(&self) -> io::Result<FsInfo> {
        let (total_bytes, free_bytes) = (ROOM_BYTES, ROOM_BYTES);
        Ok(FsInfo {
            device: self.mount,
            has_folder: true,
            total_bytes,
            free_bytes,
            ..FsInfo::default()
        })
    }

    fn backing(&self) -> Backing {
        Backing::default()
    }

    fn folder_id(&self) -> u64 {
        0
    }

    /// A bucket has no lock. Its label says who may write.
    fn claim(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn release(&self) {
        *self.owned_at.lock() = None;
    }

    fn close_files(&self) {}

    fn abandon(&self) -> io::Result<()> {
        Ok(())
    }

    fn confirm(&self, name: &str) -> io::Result<()> {
        self.objects.read(name, 0, &mut [0]).map(drop)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        match is_shard(name) {
            true => Ok(Arc::new(Upload::new(self.arc(), name))),
            false => Err(broken_off("a bucket takes only whole shards")),
        }
    }

    /// What is written to a shard replaces it.
    fn open(&self, name: &str, writable: bool) -> io::Result<Arc<dyn DiskFile>> {
        if writable {
            self.create(name)
        } else {
            Ok(Arc::new(Download { bucket: self.arc(), name: name.into() }))
        }
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        let objects = is_shard(name).then(|| self.objects_in(name)).transpose()?;
        let objects = objects.and_then(|mut it| it.remove(name)).ok_or(ErrorKind::NotFound)?;
        Ok(self.unbroken_bytes(&objects))
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Err(broken_off("objects go only after a checkpoint that does without them"))
    }

    /// Of the top, which is all that a mount lists.
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match folder.is_empty().then(|| self.confirm(ROOT_OBJECT)) {
            Some(Err(error)) if error.kind() != ErrorKind::NotFound => Err(error),
            Some(Ok(())) => Ok(vec![ROOT_OBJECT.into()]),
            _ => Ok(Vec::new()),
        }
    }
}

/// A file that is open for reading.
struct Download {
    bucket: Arc<Bucket>,
    name: String,
}

fn read_only<T>() -> io::Result<T> {
    Err(broken_off("it is open for reading"))
}

impl DiskFile for Download {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let Bucket { objects, object_bytes, .. } = &*self.bucket;
        if !is_shard(&self.name) {
            return Ok(objects.read(&self.name, offset, into)?.0);
        }
        let mut done = 0;
        while done < into.len() {
            let at = offset + done as u64;
            let (index, start) = (at / *object_bytes as u64, at % *object_bytes as u64);
            let end = into.len().min(done + object_bytes - start as usize);
            done += objects.read(&object_name(&self.name, index), start, &mut into[done..end])?.0;
            if done < end {
                break;
            }
        }
        Ok(done)
    }

    fn read_within(&self, _: u64, _: usize, _: Duration) -> Attempt {
        Attempt::Declined
    }

    fn write_at(&self, _: u64, _: &[&[u8]]) -> io::Result<()> {
        read_only()
    }

    fn preallocate(&self, _: std::ops::Range<u64>) -> io::Result<()> {
        read_only()
    }

    fn trim(&self) -> io::Result<()> {
        read_only()
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        read_only()
    }

    fn sync(&self) -> io::Result<()> {
        read_only()
    }
}

#[test]
fn only_names_that_flexfs_gives_are_taken_for_its_objects() {
    let own = "shards/02/0000000200000005.3";
    assert_eq!(parse_object_name(&format!("{own}/12")), Some((own, 12)));
    let nested = format!("shards/flexfs/{own}/0");
    for name in [own, &format!("{own}/012"), &format!("{own}.k4/0"), &nested, "shards/notes/1"] {
        assert_eq!(parse_object_name(name), None, "{name}");
    }
}
