//! Buckets as disks. One has no vote and no journal, and gets only whole shards.

mod credentials;
mod medium;
mod objects;
mod s3;
mod transport;
mod uplink;
mod upload;
mod url;

pub use credentials::Credentials;
pub use medium::{Bucket, LabelObject};
pub use objects::{OBJECT_BYTES, ObjectStore, Version};
pub use s3::S3Store;
pub use uplink::{Uplink, broken_off, is_broken_off};
pub use url::BucketUrl;
