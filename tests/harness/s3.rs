//! A real S3 store on loopback: SeaweedFS, or MinIO with `FLEXFS_S3=minio`.
//!
//! It ends with this process at the latest, however that ends. The benchmark builds this file
//! without Cargo, so it uses only the standard library, and `curl` to sign requests.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::time::{Duration, Instant};

pub const KEY_ID: &str = "AKIAFLEXFSTESTKEYID7";
pub const SECRET: &str = "Zq7secretOfTheTestStore0123456789abcdefg";
const LONGEST_START: Duration = Duration::from_secs(60);

/// Runs the store until its own input is closed. SeaweedFS names some sockets by their port alone.
const KEEPER: &str = r#"
    "$@" </dev/null & store=$!
    read -r _
    kill -9 $store; wait
    for port in $PORTS; do rm -f /tmp/seaweedfs-*-grpc-$port.sock; done
    rm -rf "$FOLDER""#;

pub struct Store {
    pub address: SocketAddr,
    /// Signed by itself. Without one, the store speaks plain HTTP.
    pub certificate: Option<PathBuf>,
    folder: PathBuf,
    keeper: Child,
}

/// They lie below those that the kernel hands out, so no connection takes one meanwhile.
fn free_ports() -> [u16; 8] {
    static TRIED: AtomicU16 = AtomicU16::new(0);
    let first = 20_000 + (std::process::id() % 300) as u16 * 32;
    let candidates = std::iter::repeat_with(|| first + TRIED.fetch_add(1, SeqCst));
    let mut free = candidates.filter(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
    std::array::from_fn(|_| free.next().unwrap())
}

fn make_certificate(folder: &Path) -> PathBuf {
    let words = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -keyout private.key \
        -out public.crt -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let made = Command::new("openssl").args(words.split_whitespace()).current_dir(folder).output();
    assert!(made.expect("cannot run openssl").status.success());
    folder.join("public.crt")
}

fn seaweedfs(keeper: &mut Command, folder: &Path, ports: [u16; 8], has_tls: bool) {
    let key = format!(r#"{{"accessKey": "{KEY_ID}", "secretKey": "{SECRET}"}}"#);
    let user = format!(r#"{{"name": "test", "credentials": [{key}], "actions": ["Admin"]}}"#);
    fs::write(folder.join("keys.json"), format!(r#"{{"identities": [{user}]}}"#)).unwrap();
    let words = "weed server -dir=data -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false \
        -volume.max=2000 -volume.minFreeSpace=0 -filer.localSocket=filer.sock \
        -s3 -s3.config=keys.json -s3.port.iceberg=0 -s3.localSocket=s3.sock";
    keeper.args(words.split_whitespace());
    for (part, ports) in ["s3", "master", "volume", "filer"].iter().zip(ports.chunks(2)) {
        keeper.arg(format!("-{part}.port={}", ports[0]));
        keeper.arg(format!("-{part}.port.grpc={}", ports[1]));
    }
    if has_tls {
        keeper.args(["-s3.cert.file=certs/public.crt", "-s3.key.file=certs/private.key"]);
    }
    // Each bucket would get seven volumes.
    keeper.env("WEED_MASTER_VOLUME_GROWTH_COPY_1", "1");
}

fn minio(keeper: &mut Command, address: SocketAddr) {
    keeper.args(["minio", "server", "data", "--quiet", "--certs-dir", "certs"]);
    keeper.arg(format!("--address={address}"));
    keeper.envs([("MINIO_ROOT_USER", KEY_ID), ("MINIO_ROOT_PASSWORD", SECRET)]);
    keeper.envs(["MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"].map(|it| (it, "off")));
}

fn between<'a>(text: &'a str, tag: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{tag}>"))?.1.split_once('<')?.0)
}

impl Store {
    /// Its files are in a new folder under `parent`.
    pub fn start(parent: &Path) -> Self {
        let store = Self::launch(parent, false);
        // For its first 15 s, SeaweedFS holds up all writes but those to one bucket.
        for bucket in ["first", "second"] {
            store.make_bucket(bucket);
            store.put(bucket, "object", b"bytes");
        }
        store
    }

    /// Only the first of its buckets takes writes at once.
    pub fn start_with_tls(parent: &Path) -> Self {
        Self::launch(parent, true)
    }

    fn launch(parent: &Path, has_tls: bool) -> Self {
        let ports = free_ports();
        let address = SocketAddr::from(([127, 0, 0, 1], ports[0]));
        let folder = parent.join(format!("flexfs-s3-{}-{}", std::process::id(), ports[0]));
        ["", "data", "certs"].iter().for_each(|it| fs::create_dir(folder.join(it)).unwrap());
        let certificate = has_tls.then(|| make_certificate(&folder.join("certs")));
        let (mut keeper, log) = (Command::new("sh"), File::create(folder.join("log")).unwrap());
        keeper.args(["-c", KEEPER, "sh"]).current_dir(&folder).process_group(0);
        keeper.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        keeper.envs([("HOME", &folder), ("FOLDER", &folder)]);
        keeper.env("PORTS", ports.map(|it| it.to_string()).join(" "));
        match std::env::var("FLEXFS_S3").as_deref() {
            Ok("seaweedfs") | Err(_) => seaweedfs(&mut keeper, &folder, ports, has_tls),
            Ok("minio") => minio(&mut keeper, address),
            Ok(other) => panic!("FLEXFS_S3 is {other}, and not seaweedfs or minio"),
        }
        keeper.stdin(Stdio::piped()).stdout(log.try_clone().unwrap()).stderr(log);
        let store = Self { address, certificate, folder, keeper: keeper.spawn().unwrap() };
        store.wait_until_it_answers();
        store
    }

    fn wait_until_it_answers(&self) {
        let began = Instant::now();
        while let Err(error) = self.request("GET", "", None) {
            let log = fs::read_to_string(self.folder.join("log")).unwrap();
            let is_absent = log.starts_with("sh: ");
            assert!(!is_absent, "the store must be on the PATH; .ci/run installs one: {log}");
            assert!(began.elapsed() < LONGEST_START, "the store does not start: {error}\n{log}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    pub fn endpoint(&self) -> String {
        format!("http{}://{}", if self.certificate.is_some() { "s" } else { "" }, self.address)
    }

    /// Older versions of `curl` sign a query as it is, so its keys must be in order.
    fn request(&self, method: &str, target: &str, body: Option<&[u8]>) -> Result<Vec<u8>, String> {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-sS", "--fail-with-body", "--max-time", "60", "--noproxy", "*"]);
        curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "-u", &format!("{KEY_ID}:{SECRET}")]);
        curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "-X", method]);
        if body.is_some() {
            curl.args(["-H", "content-type: application/octet-stream", "--data-binary", "@-"]);
        }
        if let Some(certificate) = &self.certificate {
            curl.arg("--cacert").arg(certificate);
        }
        curl.arg(format!("{}/{target}", self.endpoint()));
        curl.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut curl = curl.spawn().expect("cannot run curl");
        curl.stdin.take().unwrap().write_all(body.unwrap_or_default()).unwrap();
        let output = curl.wait_with_output().unwrap();
        if output.status.success() {
            return Ok(output.stdout);
        }
        let said = [output.stderr, output.stdout].concat();
        Err(format!("{method} /{target}: {}", String::from_utf8_lossy(&said)))
    }

    fn text(&self, target: &str) -> String {
        String::from_utf8(self.request("GET", target, None).unwrap()).unwrap()
    }

    pub fn make_bucket(&self, bucket: &str) {
        self.request("PUT", bucket, None).unwrap();
    }

    pub fn get(&self, bucket: &str, key: &str) -> Vec<u8> {
        self.request("GET", &format!("{bucket}/{key}"), None).unwrap()
    }

    pub fn put(&self, bucket: &str, key: &str, bytes: &[u8]) {
        self.request("PUT", &format!("{bucket}/{key}"), Some(bytes)).unwrap();
    }

    pub fn delete(&self, bucket: &str, key: &str) {
        self.request("DELETE", &format!("{bucket}/{key}"), None).unwrap();
    }

    /// The objects' keys and sizes.
    pub fn list(&self, bucket: &str) -> BTreeMap<String, u64> {
        let listing = self.text(&format!("{bucket}?list-type=2"));
        assert_eq!(
            between(&listing, "IsTruncated"),
            Some("false"),
            "{bucket} has too many objects"
        );
        let object = |it| Some((between(it, "Key")?.into(), between(it, "Size")?.parse().ok()?));
        listing.split("<Contents>").skip(1).map(|it| object(it).unwrap()).collect()
    }

    pub fn has_multipart_uploads(&self, bucket: &str) -> bool {
        self.text(&format!("{bucket}?uploads=")).contains("<Upload>")
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.keeper.wait();
    }
}
