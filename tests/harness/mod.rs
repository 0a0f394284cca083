//! A real pool in a temporary folder, driven through the `flexfs` program.
//!
//! Everything that it sets up is taken down again, and a test that hangs has its daemon killed.

// Each test program uses a part of it.
#![allow(dead_code)]

mod files;
pub mod marks;
mod media;
pub mod packed;
#[allow(unused_imports)]
pub mod proxy;
pub mod s3;
pub mod watching;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

#[allow(unused_imports)]
pub use files::{describe_tree, files_under, flip_byte, noise, read_cold, text};
#[allow(unused_imports)]
pub use media::{Bindfs, Loop, Stall, Tmpfs};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(90);

/// How much longer than in CI the soak runs: `FLEXFS_SOAK=1` picks the second figure.
pub fn scale(quick: usize, soak: usize) -> usize {
    if std::env::var_os("FLEXFS_SOAK").is_some() { soak } else { quick }
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_so() {
        assert!(began.elapsed() < PATIENCE * scale(1, 10) as u32, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Runs a program that must succeed, and returns what it printed.
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let (out, err) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{command:?}: {}\n{out}{err}", output.status);
    format!("{out}{err}")
}

/// Runs cases that mostly wait, side by side.
pub fn in_parallel<T: Send>(cases: impl IntoIterator<Item = T>, run: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| run(case));
        }
    });
}

pub fn signal(pid: i32, signal: Signal) {
    let _ = Pid::from_raw(pid).map(|pid| kill_process(pid, signal));
}

/// Commands run in `home`, where the pool is `mnt` and its disks are `d1`, `d2` and so on.
pub struct Pool {
    pub home: PathBuf,
    /// As `--disks` gets them.
    pub disks: String,
    /// Further arguments of every mount.
    pub options: Vec<String>,
    pub temporary_folder: Option<PathBuf>,
    /// The seed and length of each file that [`Self::write`] made.
    written: BTreeMap<String, (u64, usize)>,
    seeds: u64,
    daemon: Arc<AtomicI32>,
    /// What the disks lie on. It is taken down after the pool, and before its folder.
    media: Vec<Box<dyn Send + Sync>>,
    _watchdog: mpsc::Sender<()>,
    _scratch: tempfile::TempDir,
}

impl Pool {
    /// Nothing is created or mounted yet.
    pub fn unmounted(disks: usize) -> Self {
        if let Err(error) = fs::File::options().read(true).write(true).open("/dev/fuse") {
            panic!("these tests mount real pools, and this user cannot open /dev/fuse: {error}");
        }
        let scratch = tempfile::Builder::new().prefix("flexfs-test-").tempdir().unwrap();
        let (daemon, (watchdog, ended)) = (Arc::new(AtomicI32::new(0)), mpsc::channel());
        let watched = daemon.clone();
        std::thread::spawn(move || {
            if ended.recv_timeout(PATIENCE * scale(5, 60) as u32)
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                eprintln!("the test hangs, so its daemon is killed");
                signal(watched.load(SeqCst), Signal::KILL);
            }
        });
        Self {
            home: scratch.path().canonicalize().unwrap(),
            disks: format!("d1..d{disks}"),
            options: Vec::new(),
            temporary_folder: None,
            written: BTreeMap::new(),
            seeds: 0,
            daemon,
            media: Vec::new(),
            _watchdog: watchdog,
            _scratch: scratch,
        }
    }

    pub fn new(disks: usize) -> Self {
        Self::with(disks, "")
    }

    /// `options` are words for every mount.
    pub fn with(disks: usize, options: &str) -> Self {
        let mut pool = Self::unmounted(disks);
        pool.set_options(options);
        pool.mount();
        pool
    }

    /// Its key is in the file `key`.
    pub fn encrypted(disks: usize, options: &str) -> Self {
        let mut pool = Self::unmounted(disks);
        pool.key_file("key", "a long passphrase\n");
        pool.set_options(&format!("--encrypt --key-file key {options}"));
        pool.mount();
        pool
    }

    pub fn key_file(&self, name: &str, key: &str) {
        fs::write(self.home.join(name), key).unwrap();
        fs::set_permissions(self.home.join(name), fs::Permissions::from_mode(0o600)).unwrap();
    }

    /// On a `tmpfs` for each disk, of these sizes. Needs root.
    pub fn on_tmpfs(mebibytes: &[usize], options: &str) -> Self {
        let mut pool = Self::unmounted(mebibytes.len());
        for (index, size) in mebibytes.iter().enumerate() {
            pool.keep(Tmpfs::at(&pool.disk(index + 1), *size));
        }
        pool.set_options(options);
        pool.mount();
        pool
    }

    /// Keeps something until the pool is unmounted for the last time.
    pub fn keep(&mut self, medium: impl Send + Sync + 'static) {
        self.media.push(Box::new(medium));
    }

    pub fn set_options(&mut self, options: &str) {
        self.options = options.split_whitespace().map(String::from).collect();
    }

    /// Counted from 1.
    pub fn disk(&self, number: usize) -> PathBuf {
        self.home.join(format!("d{number}"))
    }

    /// A path in the mount.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.join("mnt").join(name)
    }

    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.home).env("XDG_STATE_HOME", self.home.join("state"));
        command.env("FLEXFS", env!("CARGO_BIN_EXE_flexfs"));
        command.envs(self.temporary_folder.iter().map(|folder| ("TMPDIR", folder)));
        // Tests that run in a unit must not have systemd ask for a passphrase.
        command.env_remove("INVOCATION_ID");
        // Nor may the user's own store, credentials or proxy take the place of a test's.
        for (name, _) in std::env::vars_os() {
            let text = name.to_string_lossy().to_uppercase();
            if text.starts_with("AWS_") || text.ends_with("_PROXY") {
                command.env_remove(name);
            }
        }
        command
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_flexfs"));
        command.args(words.split_whitespace());
        command
    }

    /// Runs `flexfs`, which must succeed. Returns all that it printed.
    pub fn run(&self, words: &str) -> String {
        succeed(&mut self.command(words))
    }

    /// Runs `flexfs`, which must fail with this status and say all of `words`.
    pub fn refuses(&self, command: &str, status: i32, words: &[&str]) {
        let Output { status: found, stdout, stderr } = self.command(command).output().unwrap();
        let said = String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned();
        assert_eq!(found.code(), Some(status), "{command}: {said}");
        assert!(
            words.iter().all(|word| said.contains(word)),
            "{command} should say {words:?}: {said}"
        );
    }

    /// In it, `$FLEXFS` is the program.
    pub fn shell(&self, script: &str) -> String {
        succeed(self.program("bash").args(["-euo", "pipefail", "-c", script]))
    }

    pub fn mount_command(&self) -> String {
        format!("mount mnt --disks {} {}", self.disks, self.options.join(" "))
    }

    /// Returns what the command said.
    pub fn mount(&self) -> String {
        self.mount_by(&mut self.command(&self.mount_command()))
    }

    pub fn mount_by(&self, command: &mut Command) -> String {
        let said = succeed(command);
        self.daemon.store(self.status()["pid"].as_i64().unwrap() as i32, SeqCst);
        said
    }

    pub fn unmount(&self) {
        self.run("unmount mnt");
        self.daemon.store(0, SeqCst);
    }

    pub fn remount(&self) -> String {
        self.unmount();
        self.mount()
    }

    pub fn is_mounted(&self) -> bool {
        let point = format!(" {} ", self.home.join("mnt").display());
        fs::read_to_string("/proc/self/mountinfo").unwrap().contains(&point)
    }

    /// Sends the daemon a signal, and waits until it has ended.
    pub fn end_daemon(&self, with: Signal) {
        let pid = self.daemon.swap(0, SeqCst);
        signal(pid, with);
        wait_for_exit(pid);
    }

    pub fn working_copy(&self) -> PathBuf {
        self.status()["meta"].as_str().unwrap().into()
    }

    pub fn pid(&self) -> i32 {
        self.daemon.load(SeqCst)
    }

    /// What a command reports with `--json`, without its warnings.
    pub fn json(&self, words: &str) -> Value {
        let output = self.command(words).arg("--json").output().unwrap();
        assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    pub fn status(&self) -> Value {
        self.json("status mnt")
    }

    /// The messages of the history's events of a kind.
    pub fn history(&self, kind: &str) -> Vec<String> {
        let history = self.json("history mnt");
        let events = history["events"].as_array().unwrap().iter().filter(|it| it["kind"] == kind);
        events.map(|event| event["message"].as_str().unwrap().into()).collect()
    }

    /// Their names, oldest first.
    pub fn snapshots(&self) -> Vec<String> {
        let listing = self.json("snapshot list mnt");
        let all = listing["snapshots"].as_array().unwrap().iter();
        all.map(|snapshot| snapshot["name"].as_str().unwrap().into()).collect()
    }

    /// Null unless it is listed.
    pub fn job(&self, kind: &str) -> Value {
        let status = self.status();
        status["jobs"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["kind"] == kind)
            .cloned()
            .unwrap_or_default()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.status()["log"].as_str().unwrap()).unwrap()
    }

    pub fn disk_status(&self, number: usize) -> Value {
        let (status, path) = (self.status(), self.disk(number));
        let disks = status["disks"].as_array().unwrap();
        disks
            .iter()
            .find(|disk| disk["path"] == path.to_str().unwrap())
            .cloned()
            .unwrap_or_default()
    }

    /// Whether a disk is `failed` or `missing`.
    pub fn is_out(&self, number: usize) -> bool {
        matches!(self.disk_status(number)["state"].as_str(), Some("failed" | "missing"))
    }

    /// A counter, summed over the disks.
    pub fn total(&self, counter: &str) -> u64 {
        self.status()["disks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it[counter].as_u64().unwrap())
            .sum()
    }

    pub fn wait_for_state(&self, state: &str) {
        wait_until(&format!("the pool is {state}"), || self.status()["state"] == state);
    }

    /// Waits until the pool is healthy and has nothing left to do.
    pub fn wait_until_settled(&self) {
        wait_until("the pool has settled", || {
            let status = self.status();
            status["state"] == "healthy" && status["jobs"] == serde_json::json!([])
        });
    }

    /// Waits until the disks have had no traffic for longer than every timer's period.
    pub fn wait_until_idle(&self) {
        wait_until("the disks are left alone", || {
            let traffic = || (self.total("read_bytes"), self.total("written_bytes"));
            let before = traffic();
            std::thread::sleep(Duration::from_secs(7));
            traffic() == before
        });
    }

    /// Waits until a new pool's disks have their reserves, so that these are not taken for traffic.
    pub fn wait_for_reserves(&self, disks: usize) {
        let reserve = |number| fs::metadata(self.disk(number).join("flexfs/reserve"));
        wait_until("the reserves are written", || {
            (1..=disks).all(|number| reserve(number).is_ok_and(|it| it.len() > 0))
        });
    }

    /// Deletes disks' folders, as `rm -rf` does.
    pub fn destroy(&self, numbers: &[usize]) {
        for disk in numbers.iter().map(|number| self.disk(*number)) {
            wait_until("the disk is deleted", || fs::remove_dir_all(&disk).is_ok());
        }
    }

    /// Moves disks' folders away, as if they were unplugged.
    pub fn unplug(&self, numbers: &[usize]) {
        for disk in numbers.iter().map(|number| self.disk(*number)) {
            fs::rename(&disk, disk.with_extension("away")).unwrap();
        }
    }

    pub fn plug_in(&self, numbers: &[usize]) {
        for disk in numbers.iter().map(|number| self.disk(*number)) {
            fs::rename(disk.with_extension("away"), &disk).unwrap();
        }
    }

    pub fn forget_state(&self) {
        fs::remove_dir_all(self.home.join("state")).unwrap();
    }

    /// A disk's shard files, the longest first.
    pub fn shards(&self, number: usize) -> Vec<PathBuf> {
        let mut shards = files_under(&self.disk(number).join("flexfs/shards"));
        shards.sort_by_cached_key(|shard| {
            std::cmp::Reverse(fs::metadata(shard).map_or(0, |it| it.len()))
        });
        shards
    }

    /// Writes a file that [`Self::assert_intact`] will expect.
    pub fn write(&mut self, name: &str, len: usize) {
        self.try_write(name, len).unwrap();
    }

    pub fn try_write(&mut self, name: &str, len: usize) -> std::io::Result<()> {
        self.seeds += 1;
        self.written.remove(name);
        fs::create_dir_all(self.path(name).parent().unwrap())?;
        fs::write(self.path(name), noise(self.seeds, len))?;
        self.written.insert(name.into(), (self.seeds, len));
        Ok(())
    }

    /// Like [`Self::write`], but the file is expected only if its `fsync` succeeds too.
    pub fn try_write_synced(&mut self, name: &str, len: usize) -> std::io::Result<()> {
        self.try_write(name, len)?;
        let synced = fs::File::open(self.path(name)).and_then(|file| file.sync_all());
        synced.inspect_err(|_| _ = self.written.remove(name))
    }

    /// Files of many sizes under a folder, about 12 MiB in all.
    pub fn fill(&mut self, folder: &str) {
        let sizes = [0, 1, 4080, 4096, 70_000, 300_001, 3 * MIB + 5, 8 * MIB];
        sizes.into_iter().for_each(|len| self.write(&format!("{folder}/{len}"), len));
        (0..40).for_each(|index| self.write(&format!("{folder}/small/{index}"), index * 97));
    }

    pub fn delete(&mut self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
        self.written.remove(name);
    }

    pub fn names(&self) -> Vec<String> {
        self.written.keys().cloned().collect()
    }

    pub fn expected(&self, name: &str) -> Vec<u8> {
        let (seed, len) = self.written[name];
        noise(seed, len)
    }

    /// Reads every file past the kernel's cache.
    pub fn assert_intact(&self) {
        for name in self.written.keys() {
            let found =
                read_cold(&self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
            assert!(found == self.expected(name), "{name} has changed");
        }
    }

    /// Kills the daemon, and asserts that the disks alone give back the files.
    pub fn assert_survives_a_crash(&self) {
        self.end_daemon(Signal::KILL);
        self.forget_state();
        self.mount();
        self.assert_intact();
    }

    /// Asserts that the files are whole on a new machine that lacks these disks. The pool is left
    /// mounted as it was.
    pub fn assert_survives(&mut self, lost: &[usize]) {
        self.unmount();
        self.forget_state();
        self.unplug(lost);
        let options = std::mem::replace(&mut self.options, vec!["--read-only".into()]);
        self.mount();
        self.assert_intact();
        self.unmount();
        self.plug_in(lost);
        self.options = options;
        self.mount();
    }
}

pub fn wait_for_exit(pid: i32) {
    wait_until("the process has ended", || {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"));
        stat.map_or(true, |stat| stat.contains(") Z ") && threads <= 1)
    });
}

impl Drop for Pool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let status = self
                .program("timeout")
                .args(["5", env!("CARGO_BIN_EXE_flexfs"), "status", "mnt"])
                .output();
            eprintln!(
                "{}",
                String::from_utf8_lossy(&status.map(|it| it.stdout).unwrap_or_default())
            );
            let is_log = |file: &&PathBuf| file.extension().is_some_and(|it| it == "log");
            for log in files_under(&self.home.join("state")).iter().filter(is_log) {
                eprintln!("{}", fs::read_to_string(log).unwrap_or_default());
            }
        }
        for _ in 0..2 {
            if self.is_mounted() {
                let force = ["30", env!("CARGO_BIN_EXE_flexfs"), "unmount", "--force", "mnt"];
                if !self.program("timeout").args(force).output().is_ok_and(|it| it.status.success())
                {
                    signal(self.pid(), Signal::KILL);
                }
            }
        }
    }
}

pub fn assert_says(said: &str, words: &[&str]) {
    assert!(words.iter().all(|word| said.contains(word)), "it should say {words:?}: {said}");
}

pub fn errno<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err().and_then(|error| error.raw_os_error())
}

pub fn free_bytes(path: &Path) -> u64 {
    let stats = rustix::fs::statvfs(path).unwrap();
    stats.f_bavail * stats.f_frsize
}
