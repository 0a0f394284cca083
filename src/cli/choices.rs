//! The options of `mount`, their limits, and what they mean to the daemon.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use super::WrongUsage;
use super::key::EncryptionArgs;
use crate::daemon::{self, Creation, Monitoring, Opening, Origin, Setting, paths};
use crate::fs::snapshots::Retention;
use crate::fuse::MountFlags;
use crate::jobs::Settings;
use crate::meta::Access;
use crate::store::{ReadPolicy, Tuning};
use crate::text::{Bytes, Delay, delay, period};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const REPAIR_AFTER: Duration = Duration::from_secs(5 * 60);
const SCRUB_EVERY: Duration = DAY.saturating_mul(30);

/// What is not given stays empty, so that a config file can fill it in.
#[derive(clap::Args, Default)]
pub struct Choices {
    /// The code of a new pool; `flexfs code list` shows some [default: mds]
    #[arg(long, value_name = "SPEC")]
    pub code: Option<String>,
    /// Create a pool even where one is remembered on other file systems
    #[arg(long, conflicts_with_all = ["read_only", "salvage"])]
    pub create: bool,
    /// Fail if the disks hold no pool
    #[arg(long, conflicts_with = "create")]
    pub no_create: bool,
    #[command(flatten)]
    pub encryption: EncryptionArgs,
    /// The SQLite working copy of the metadata [default: in the state folder]
    #[arg(long, value_name = "FILE")]
    pub meta: Option<PathBuf>,
    /// Stay in the foreground, and log to standard error
    #[arg(long)]
    pub foreground: bool,
    /// Write nothing to the disks
    #[arg(long)]
    pub read_only: bool,
    /// Mount read-only with whatever is left, however many disks are missing
    #[arg(long)]
    pub salvage: bool,
    /// Go on from the disks' state though the working copy has seen a later one
    #[arg(long)]
    pub accept_rollback: bool,
    /// Which disks a read asks [default: hedged]
    #[arg(long, value_name = "POLICY", ignore_case = true, value_parser = read_policies())]
    pub read_policy: Option<ReadPolicy>,
    /// How long a disk may be out before it is rebuilt elsewhere: up to 3650d, or `never` [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = delay)]
    pub repair_after: Option<Delay>,
    /// How often everything is read back and verified: 1s to 3650d, or `never` [default: 30d]
    #[arg(long, value_name = "TIME", value_parser = period)]
    pub scrub_every: Option<Delay>,
    /// How much data background jobs may go through in a second, from 1 MiB to 1 TiB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = job_rate)]
    pub job_rate: Option<Bytes>,
    /// The same for a scrub alone [default: the job rate]
    #[arg(long, value_name = "SIZE", value_parser = job_rate)]
    pub scrub_rate: Option<Bytes>,
    /// How much may be sent to all buckets in a second, from 64 KiB to 1 TiB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = upload_rate)]
    pub upload_rate: Option<Bytes>,
    /// How often a snapshot is taken, if the pool has changed: 1s to 3650d, or `never` [default: never]
    #[arg(long, value_name = "TIME", value_parser = period_or_none)]
    pub snapshot_every: Option<Delay>,
    /// Which of those are kept: counts of last, hourly, daily, weekly, monthly and yearly ones
    /// [default: hourly=24,daily=30,monthly=12]
    #[arg(long, value_name = "RULES")]
    pub snapshot_keep: Option<Retention>,
    /// Memory for reading ahead, from 16 MiB to 1 TiB [default: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = cache_size)]
    pub cache: Option<Bytes>,
    /// Serve a status page, /metrics and /healthz to all who can reach this address
    #[arg(long, value_name = "ADDR:PORT", value_parser = address)]
    pub metrics: Option<SocketAddr>,
    /// Run this program when a disk fails, a repair ends, damage is found or space runs low
    #[arg(long, value_name = "PROGRAM")]
    pub on_event: Option<PathBuf>,
    /// Mount options, such as allow_other, ro, noatime, dev or suid
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<String>,
}

/// All that was asked of a mount, with its lists of disks written out.
#[derive(Default)]
pub struct Wishes {
    pub point: Option<PathBuf>,
    pub disks: Vec<PathBuf>,
    pub spares: Vec<PathBuf>,
    pub choices: Choices,
    pub origin: Origin,
    /// What looks like a slip in how the disks were named.
    pub doubts: Vec<String>,
}

impl Choices {
    /// Those of them that are given, and can change while the pool is mounted.
    pub fn settings(&self) -> std::io::Result<Vec<Setting>> {
        let on_event = self.on_event.as_ref().map(std::path::absolute).transpose()?;
        let given = [
            self.repair_after.map(|delay| Setting::RepairAfter(delay.0)),
            self.scrub_every.map(|delay| Setting::ScrubEvery(delay.0)),
            self.job_rate.map(|rate| Setting::JobRate(Some(rate.0))),
            self.scrub_rate.map(|rate| Setting::ScrubRate(Some(rate.0))),
            self.upload_rate.map(|rate| Setting::UploadRate(Some(rate.0))),
            self.snapshot_every.map(|delay| Setting::SnapshotEvery(delay.0)),
            self.snapshot_keep.map(Setting::SnapshotKeep),
            self.cache.map(|size| Setting::Cache(size.0)),
            self.read_policy.map(Setting::ReadPolicy),
            self.metrics.map(|address| Setting::Metrics(Some(address))),
            on_event.map(|program| Setting::OnEvent(Some(program.into()))),
            (!self.options.is_empty()).then(|| Setting::Options(self.options.join(","))),
        ];
        Ok(given.into_iter().flatten().collect())
    }
}

/// What each setting is where nothing says otherwise.
pub fn default_settings() -> [Setting; 12] {
    [
        Setting::RepairAfter(Some(REPAIR_AFTER)),
        Setting::ScrubEvery(Some(SCRUB_EVERY)),
        Setting::JobRate(None),
        Setting::ScrubRate(None),
        Setting::UploadRate(None),
        Setting::SnapshotEvery(None),
        Setting::SnapshotKeep(Retention::default()),
        Setting::Cache(Tuning::default().cache_bytes as u64),
        Setting::ReadPolicy(ReadPolicy::default()),
        Setting::Metrics(None),
        Setting::OnEvent(None),
        Setting::Options(String::new()),
    ]
}

impl Wishes {
    pub fn into_options(self) -> Result<daemon::Options> {
        let Self { point, disks, spares, choices, origin, .. } = self;
        let (Some(point), false) = (point, disks.is_empty()) else {
            bail!(WrongUsage(
                "a mount needs a mount point and disks\n  \
                 Give them as `MNT --disks d1..d12`, or as `mount` and `disks` in a --config file."
                    .into()
            ));
        };
        let flags: MountFlags = choices.options.join(",").parse().map_err(WrongUsage)?;
        if let Some(both) = spares.iter().find(|spare| disks.contains(spare)) {
            bail!(
                "{both:?} is named both as a disk and as a spare\n  Once a spare has been used, name it only among the disks."
            );
        }
        let mut resolved = paths::resolve_disks(&[&disks[..], &spares].concat())?;
        let usual = Tuning::default();
        let opening = Opening {
            spares: resolved.split_off(disks.len()),
            disks: resolved,
            code: choices.code,
            creation: match (choices.no_create, choices.create) {
                (true, _) => Creation::Never,
                (_, true) => Creation::Always,
                _ => Creation::IfNew,
            },
            keys: choices.encryption.options(),
            access: match (choices.salvage, choices.read_only || flags.is_read_only()) {
                (true, _) => Access::Salvage,
                (_, true) => Access::Read,
                _ => Access::Write,
            },
            working_copy: choices.meta.as_deref().map(paths::resolve).transpose()?,
            accept_rollback: choices.accept_rollback,
            tuning: Tuning {
                cache_bytes: choices.cache.map_or(usual.cache_bytes, |size| size.0 as usize),
                read_policy: choices.read_policy.unwrap_or_default(),
                ..usual
            },
        };
        let settings = Settings {
            repair_after: choices.repair_after.map_or(Some(REPAIR_AFTER), |delay| delay.0),
            scrub_every: choices.scrub_every.map_or(Some(SCRUB_EVERY), |delay| delay.0),
            job_rate: choices.job_rate.map(|rate| rate.0),
            scrub_rate: choices.scrub_rate.map(|rate| rate.0),
            snapshot_every: choices.snapshot_every.and_then(|delay| delay.0),
            snapshot_keep: choices.snapshot_keep.unwrap_or_default(),
        };
        let monitoring = Monitoring {
            address: choices.metrics,
            on_event: choices.on_event.map(std::path::absolute).transpose()?,
        };
        let (point, detach) = (paths::resolve(&point)?, !choices.foreground);
        Ok(daemon::Options {
            point,
            opening,
            flags,
            settings,
            upload_rate: choices.upload_rate.map(|rate| rate.0),
            monitoring,
            origin,
            detach,
        })
    }
}

fn size_from(kibibytes: u64, text: &str) -> Result<Bytes, String> {
    let size: Bytes = text.parse()?;
    if !(kibibytes << 10..=1 << 40).contains(&size.0) {
        let least = if kibibytes < 1024 {
            format!("{kibibytes} KiB")
        } else {
            format!("{} MiB", kibibytes >> 10)
        };
        return Err(format!("it is {size}, and must be from {least} to 1 TiB"));
    }
    Ok(size)
}

pub fn cache_size(text: &str) -> Result<Bytes, String> {
    size_from(16 << 10, text)
}

pub fn job_rate(text: &str) -> Result<Bytes, String> {
    rate_from(1 << 10, text)
}

pub fn upload_rate(text: &str) -> Result<Bytes, String> {
    rate_from(64, text)
}

fn rate_from(kibibytes: u64, text: &str) -> Result<Bytes, String> {
    size_from(kibibytes, text.trim().trim_end_matches("/s").trim_end_matches("/S"))
}

pub fn period_or_none(text: &str) -> Result<Delay, String> {
    let is_off = ["none", "off"].iter().any(|it| it.eq_ignore_ascii_case(text.trim()));
    if is_off { Ok(Delay(None)) } else { period(text) }
}

/// Names are not looked up: at boot there may be nobody to ask.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let numeric = text.trim().to_lowercase().replace("localhost:", "127.0.0.1:");
    numeric.parse().map_err(|_| {
        format!("{text:?} is not an address and a port, such as 127.0.0.1:19633 or [::1]:19633")
    })
}

const READ_POLICIES: [(&str, ReadPolicy, &str); 3] = [
    (
        "direct",
        ReadPolicy::Direct,
        "The disks that hold the data; others only after an error or a time-out",
    ),
    ("hedged", ReadPolicy::Hedged, "The disks that should be quickest; others when one is late"),
    ("eager", ReadPolicy::Eager, "All disks, until enough rows have come"),
];

pub fn read_policy(text: &str) -> Result<ReadPolicy, String> {
    let known = READ_POLICIES.iter().find(|it| it.0.eq_ignore_ascii_case(text));
    known.map(|it| it.1).ok_or_else(|| format!("{text:?} is not direct, hedged or eager"))
}

fn read_policies() -> impl TypedValueParser<Value = ReadPolicy> {
    let values = READ_POLICIES.map(|(name, _, help)| PossibleValue::new(name).help(help));
    PossibleValuesParser::new(values).try_map(|name| read_policy(&name))
}
