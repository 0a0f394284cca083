//! What the daemon does for each request of a command.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use serde_json::{Value, to_value};

use super::protocol::{EventInfo, Request, SnapshotRequest};
use super::{Daemon, folders, keys, paths, settings, snapshots};
use crate::disk::Credentials;
use crate::format::{EventRow, is_bucket};
use crate::jobs::JobName;
use crate::pool::{Departure, Occasion};
use crate::store::Class;
use crate::text::timestamp;

pub(super) fn answer(daemon: &Daemon, request: Request) -> Result<Value> {
    let (pool, fs) = (&daemon.pool, &daemon.pool.fs);
    let require_apart = |disk: Option<&OsString>| {
        disk.map_or(Ok(()), |path| paths::require_apart(&daemon.point, path.as_ref()))
    };
    Ok(match request {
        Request::Status => to_value(daemon.report()?)?,
        Request::Sync => {
            daemon.collect_mapped_pages();
            fs.maintenance.events.save()?;
            to_value(fs.syncer.sync_with_access_times()?)?
        }
        Request::Unmount { force } => to_value(daemon.unmount(force)?)?,
        Request::Order(job) => to_value(pool.steering.order(job)?)?,
        Request::OrderFullScrub => to_value(pool.steering.order_full_scrub()?)?,
        Request::LookAtBuckets => {
            pool.buckets.poll(Occasion::Command);
            pool.control.note_change();
            Value::Null
        }
        Request::ClaimBuckets => pool.buckets.claim()?.into(),
        Request::UseCredentials(url, credentials) => {
            let is_known = Credentials::from_environment().as_ref() == Some(&credentials);
            pool.members.use_credentials(url.as_ref(), credentials);
            is_known.into()
        }
        Request::Finish(job) => to_value(pool.steering.finish(job)?)?,
        Request::Pause(job) => to_value(pool.steering.pause(job)?)?,
        Request::Resume(job) => to_value(pool.steering.resume(job)?)?,
        Request::Cancel(job) => pool.steering.cancel(job)?.into(),
        Request::AddDisk { path, spare, class } => {
            require_apart(Some(&path))?;
            let class =
                class.as_deref().map(Class::parse).transpose().map_err(anyhow::Error::msg)?;
            to_value(pool.members.add_to(&class.unwrap_or_default(), path.as_ref(), spare)?)?
        }
        Request::RetireDisk { path, successor, park } => {
            require_apart(successor.as_ref())?;
            if is_bucket(path.as_ref()) {
                pool.buckets.poll(Occasion::Command);
            }
            let how = Departure::new(successor.as_deref().map(Path::new), park);
            let job = pool.members.retire(path.as_ref(), how)?;
            to_value(pool.steering.resume(job).map(|()| job)?)?
        }
        Request::EstimateRetirement { path, successor, park } => {
            require_apart(successor.as_ref())?;
            let how = Departure::new(successor.as_deref().map(Path::new), park);
            to_value(pool.members.estimate_retirement(path.as_ref(), how)?)?
        }
        Request::IsRetiring(path) => pool.members.is_retiring(path.as_ref()).into(),
        Request::TakeOffline(path) => to_value(pool.offliner.take_offline(path.as_ref())?)?,
        Request::BringOnline(path) => {
            require_apart(Some(&path).filter(|it| is_bucket(it.as_ref())))?;
            pool.offliner.bring_online(path.as_ref())?;
            if is_bucket(path.as_ref()) {
                pool.buckets.poll(Occasion::Command);
            }
            pool.monitor.poll();
            to_value(pool.save_records()?)?
        }
        Request::ClearErrors(path) => to_value(pool.members.clear_errors(path.as_ref())?)?,
        Request::Convert(code) => {
            pool.converter.convert(&code)?;
            to_value(pool.steering.resume(JobName::Convert)?)?
        }
        Request::EstimateConversion(code) => to_value(pool.converter.estimate_conversion(&code)?)?,
        Request::EstimateRebalance => to_value(pool.estimate_rebalance()?)?,
        Request::UnconvertedBytes => pool.converter.unconverted_bytes()?.into(),
        Request::Configure(wanted) => settings::apply(daemon, wanted)?.into(),
        Request::Folder(request) => folders::answer(daemon, request)?,
        Request::Keys => to_value(keys::list(fs, daemon.stored_key)?)?,
        Request::RemoveKey(id) => {
            let _running = daemon.commands.begin(None)?;
            to_value(keys::remove(fs, id)?)?
        }
        Request::Origin => to_value(&daemon.origin)?,
        Request::History => {
            to_value(Vec::from_iter(fs.maintenance.events.all()?.iter().map(event_info)))?
        }
        Request::CreateSnapshot(name) => to_value(snapshots::create(daemon, &name)?)?,
        Request::DeleteSnapshot(name) => {
            snapshots::answer(daemon, SnapshotRequest::Delete(vec![name]))?
        }
        Request::Snapshots => to_value(snapshots::list(daemon)?.snapshots)?,
        Request::Snapshot(request) => snapshots::answer(daemon, request)?,
        Request::Stream(_) => unreachable!("it keeps its connection"),
    })
}

fn event_info(EventRow { time, kind, message, .. }: &EventRow) -> EventInfo {
    let [kind, message] = [kind, message].map(|text| String::from_utf8_lossy(text).into());
    EventInfo { time: timestamp(time.seconds()), kind, message }
}
