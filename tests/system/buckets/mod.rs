//! Buckets as disks, on a real store behind a proxy for each bucket.

mod copies;
mod credentials;
mod faults;
mod losses;
mod outages;
mod rig;
mod salvage;
mod stored;
mod upkeep;
mod uploads;
mod urls;
