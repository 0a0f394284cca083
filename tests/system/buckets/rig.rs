//! A pool whose folder `far` lies in buckets. All tests share one store.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use serde_json::Value;

pub use crate::harness::proxy::{Fault, Faults, Outage, Proxy, Request};
pub use crate::harness::s3::{KEY_ID, SECRET, Store};
pub use crate::harness::*;

pub const SHARDS: &str = "pool/flexfs/shards/";
pub const LABEL: &str = "pool/flexfs/label";
pub const LOCAL_DISKS: [usize; 3] = [1, 2, 3];

pub static STORE: LazyLock<Store> = LazyLock::new(|| Store::start(&std::env::temp_dir()));

/// Its own methods go straight to the store, and the pool goes through the proxy.
pub struct Bucket {
    pub name: String,
    pub url: String,
    pub proxy: Arc<Proxy>,
}

impl Bucket {
    /// Not yet added to the pool. Its credentials are in the pool's file `credentials`.
    pub fn new(pool: &mut Pool) -> Self {
        Self::behind(Arc::new(Proxy::before(STORE.address)), pool)
    }

    pub fn behind(proxy: Arc<Proxy>, pool: &mut Pool) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("bucket-{}", COUNT.fetch_add(1, SeqCst));
        STORE.make_bucket(&name);
        pool.keep(proxy.clone());
        let file = pool.home.join("credentials");
        if !file.exists() {
            set_credentials(pool, &credentials(KEY_ID, SECRET));
        }
        let query = format!("endpoint=http://{}&credentials={}", proxy.address, file.display());
        Self { url: format!("s3://{name}/pool?{query}"), name, proxy }
    }

    pub fn objects(&self) -> BTreeMap<String, u64> {
        STORE.list(&self.name)
    }

    pub fn shard_bytes(&self) -> usize {
        self.objects().iter().filter(|it| it.0.starts_with(SHARDS)).map(|it| *it.1 as usize).sum()
    }

    pub fn largest_object(&self) -> String {
        self.objects().into_iter().max_by_key(|it| it.1).unwrap().0
    }

    pub fn get(&self, key: &str) -> Vec<u8> {
        STORE.get(&self.name, key)
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        STORE.put(&self.name, key, bytes);
    }

    pub fn delete(&self, key: &str) {
        STORE.delete(&self.name, key);
    }

    /// The label goes last, so that nothing that the pool rebuilds is deleted.
    pub fn empty(&self) {
        self.objects().keys().rev().for_each(|key| self.delete(key));
    }

    /// Null unless the pool has it.
    pub fn status(&self, pool: &Pool) -> Value {
        let (status, start) = (pool.status(), format!("s3://{}/", self.name));
        let is_it = |disk: &&Value| disk["path"].as_str().unwrap().starts_with(&start);
        status["disks"].as_array().unwrap().iter().find(is_it).cloned().unwrap_or_default()
    }

    pub fn is_out(&self, pool: &Pool) -> bool {
        matches!(self.status(pool)["state"].as_str(), Some("failed" | "missing"))
    }
}

pub fn credentials(key_id: &str, secret: &str) -> String {
    format!("[default]\naws_access_key_id = {key_id}\naws_secret_access_key = {secret}\n")
}

pub fn set_credentials(pool: &Pool, text: &str) {
    pool.key_file("credentials.new", text);
    fs::rename(pool.home.join("credentials.new"), pool.home.join("credentials")).unwrap();
}

pub fn urls(buckets: &[Bucket]) -> String {
    Vec::from_iter(buckets.iter().map(|it| it.url.as_str())).join(" ")
}

/// Its cache is too small to stand in for the buckets.
pub fn local_pool() -> Pool {
    Pool::with(LOCAL_DISKS.len(), "--cache 16M")
}

pub fn make_far_folder(pool: &Pool) {
    fs::create_dir(pool.path("far")).unwrap();
    pool.run("folder set mnt/far class=cloud");
}

pub fn add_buckets(pool: &mut Pool, count: usize) -> Vec<Bucket> {
    let buckets = Vec::from_iter((0..count).map(|_| Bucket::new(pool)));
    pool.run(&format!("disk add mnt {} --class cloud", urls(&buckets)));
    make_far_folder(pool);
    buckets
}

pub fn with_buckets(count: usize) -> (Pool, Vec<Bucket>) {
    let mut pool = local_pool();
    let buckets = add_buckets(&mut pool, count);
    (pool, buckets)
}

/// With files of many sizes, which only the buckets hold.
pub fn with_uploaded_files(count: usize) -> (Pool, Vec<Bucket>) {
    let (mut pool, buckets) = with_buckets(count);
    pool.fill("far");
    upload(&pool);
    wait_until_local_shards_are_gone(&pool);
    pool.remount();
    (pool, buckets)
}

pub fn cloud(pool: &Pool) -> Value {
    let status = pool.status();
    status["classes"].as_array().unwrap().iter().find(|it| it["name"] == "cloud").unwrap().clone()
}

pub fn waiting_bytes(pool: &Pool) -> usize {
    cloud(pool)["waiting_bytes"].as_u64().unwrap() as usize
}

pub fn upload(pool: &Pool) {
    pool.run("upload mnt");
    assert_eq!(waiting_bytes(pool), 0);
}

pub fn local_shard_bytes(pool: &Pool) -> usize {
    let shards = LOCAL_DISKS.iter().flat_map(|disk| pool.shards(*disk));
    shards.map(|shard| fs::metadata(shard).map_or(0, |it| it.len() as usize)).sum()
}

/// Those of checkpoints stay.
pub fn wait_until_local_shards_are_gone(pool: &Pool) {
    wait_until("the local shards are gone", || local_shard_bytes(pool) < 3 * MIB);
}

pub fn requests(buckets: &[Bucket]) -> Vec<Request> {
    buckets.iter().flat_map(|it| it.proxy.requests()).collect()
}

pub fn forget_requests(buckets: &[Bucket]) {
    buckets.iter().for_each(|it| it.proxy.forget());
}

pub fn fetched_bytes(buckets: &[Bucket]) -> usize {
    requests(buckets).iter().map(|it| it.reply_bytes as usize).sum()
}

pub fn assert_only_read(buckets: &[Bucket]) {
    let mut changes = requests(buckets);
    changes.retain(|it| !matches!(it.method.as_str(), "GET" | "HEAD"));
    assert!(changes.is_empty(), "{changes:#?}");
}

pub fn assert_nothing_is_damaged(pool: &Pool) {
    assert_eq!(pool.status()["damaged_files"], serde_json::json!([]));
}

/// Asserts that the files are whole without these buckets, on a mount that has nothing cached and
/// mends nothing. That is the pool's last mount.
pub fn assert_survives_without(pool: &mut Pool, lost: &[Bucket]) {
    pool.unmount();
    lost.iter().for_each(Bucket::empty);
    pool.options.push("--read-only".into());
    pool.mount();
    pool.assert_intact();
}
