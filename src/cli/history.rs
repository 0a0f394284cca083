//! `history`.

use std::fmt;

use anyhow::Result;

use super::jobs::PoolArgs;
use super::print;
use super::table::Table;
use crate::daemon::{EventInfo, Request};

#[derive(serde::Serialize)]
struct History {
    events: Vec<EventInfo>,
}

impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut table = Table::new(&["time", "event", "message"], 3);
        for EventInfo { time, kind, message } in &self.events {
            table.add([time, kind, message]);
        }
        write!(out, "{table}")
    }
}

pub fn run(pool: &PoolArgs) -> Result<()> {
    print(&History { events: pool.client()?.ask(&Request::History)? }, pool.json)
}
