//! The seam between flexfs and a bucket. S3 stands behind it, and simulated buckets in tests.

use std::io;
use std::ops::ControlFlow;

use bytes::Bytes;

use super::Credentials;

/// Each of a shard's objects but the last is so long.
pub const OBJECT_BYTES: usize = 20 << 20;

/// Tells one content of an object from the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version(pub String);

/// The objects under a bucket's `PREFIX/flexfs/`. Names are relative to that.
///
/// Every call returns in bounded time, or makes progress. A write that has failed may have been
/// carried out. `NotFound` is the store's own word that there is no such object.
pub trait ObjectStore: Send + Sync {
    /// Makes a whole object durable, in place of whatever had that name.
    fn put(&self, name: &str, bytes: Bytes) -> io::Result<()>;

    /// The same if the object is still as `expected`, as far as the store can tell. Returns whether
    /// it was.
    fn swap(&self, name: &str, bytes: Bytes, expected: Option<&Version>) -> io::Result<bool>;

    /// Fills `into`, unless the object ends first. Returns how many bytes it read.
    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<(usize, Version)>;

    /// Shows the name and the length of each object below a folder, in no order.
    fn list(
        &self,
        folder: &str,
        each: &mut dyn FnMut(&str, u64) -> ControlFlow<()>,
    ) -> io::Result<()>;

    /// Deleting what is not there succeeds.
    fn delete(&self, names: &[String]) -> io::Result<()>;

    /// Has it use these in place of the environment's.
    fn use_credentials(&self, _: Credentials) {}
}
