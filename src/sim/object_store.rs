//! Simulated buckets, and the seam that leads one daemon to them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::host::SimulatedHost;
use crate::disk::{ObjectStore, Uplink, Version};

/// So that the shards of a short run have several.
pub const OBJECT_BYTES: usize = 20 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Trouble {
    #[default]
    None,
    Unreachable,
    /// So large a share of the requests fails, some of them after they were carried out.
    Flaky(f64),
    RefusesWrites,
}

#[derive(Clone, Default)]
pub struct SimulatedBucket {
    pub url: PathBuf,
    /// Each with its version.
    pub objects: BTreeMap<String, (Bytes, u64)>,
    pub trouble: Trouble,
    /// It has been in trouble, or has lost bytes, since the pool last healed.
    pub is_harmed: bool,
    pub read_bytes: u64,
    pub writes: u64,
    /// The last request to write the root, which a network may deliver again.
    pub last_root: Option<Put>,
}

/// A name, the bytes, and the version that they may replace, if they have such a condition.
pub type Put = (String, Bytes, Option<Option<Version>>);

pub struct BucketPort {
    pub host: SimulatedHost,
    pub url: PathBuf,
    pub uplink: Arc<Uplink>,
}

impl SimulatedBucket {
    /// Returns whether its condition was met.
    pub fn deliver(&mut self, put: Put) -> bool {
        self.last_root = Some(put.clone()).filter(|it| it.0 == "root.0").or(self.last_root.take());
        let (name, bytes, expected) = put;
        let is_met = expected.is_none_or(|it| it == self.version(&name));
        self.objects.extend(is_met.then_some((name, (bytes, self.writes))));
        is_met
    }

    fn version(&self, name: &str) -> Option<Version> {
        self.objects.get(name).map(|it| Version(it.1.to_string()))
    }
}

impl BucketPort {
    fn call<T>(&self, writes: bool, work: impl FnOnce(&mut SimulatedBucket) -> T) -> io::Result<T> {
        let (mut machine, fails) =
            (self.host.machine.lock(), || Err(io::Error::other("the store fails")));
        let at = machine
            .buckets
            .iter()
            .position(|it| it.url == self.url)
            .ok_or(ErrorKind::HostUnreachable)?;
        let is_lost = match machine.buckets[at].trouble {
            _ if !machine.is_running(self.host.daemon) => return fails(),
            Trouble::Unreachable => return fails(),
            Trouble::RefusesWrites if writes => return fails(),
            Trouble::Flaky(share) => machine.rng.f64() < share,
            _ => false,
        };
        if writes {
            machine.note_change();
        }
        // A request that is under way when its answer or the power is lost may yet arrive.
        let is_lost = is_lost || !machine.is_running(self.host.daemon);
        if is_lost && machine.rng.bool() {
            return fails();
        }
        machine.buckets[at].writes += u64::from(writes);
        let answer = work(&mut machine.buckets[at]);
        if is_lost { fails() } else { Ok(answer) }
    }
}

impl ObjectStore for BucketPort {
    fn put(&self, name: &str, bytes: Bytes) -> io::Result<()> {
        self.uplink.require_wanted()?;
        self.call(true, |bucket| _ = bucket.deliver((name.into(), bytes, None)))
    }

    fn swap(&self, name: &str, bytes: Bytes, expected: Option<&Version>) -> io::Result<bool> {
        self.call(true, |bucket| bucket.deliver((name.into(), bytes, Some(expected.cloned()))))
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<(usize, Version)> {
        self.call(false, |bucket| {
            let (bytes, _) = bucket.objects.get(name).ok_or(ErrorKind::NotFound)?;
            let rest = bytes.get(offset as usize..).unwrap_or_default();
            let len = rest.len().min(into.len());
            into[..len].copy_from_slice(&rest[..len]);
            bucket.read_bytes += len as u64;
            Ok((len, bucket.version(name).expect("it is there")))
        })?
    }

    fn list(
        &self,
        folder: &str,
        each: &mut dyn FnMut(&str, u64) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let (objects, folder) =
            (self.call(false, |bucket| bucket.objects.clone())?, format!("{folder}/"));
        let mut inside = objects.iter().filter(|(name, _)| name.starts_with(&folder));
        let _ = inside.try_for_each(|(name, (bytes, _))| each(name, bytes.len() as u64));
        Ok(())
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        names
            .iter()
            .try_for_each(|name| self.call(true, |bucket| drop(bucket.objects.remove(name))))
    }
}
