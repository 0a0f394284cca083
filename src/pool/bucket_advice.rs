//! What `status` says of buckets, in words.

use itertools::Itertools;

use super::{DiskState, Pool, Status};
use crate::disk::BucketUrl;
use crate::format::Role;
use crate::fs::Census;
use crate::text::{counted, quoted};

/// What is said of one bucket before a folder is given to it, too.
pub const RELIES_ON_ITS_STORE: &str = "has one bucket, and relies on its store's own redundancy";

/// `point` is the mount point, quoted.
pub fn bucket_warnings(pool: &Pool, census: &Census, point: &str) -> Vec<String> {
    let mut warnings = Vec::new();
    for class in census.classes.remote() {
        let active = census.classes.active_in(&class).into_iter();
        let urls = active.filter_map(|id| BucketUrl::parse(census.roster.member(id)?.path()).ok());
        if census.classes.size(&class) == 1 {
            warnings.push(format!("the class {class} {RELIES_ON_ITS_STORE}"));
        } else if let Some(count @ 2..) = urls
            .map(|it| (it.region.filter(|_| it.endpoint.is_none()), it.endpoint))
            .counts()
            .into_values()
            .max()
        {
            warnings.push(format!(
                "{count} buckets of the class {class} share an endpoint, and may be lost together"
            ));
        }
    }
    if let count @ 1.. = pool.roster.probed.lock().count_unowned(&census.roster) {
        warnings.push(format!(
            "nothing is uploaded to {}: this is a copy of the pool, or it has moved or was restored. \
             If no original is left: flexfs disk claim {point}",
            counted(count, "bucket")
        ));
    }
    warnings
}

pub fn bucket_advice(pool: &Pool, status: &Status, census: &Census, point: &str) -> Vec<String> {
    let is_out = |path: &std::path::Path| {
        let mut disks = status.disks.iter().filter(|disk| path == &disk.path);
        disks.any(|disk| matches!(disk.state, DiskState::Missing | DiskState::Failed))
    };
    let out = census
        .roster
        .buckets()
        .filter(|it| it.role != Role::Spare && !it.is_retired() && is_out(it.path()));
    let mut advice = Vec::new();
    for member in out.filter(|_| pool.fs.meta.is_writer()) {
        let path = quoted(member.path());
        advice.push(match pool.roster.probed.lock().is_emptied(member) {
            true => format!(
                "{path} has lost its label. It is rebuilt in place if others of its class are there; \
                 else, to go on with what is left: flexfs disk claim {point}"
            ),
            false => format!(
                "{path} is out, and is taken back when it answers.\n\
                 To give it other credentials, in the URL or in AWS_* variables: flexfs disk online {point} URL\n\
                 If it is gone for good: flexfs disk replace {point} {path} URL"
            ),
        });
    }
    for class in status.classes.iter().filter(|class| class.gives_eio) {
        advice.push(format!(
            "Files in the class {} give EIO until more of its buckets are back.",
            class.name
        ));
    }
    advice
}
