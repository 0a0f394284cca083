//! `quota …`: the quotas of users and groups, and the list of all.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::jobs::PoolArgs;
use super::print;
use super::table::Table;
use crate::daemon::{FolderRequest, QuotaInfo, Request};
use crate::format::Account;
use crate::fs::settings::parse_quota;
use crate::text::Bytes;

#[derive(clap::Subcommand)]
pub enum QuotaCommand {
    /// Limit what the files of a user or a group hold in all the pool
    Set {
        #[command(flatten)]
        pool: PoolArgs,
        #[command(flatten)]
        owner: Owner,
        /// Such as 500G; `none` lifts the quota
        #[arg(value_parser = |text: &str| parse_quota(text).map(Limit))]
        size: Limit,
    },
    /// Show the quotas of folders, users and groups, and how much of each is used
    List(PoolArgs),
}

#[derive(Clone)]
pub struct Limit(Option<u64>);

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Owner {
    /// A name or a number
    #[arg(long, value_parser = user)]
    user: Option<Account>,
    /// A name or a number
    #[arg(long, value_parser = group)]
    group: Option<Account>,
}

fn user(text: &str) -> Result<Account, String> {
    let id = uzers::get_user_by_name(text).map(|it| it.uid()).or(text.parse().ok());
    id.map(Account::User).ok_or_else(|| "there is no such user; `getent passwd` lists them".into())
}

fn group(text: &str) -> Result<Account, String> {
    let id = uzers::get_group_by_name(text).map(|it| it.gid()).or(text.parse().ok());
    id.map(Account::Group).ok_or_else(|| "there is no such group; `getent group` lists them".into())
}

impl QuotaCommand {
    pub fn run(self) -> Result<()> {
        let (Self::Set { pool, .. } | Self::List(pool)) = &self;
        let client = pool.client()?;
        if let Self::Set { owner: Owner { user, group }, size, .. } = &self {
            let account = user.or(*group).expect("one of them is required");
            let set = Request::Folder(FolderRequest::SetQuota(account, size.0));
            client.ask::<Option<String>>(&set)?.inspect(|warning| log::warn!("{warning}"));
        }
        print(&Listing { quotas: client.ask(&Request::Folder(FolderRequest::Quotas))? }, pool.json)
    }
}

#[derive(Serialize)]
struct Listing {
    quotas: Vec<QuotaInfo>,
}

impl fmt::Display for Listing {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if self.quotas.is_empty() {
            return write!(out, "there are no quotas");
        }
        let mut table = Table::new(&["kind", "name", "used", "quota"], 2);
        for QuotaInfo { kind, name, used_bytes, quota_bytes, .. } in &self.quotas {
            let [used, limit] = [used_bytes, quota_bytes].map(|it| Bytes(*it).to_string());
            table.add([kind, name, &used, &limit]);
        }
        write!(out, "{table}")
    }
}
