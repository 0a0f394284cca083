//! A report in Prometheus's text format. `docs/reference.md` lists the metrics.

use itertools::Itertools;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::daemon::Report;
use crate::format::Identity;
use crate::jobs::JobName;
use crate::pool::{ClassStatus, DiskState, DiskStatus, PoolState, Status};
use crate::text::name_of;

const POOL_STATES: [PoolState; 4] =
    [PoolState::Healthy, PoolState::Degraded, PoolState::ReadOnly, PoolState::Failed];
const DISK_STATES: [DiskState; 8] = {
    use DiskState::*;
    [Online, Slow, Missing, Failed, Rebuilding, Draining, Spare, Offline]
};

/// A name, its help, and how it is read.
type Plain<T> = (&'static str, &'static str, fn(&T) -> u64);

const OF_POOL: [Plain<Status>; 9] = [
    ("can_lose_drives", "How many more drives can go with no loss.", |it| {
        it.can_lose_drives as u64
    }),
    ("warnings", "Slips in how the pool is set up.", |it| it.warnings.len() as u64),
    ("can_lose_disks", "How many more disks can go with no loss.", |it| it.can_lose as u64),
    ("damaged_files", "Files that have lost data.", |it| it.damaged_files.len() as u64),
    ("files", "Files, folders and links.", |it| it.space.files),
    ("last_scrub_timestamp_seconds", "When the last scrub ended.", |it| it.scrubbed_at),
    ("working_copy_failures_total", "Times that the working copy failed.", |it| it.meta_failures),
    ("mended_total", "Damaged places that were restored.", |it| it.mended),
    ("decoded_stripes_total", "Stripes that reads had to decode.", |it| it.decoded),
];

const OF_DISK: [Plain<DiskStatus>; 10] = [
    ("disk_lifetime_io_errors", "Failed calls in all mounts.", |it| it.lifetime_io_errors),
    ("disk_lifetime_checksum_errors", "Wrong sectors in all mounts.", |it| {
        it.lifetime_checksum_errors
    }),
    ("disk_damage_found_total", "Damaged places that were found on the disk.", |it| {
        it.damage_found
    }),
    ("disk_stored_bytes", "The pool's shards on the disk.", |it| it.stored_bytes),
    ("disk_free_bytes", "Free space of the disk's file system.", |it| it.free_bytes),
    ("disk_queue_depth", "Calls that wait for the disk.", |it| it.queue_depth as u64),
    ("disk_read_bytes_total", "Bytes read from the disk.", |it| it.read_bytes),
    ("disk_written_bytes_total", "Bytes written to the disk.", |it| it.written_bytes),
    ("disk_io_errors_total", "Calls that the disk failed.", |it| it.io_errors),
    ("disk_checksum_errors_total", "Sectors that were read back wrong.", |it| it.checksum_errors),
];

const OF_CLASS: [Plain<ClassStatus>; 6] = [
    ("class_can_lose_disks", "How many more disks of the class can go.", |it| it.can_lose as u64),
    ("class_used_bytes", "What the class holds, before parity.", |it| it.used_bytes),
    ("class_free_bytes", "What the class has room for.", |it| it.free_bytes),
    ("class_spilled_bytes", "What belongs in the class, and lies in others.", |it| {
        it.spilled_bytes
    }),
    ("class_waiting_bytes", "What is yet to be uploaded to its buckets.", |it| it.waiting_bytes),
    ("class_checkpoint_timestamp_seconds", "When its buckets got their last checkpoint.", |it| {
        it.checkpointed_at
    }),
];

struct Metrics(Registry);

impl Metrics {
    /// It is a counter if its name ends in `_total`, and else a gauge.
    fn add<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> Result<()> {
        let (opts, series) = (Opts::new(name, help).namespace("flexfs"), series.into_iter());
        if name.ends_with("_total") {
            let counters = CounterVec::new(opts, &labels)?;
            series.for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value));
            self.0.register(Box::new(counters))
        } else {
            let gauges = GaugeVec::new(opts, &labels)?;
            series.for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
            self.0.register(Box::new(gauges))
        }
    }

    fn add_pool(&self, Report { status, mount, .. }: &Report) -> Result<()> {
        let version = env!("CARGO_PKG_VERSION").into();
        let info = [([status.pool.to_string(), mount.clone(), status.code.clone(), version], 1.0)];
        self.add("pool_info", "Which pool this is.", ["pool", "mount", "code", "version"], info)?;
        let states = POOL_STATES.map(|it| ([name_of(it)], f64::from(it == status.state)));
        self.add("pool_state", "1 for the state that the pool is in.", ["state"], states)?;
        for (name, help, value) in OF_POOL {
            self.add(name, help, [], [([], value(status) as f64)])?;
        }
        for (name, help, value) in OF_CLASS {
            let series = status.classes.iter().map(|it| ([it.name.clone()], value(it) as f64));
            self.add(name, help, ["class"], series)?;
        }
        let space = [
            ("live", status.space.live_bytes),
            ("shared", status.space.shared_bytes),
            ("snapshot", status.space.snapshot_bytes),
            ("reserved", status.space.reserved_bytes),
            ("saved", status.space.saved_bytes),
            ("reclaimable", status.space.reclaimable_bytes),
            ("parity", status.space.parity_bytes),
            ("parked", status.space.parked_bytes),
            ("free", status.space.free_bytes),
        ];
        let space = space.map(|(kind, bytes)| ([kind.into()], bytes as f64));
        self.add(
            "space_bytes",
            "Space by its use; live includes shared and what compression has saved, parity parked, and free reclaimable.",
            ["kind"],
            space,
        )?;
        let paused = JobName::ALL.map(|kind| {
            let is_paused = status.jobs.iter().any(|job| job.kind == kind && job.paused);
            ([kind.to_string()], f64::from(is_paused))
        });
        self.add("job_paused", "1 while a job is paused.", ["kind"], paused)?;
        let starts = status.upcoming.iter().filter_map(|it| Some((it.kind, it.starts_at?)));
        let starts = starts.into_grouping_map().min().into_iter();
        let starts = starts.map(|(kind, time)| ([kind.to_string()], time as f64));
        self.add("job_next_timestamp_seconds", "When a job will start unasked.", ["kind"], starts)?;
        let done = status.jobs.iter().map(|it| ([it.kind.to_string()], it.done_bytes as f64));
        self.add("job_done_bytes", "How far a running job has got.", ["kind"], done)?;
        let sizes = status.jobs.iter().map(|it| ([it.kind.to_string()], it.total_bytes as f64));
        self.add("job_size_bytes", "All that a running job goes through.", ["kind"], sizes)
    }

    fn add_disks(&self, disks: &[DiskStatus]) -> Result<()> {
        for (name, help, value) in OF_DISK {
            let series = disks.iter().map(|it| ([it.path.clone()], value(it) as f64));
            self.add(name, help, ["disk"], series)?;
        }
        let infos = disks.iter().map(|disk| {
            let Identity { device, file_system, model, serial } = disk.identity.clone();
            let labels = [Some(disk.path.clone()), device, file_system, model, serial];
            (labels.map(Option::unwrap_or_default), 1.0)
        });
        let labels = ["disk", "device", "file_system", "model", "serial"];
        self.add("disk_info", "Which drive the disk was last seen on.", labels, infos)?;
        let states = disks.iter().flat_map(|disk| {
            DISK_STATES.map(|it| ([disk.path.clone(), name_of(it)], f64::from(it == disk.state)))
        });
        self.add("disk_state", "1 for the state that the disk is in.", ["disk", "state"], states)?;
        let latencies = disks.iter().flat_map(|disk| {
            [("50", disk.latency_us.p50), ("99", disk.latency_us.p99)]
                .map(|(rank, micros)| ([disk.path.clone(), rank.into()], micros as f64 / 1e6))
        });
        let help = "How long the disk's recent reads took.";
        self.add("disk_read_latency_seconds", help, ["disk", "percentile"], latencies)?;
        let stalls = disks.iter().map(|it| ([it.path.clone()], it.stalled_ms as f64 / 1e3));
        self.add("disk_stalled_seconds", "How long the disk has not answered.", ["disk"], stalls)
    }
}

pub fn render(report: &Report) -> Result<String> {
    let metrics = Metrics(Registry::new());
    metrics.add_pool(report)?;
    metrics.add_disks(&report.status.disks)?;
    TextEncoder::new().encode_to_string(&metrics.0.gather())
}
