//! What `df` shows of a path: the pool's space as its settings see it, within its quotas.

use std::sync::atomic::Ordering::Relaxed;

use super::QuotaUsage;
use crate::format::{Account, Inode, ROOT_INO, View};
use crate::fs::{Fs, Node};
use crate::store::Policy;

#[derive(Debug, PartialEq)]
pub struct Room {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
}

/// For a caller of this user and group. It waits for no disk.
pub fn room(fs: &Fs, node: Node, caller: Option<(u32, u32)>) -> Room {
    let look = || {
        fs.txs.step(|tx| {
            let inode = tx.tables.get::<Inode>(View::LIVE, &(node.ino(),))?;
            let in_effect = match inode.filter(|_| node.is_live()) {
                Some(inode) => tx.state.rules.over(tx.tables, &inode)?,
                None => tx.state.rules.in_folder(tx.tables, ROOT_INO)?,
            };
            let own = caller.into_iter().flat_map(|it| [Account::User(it.0), Account::Group(it.1)]);
            let accounts = Vec::from_iter(in_effect.trees.iter().copied().chain(own));
            Ok((in_effect.settings.for_writes(u64::MAX), QuotaUsage::of(tx, &accounts)?))
        })
    };
    let found = fs.txs.has_rules.load(Relaxed).then(look).and_then(Result::ok);
    let (policy, quotas) = found.unwrap_or((Policy::DEFAULT, Vec::new()));
    let space = fs.maintenance.usage.totals_for(&policy);
    let tightest = quotas.into_iter().min_by_key(QuotaUsage::free_bytes);
    Room {
        used_bytes: tightest.map_or(space.used_bytes() + space.reserved_bytes, |it| it.used_bytes),
        free_bytes: tightest.map_or(u64::MAX, |it| it.free_bytes()).min(space.free_bytes),
        files: space.files,
    }
}
