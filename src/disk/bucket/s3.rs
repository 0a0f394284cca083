//! A real bucket, by way of `object_store`.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderName, StatusCode};
use md5::{Digest, Md5};
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredential};
use object_store::path::Path as Key;
use object_store::{
    BackoffConfig, ClientOptions, CredentialProvider, GetOptions, ObjectStore as _, ObjectStoreExt,
    PutMode, RetryConfig, UpdateVersion,
};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::credentials::CredentialSource;
use super::transport::{Rejection, Transport, causes, root_cause};
use super::{BucketUrl, Credentials, ObjectStore, Uplink, Version};

const RETRIES: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_secs(2),
        base: 3.0,
    },
    max_retries: 30,
    retry_timeout: Duration::from_secs(10),
};
/// An upload may outlast the time for retries, so it gets so many rounds of them.
const UPLOAD_ROUNDS: usize = 3;
const PARALLEL_DELETIONS: usize = 16;
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// It only moves bytes on connections. Each request is driven by the thread that has made it.
static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(4);
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(threads).thread_name("s3").enable_all().build()
});

struct Client {
    s3: AmazonS3,
    builder: AmazonS3Builder,
}

impl Client {
    /// For sending these bytes. Not every store compares them with the hash in the signature.
    fn for_sending(&self, bytes: &[u8]) -> io::Result<AmazonS3> {
        let digest = BASE64_STANDARD.encode(Md5::digest(bytes)).try_into().expect("it is ASCII");
        let headers = HeaderMap::from_iter([(HeaderName::from_static("content-md5"), digest)]);
        let builder = self.builder.clone().with_credentials(self.s3.credentials().clone());
        builder
            .with_client_options(ClientOptions::new().with_default_headers(headers))
            .build()
            .map_err(plain)
    }
}

pub struct S3Store {
    url: Result<BucketUrl, String>,
    credentials: Arc<CredentialSource>,
    uplink: Arc<Uplink>,
    /// Made at its first use, which is on the disk's own threads.
    client: Mutex<Option<Arc<Client>>>,
}

#[async_trait::async_trait]
impl CredentialProvider for CredentialSource {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let failed =
            |error: io::Error| object_store::Error::Generic { store: "S3", source: error.into() };
        let Credentials { key_id, secret, token } = self.get().map_err(failed)?;
        Ok(Arc::new(AwsCredential { key_id, secret_key: secret, token }))
    }
}

fn rejection(error: &object_store::Error) -> Option<&Rejection> {
    causes(error).find_map(|it| it.downcast_ref())
}

fn has_status(error: &object_store::Error, status: StatusCode) -> bool {
    rejection(error).is_some_and(|it| it.status == status)
}

/// A proxy before a store that is down says 404 too, so that alone is not taken for an answer.
fn is_absent(error: &object_store::Error) -> bool {
    rejection(error).is_some_and(|it| it.status == StatusCode::NOT_FOUND && it.code == "NoSuchKey")
}

fn plain(error: impl Error + 'static) -> io::Error {
    io::Error::other(root_cause(&error))
}

impl S3Store {
    pub fn at(path: &Path, uplink: Arc<Uplink>) -> Self {
        let url = BucketUrl::parse(path);
        let credentials = CredentialSource::of(&url.clone().unwrap_or_default()).into();
        Self { url, credentials, uplink, client: Mutex::default() }
    }

    fn connect(&self, url: &BucketUrl) -> io::Result<Arc<Client>> {
        let is_plain_http = url.endpoint.as_ref().is_some_and(|it| it.starts_with("http:"));
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&url.bucket)
            .with_region(url.region.as_deref().unwrap_or("us-east-1"))
            .with_retry(RETRIES)
            // Not every store has that.
            .with_disable_bulk_delete(true)
            .with_http_connector(
                Transport::new(self.uplink.clone(), is_plain_http).map_err(plain)?,
            );
        if let Some(endpoint) = &url.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        // Without any, the builder turns to the instance metadata service.
        if !url.asks_the_instance() {
            builder = builder.with_credentials(self.credentials.clone());
        }
        Ok(Client { s3: builder.clone().build().map_err(plain)?, builder }.into())
    }

    /// The client, and the key of an object.
    fn open(&self, name: &str) -> io::Result<(Arc<Client>, Key)> {
        let url = self.url.as_ref().map_err(|why| io::Error::other(why.clone()))?;
        let key = Key::parse(format!("{}/flexfs/{name}", url.prefix)).map_err(plain)?;
        let mut client = self.client.lock();
        let made = client.take().map_or_else(|| self.connect(url), Ok)?;
        Ok((client.insert(made).clone(), key))
    }

    fn run<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        RUNTIME.as_ref().map_err(|error| io::Error::other(error.to_string()))?.block_on(work)
    }

    /// For what may take long, and is broken off when it is in the way.
    fn run_while_wanted<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        self.run(async {
            let mut work = std::pin::pin!(work);
            loop {
                self.uplink.require_wanted()?;
                if let Ok(outcome) = tokio::time::timeout(LOOK_EVERY, &mut work).await {
                    return outcome;
                }
            }
        })
    }
}

impl ObjectStore for S3Store {
    fn put(&self, name: &str, bytes: Bytes) -> io::Result<()> {
        let ((client, key), (_, label)) = (self.open(name)?, self.open("label")?);
        let sender = client.for_sending(&bytes)?;
        self.run_while_wanted(async {
            let mut rounds = 0;
            loop {
                let Err(error) = sender.put(&key, bytes.clone().into()).await else {
                    return Ok(());
                };
                rounds += 1;
                if rounds == UPLOAD_ROUNDS
                    || rejection(&error).is_some_and(|it| !it.may_pass())
                    || client.s3.head(&label).await.is_err()
                {
                    return Err(plain(error));
                }
            }
        })
    }

    fn swap(&self, name: &str, bytes: Bytes, expected: Option<&Version>) -> io::Result<bool> {
        let (client, key) = self.open(name)?;
        let sender = client.for_sending(&bytes)?;
        let mode = expected.map_or(PutMode::Create, |Version(tag)| {
            PutMode::Update(UpdateVersion { e_tag: Some(tag.clone()), version: None })
        });
        self.run(async {
            let outcome = match sender.put_opts(&key, bytes.clone().into(), mode.into()).await {
                Err(error) if has_status(&error, StatusCode::NOT_IMPLEMENTED) => {
                    sender.put(&key, bytes.clone().into()).await
                }
                outcome => outcome,
            };
            match outcome {
                Ok(_) => Ok(true),
                Err(error) if is_absent(&error) => Ok(false),
                // It may have met an earlier try of its own, whose answer was lost.
                Err(error) if has_status(&error, StatusCode::PRECONDITION_FAILED) => {
                    match client.s3.get_range(&key, 0..bytes.len() as u64).await {
                        Err(error) if is_absent(&error) => Ok(false),
                        found => Ok(found.map_err(plain)? == bytes),
                    }
                }
                Err(error) => Err(plain(error)),
            }
        })
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<(usize, Version)> {
        let (client, key) = self.open(name)?;
        let options = GetOptions::new().with_range(Some(offset..offset + into.len() as u64));
        self.run(async {
            let reply = match client.s3.get_opts(&key, options).await {
                Err(error) if is_absent(&error) => return Err(ErrorKind::NotFound.into()),
                Err(error) if has_status(&error, StatusCode::RANGE_NOT_SATISFIABLE) => {
                    let tag = client.s3.head(&key).await.map_err(plain)?.e_tag;
                    return Ok((0, Version(tag.unwrap_or_default())));
                }
                reply => reply.map_err(plain)?,
            };
            let version = Version(reply.meta.e_tag.clone().unwrap_or_default());
            let (promised, mut pieces) = (reply.range.end - reply.range.start, reply.into_stream());
            let (wrong_length, mut len) = (|| io::Error::other("a reply has the wrong length"), 0);
            while let Some(piece) = pieces.try_next().await.map_err(plain)? {
                into.get_mut(len..len + piece.len())
                    .ok_or_else(wrong_length)?
                    .copy_from_slice(&piece);
                len += piece.len();
            }
            // A body that was cut must not pass for a short object.
            if len as u64 == promised { Ok((len, version)) } else { Err(wrong_length()) }
        })
    }

    fn list(
        &self,
        folder: &str,
        each: &mut dyn FnMut(&str, u64) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let (client, key) = self.open(folder)?;
        let top_bytes = key.as_ref().len() - folder.len();
        self.run(async {
            let mut objects = client.s3.list(Some(&key));
            while let Some(object) = objects.try_next().await.map_err(plain)? {
                let is_inside = object.location.prefix_matches(&key);
                if is_inside && each(&object.location.as_ref()[top_bytes..], object.size).is_break()
                {
                    break;
                }
            }
            Ok(())
        })
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        let delete = async |name: &String| {
            let (client, key) = self.open(name)?;
            client
                .s3
                .delete(&key)
                .await
                .or_else(|it| if is_absent(&it) { Ok(()) } else { Err(plain(it)) })
        };
        let deletions = stream::iter(names).map(delete).buffer_unordered(PARALLEL_DELETIONS);
        self.run_while_wanted(deletions.try_collect())
    }

    fn use_credentials(&self, credentials: Credentials) {
        self.credentials.replace(credentials);
    }
}
