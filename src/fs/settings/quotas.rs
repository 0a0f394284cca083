//! Keeps files within their quotas.
//!
//! The ledger counts what is in the rows. Unpublished writes count here, and perhaps too high: a
//! call that is refused for their sake is tried again once they have been published.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use super::rules::upwards;
use crate::format::{Account, Inode, View};
use crate::fs::reservations::unreserved_bytes;
use crate::fs::tx::Tx;
use crate::fs::{Error, Fs, Node, Result};

/// The kernel lets go of a deleted file a moment after `unlink` returns.
const FORGETTING_TAKES: Duration = Duration::from_millis(20);

/// By how much a file's overlay may make it grow, and the accounts with a quota that pay for that.
#[derive(Default)]
pub struct Charge {
    accounts: Vec<Account>,
    bytes: u64,
}

/// The sum of those charges, for each account.
#[derive(Default)]
pub struct Pending(HashMap<Account, u64>);

impl Pending {
    pub fn of(&self, account: Account) -> u64 {
        self.0.get(&account).copied().unwrap_or(0)
    }

    /// Lowers a charge to what is left of its overlay.
    pub fn limit(&mut self, charge: &mut Charge, bytes: u64) {
        if charge.bytes > bytes {
            self.replace(charge, Charge { accounts: charge.accounts.clone(), bytes });
        }
    }

    fn replace(&mut self, charge: &mut Charge, new: Charge) {
        for account in &charge.accounts {
            let left = self.0.remove(account).unwrap_or(0).saturating_sub(charge.bytes);
            self.0.extend((left > 0).then_some((*account, left)));
        }
        for account in new.accounts.iter().filter(|_| new.bytes > 0) {
            *self.0.entry(*account).or_default() += new.bytes;
        }
        *charge = new;
    }
}

impl Tx<'_> {
    /// Those with a quota that a live file counts for.
    fn payers(&mut self, file: &Inode) -> Result<Vec<Account>> {
        if self.state.rules.limits.is_empty() {
            return Ok(Vec::new());
        }
        let mut accounts = self.state.rules.over(self.tables, file)?.trees.clone();
        let owners = [Account::User(file.uid), Account::Group(file.gid)].into_iter();
        accounts.extend(owners.filter(|it| self.state.rules.limits.contains_key(it)));
        Ok(accounts)
    }

    /// Fails unless those of these accounts that have a quota can grow by so much.
    pub fn require_quota(&mut self, accounts: &[Account], bytes: u64) -> Result<()> {
        for &account in accounts.iter().filter(|_| bytes > 0) {
            let Some(&limit) = self.state.rules.limits.get(&account) else { continue };
            let (used, pending) =
                (self.tables.ledger().bytes(account)?, self.state.pending.of(account));
            if used.saturating_add(pending).saturating_add(bytes) > limit {
                let may_pass = pending > 0 || !self.state.orphans.is_empty();
                return Err(Error::OverQuota { may_pass });
            }
        }
        Ok(())
    }

    /// The same for all that pay for a live file.
    pub fn require_quota_to_grow(&mut self, file: &Inode, bytes: u64) -> Result<()> {
        let accounts = self.payers(file)?;
        self.require_quota(&accounts, bytes)
    }

    /// Fails unless the holes in some ranges of a file may be filled. `paid` of their bytes have
    /// counted until a moment ago. It changes nothing.
    pub fn require_quota_to_fill(
        &mut self,
        file: &Inode,
        ranges: impl IntoIterator<Item = Range<u64>>,
        paid: u64,
    ) -> Result<Charge> {
        let (accounts, mut bytes) = (self.payers(file)?, 0);
        for range in ranges.into_iter().filter(|_| !accounts.is_empty()) {
            bytes += unreserved_bytes(self, file.ino, range)?;
        }
        self.require_quota(&accounts, bytes.saturating_sub(paid))?;
        Ok(Charge { accounts, bytes })
    }

    /// For what has just been put in a file's overlay.
    pub fn add_charge(&mut self, ino: u64, more: Charge) {
        if let Some(dirty) = self.state.dirty.get_mut(&ino).filter(|_| more.bytes > 0) {
            let bytes = dirty.charge.bytes + more.bytes;
            self.state.pending.replace(&mut dirty.charge, Charge { bytes, ..more });
        }
    }

    /// For when other accounts pay for one file's overlay, or for those of any.
    pub fn recharge(&mut self, file: Option<u64>) -> Result<()> {
        let files =
            file.map_or_else(|| self.state.dirty.keys().copied().collect(), |ino| vec![ino]);
        for ino in files {
            if self.state.dirty.contains_key(&ino) {
                let accounts = self.payers(&self.tables.expect(View::LIVE, &(ino,))?)?;
                let dirty = self.state.dirty.get_mut(&ino).expect("it was just seen");
                let bytes = dirty.overlay.data_bytes();
                self.state.pending.replace(&mut dirty.charge, Charge { accounts, bytes });
            }
        }
        Ok(())
    }

    /// What a file or a tree counts for in the rows, and at most beyond them.
    fn weight(&mut self, inode: &Inode) -> Result<(u64, u64)> {
        if !inode.is_folder() {
            let unpublished = self.state.overlay(Node(inode.ino)).map_or(0, |it| it.data_bytes());
            return Ok((inode.allocated + self.tables.reserved_bytes(inode.ino)?, unpublished));
        }
        let mut unpublished = 0;
        for (&ino, dirty) in &self.state.dirty {
            let Some(home) = self.tables.home_of(&self.tables.expect(View::LIVE, &(ino,))?)? else {
                continue;
            };
            let is_inside = upwards(self.tables, home, |_| true)?.contains(&inode.ino);
            unpublished += if is_inside { dirty.overlay.data_bytes() } else { 0 };
        }
        Ok((self.tables.ledger().bytes(Account::Tree(inode.ino))?, unpublished))
    }

    /// Fails unless a file or a tree fits in these accounts, from which `instead_of` goes.
    fn require_quota_for(
        &mut self,
        accounts: &[Account],
        inode: &Inode,
        instead_of: Option<&Inode>,
    ) -> Result<()> {
        if !accounts.iter().any(|it| self.state.rules.limits.contains_key(it)) {
            return Ok(());
        }
        let (published, unpublished) = self.weight(inode)?;
        let freed = instead_of.map(|other| self.weight(other)).transpose()?.map_or(0, |it| it.0);
        match self.require_quota(accounts, (published + unpublished).saturating_sub(freed)) {
            Err(Error::OverQuota { .. }) if unpublished > 0 => {
                Err(Error::OverQuota { may_pass: true })
            }
            outcome => outcome,
        }
    }

    /// Fails unless an inode may get these owners.
    pub fn require_quota_of_owners(&mut self, inode: &Inode, uid: u32, gid: u32) -> Result<()> {
        let user = (uid != inode.uid).then_some(Account::User(uid));
        let new = Vec::from_iter(
            user.into_iter().chain((gid != inode.gid).then_some(Account::Group(gid))),
        );
        if inode.is_folder() { Ok(()) } else { self.require_quota_for(&new, inode, None) }
    }

    /// Fails unless an inode may move to a folder, and take another's place there. A file that
    /// `keeps_a_name` elsewhere would be under two sets of quotas at once.
    pub fn require_quota_in(
        &mut self,
        folder: u64,
        inode: &Inode,
        keeps_a_name: bool,
        instead_of: Option<&Inode>,
    ) -> Result<()> {
        let rules = &mut self.state.rules;
        if rules.limits.is_empty() || !(inode.is_folder() || inode.kind() == libc::S_IFREG) {
            return Ok(());
        }
        let old = match inode.is_folder() {
            true => rules.in_folder(self.tables, inode.parent)?,
            false => rules.over(self.tables, inode)?,
        };
        let mut new = rules.in_folder(self.tables, folder)?.trees.clone();
        if keeps_a_name && new != old.trees {
            // A link from before the quotas may be renamed where it is.
            let names = self.tables.names_of(inode.ino)?;
            for (_, entry) in names.iter().filter(|(life, _)| !life.is_over()) {
                if rules.in_folder(self.tables, entry.parent)?.trees == new {
                    return Ok(());
                }
            }
            return Err(Error::AcrossQuotas);
        }
        new.retain(|tree| !old.trees.contains(tree));
        self.require_quota_for(&new, inode, instead_of.filter(|it| it.is_folder() || it.links == 1))
    }
}

impl Fs {
    /// Runs `attempt` again if a quota has refused it for bytes that may not count for long.
    pub(in crate::fs) fn within_quota<T>(
        &self,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        match attempt() {
            Err(Error::OverQuota { may_pass: true }) => {
                if self.maintenance.usage.has_orphans() {
                    std::thread::sleep(FORGETTING_TAKES);
                }
                // If it fails, the refusal stands.
                let _ = self.syncer.sync();
                attempt()
            }
            outcome => outcome,
        }
    }
}
