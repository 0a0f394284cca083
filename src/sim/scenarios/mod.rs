//! Fixed chains of events on the simulated machine, each with the one result that it must have.

mod buckets;
mod checkpoints;
mod defragmenting;
mod encryption;
mod folders;
mod full_disks;
mod growth;
mod hard_disks;
mod layers;
mod moved_disks;
mod outages;
mod parking;
mod poison;
mod pool;
mod rare;
mod rollbacks;
mod savepoints;
mod schedules;
mod stalls;
mod steering;
mod transfers;
