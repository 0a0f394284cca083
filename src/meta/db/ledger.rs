//! Counts the bytes that each folder's tree, each user and each group hold, for quotas.
//!
//! The balances follow from the live rows alone, and change with each of them. So they are in no
//! journal, and no crash or restore can leave them wrong. A pool without quotas keeps none.
//!
//! A file counts with what its extents cover and what is reserved for it, and for one folder: its
//! home. A folder's balance includes those of the folders below it.

use std::any::Any;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;

use rusqlite::{Connection, OptionalExtension};

use super::Tables;
use super::queries::signed;
use crate::format::{Account, Entry, Inode, NEVER, ROOT_INO, Reservation, Table, View};

const MAX_CACHED: usize = 8192;
const NO_PARENT: u64 = 0;
/// Stands for the parent of a folder that lies below itself, as one may in the middle of a restore.
const LOOSE: u64 = u64::MAX;
/// The row that says how far the files have been counted. No account has this number.
const PROGRESS: u64 = 0;

/// One of no bytes has no row, and its parent means nothing.
#[derive(Clone, Copy, Default)]
struct Balance {
    parent: u64,
    bytes: u64,
}

#[derive(Default)]
pub struct Balances {
    /// The files with lower numbers count.
    counted_until: u64,
    /// Those that have changed since they were saved.
    cached: HashMap<u64, Balance>,
    loose: BTreeSet<u64>,
}

/// Whom a file counts for.
#[derive(Clone, Copy, PartialEq)]
struct Payers {
    home: u64,
    uid: u32,
    gid: u32,
}

/// With the bytes that its extents cover.
type Charge = Option<(Payers, u64)>;

/// What a change of one row comes to, as seen before it.
#[derive(Default)]
pub struct Effect {
    files: Vec<(u64, Charge)>,
    moved_folder: Option<u64>,
    reserved: Option<(u64, i64)>,
}

impl Balances {
    pub fn load(db: &Connection) -> rusqlite::Result<Self> {
        let mut loose = db.prepare("SELECT account FROM balances WHERE parent = -1")?;
        let loose = loose.query_map([], |row| row.get(0).map(|it: i64| it as u64))?;
        let mut balances = Self { loose: loose.collect::<Result<_, _>>()?, ..Self::default() };
        balances.counted_until = balances.get(db, PROGRESS)?.bytes;
        Ok(balances)
    }

    pub fn save(&mut self, db: &Connection) -> rusqlite::Result<()> {
        let progress = Balance { parent: NO_PARENT, bytes: self.counted_until };
        let mut replace = db.prepare_cached("REPLACE INTO balances VALUES (?, ?, ?)")?;
        let mut delete = db.prepare_cached("DELETE FROM balances WHERE account = ?")?;
        for (account, Balance { parent, bytes }) in
            self.cached.drain().chain([(PROGRESS, progress)])
        {
            match bytes {
                0 => delete.execute([account as i64])?,
                _ => replace.execute([account, parent, bytes].map(|it| it as i64))?,
            };
        }
        Ok(())
    }

    fn get(&self, db: &Connection, account: u64) -> rusqlite::Result<Balance> {
        if let Some(balance) = self.cached.get(&account) {
            return Ok(*balance);
        }
        let number = |row: &rusqlite::Row, column| row.get(column).map(|it: i64| it as u64);
        let balance =
            |row: &rusqlite::Row| Ok(Balance { parent: number(row, 0)?, bytes: number(row, 1)? });
        let mut select =
            db.prepare_cached("SELECT parent, bytes FROM balances WHERE account = ?")?;
        Ok(select.query_row([account as i64], balance).optional()?.unwrap_or_default())
    }
}

pub struct Ledger<'a>(pub(super) &'a mut Tables);

impl Ledger<'_> {
    /// It means something only once [`Self::count_some`] has come to its end.
    pub fn bytes(&self, account: Account) -> io::Result<u64> {
        Ok(self.balance(account.number())?.bytes)
    }

    /// Begins to keep balances, or counts so many more files. Returns whether all count.
    pub fn count_some(&mut self, limit: usize) -> io::Result<bool> {
        let from = self.0.balances.counted_until;
        if from == u64::MAX {
            return Ok(true);
        }
        let condition = format!("WHERE ino >= ? AND died = {NEVER} ORDER BY ino");
        let inodes = self.0.versions::<Inode>(&condition, [signed(from)], limit)?;
        for (_, inode) in inodes.iter().filter(|it| it.1.kind() == libc::S_IFREG) {
            let bytes = inode.allocated + self.0.reserved_bytes(inode.ino)?;
            self.charge(self.payers(inode)?, bytes as i64)?;
        }
        self.0.balances.counted_until = inodes.last().map_or(u64::MAX, |(_, last)| last.ino + 1);
        Ok(inodes.is_empty())
    }

    /// For a live row that is about to become another.
    pub(super) fn foresee<T: Table>(&self, old: Option<&T>, new: Option<&T>) -> io::Result<Effect> {
        fn both<R: 'static>(rows: [Option<&dyn Any>; 2]) -> [Option<&R>; 2] {
            rows.map(|row| row?.downcast_ref())
        }
        let mut effect = Effect::default();
        if self.0.balances.counted_until == 0 {
            return Ok(effect);
        }
        let rows = [old, new].map(|row| row.map(|it| it as &dyn Any));
        let entries =
            both::<Entry>(rows).into_iter().flatten().filter(|it| it.kind == libc::S_IFREG);
        let mut files: Vec<u64> = entries.map(|entry| entry.ino).collect();

        let [old, new] = both::<Inode>(rows);
        let gist = |it: &Inode| (it.allocated, it.uid, it.gid, it.links == 0, it.parent);
        if let Some(inode) = new.or(old).filter(|_| old.map(gist) != new.map(gist)) {
            files.extend((inode.kind() == libc::S_IFREG).then_some(inode.ino));
            effect.moved_folder = inode.is_folder().then_some(inode.ino);
        }
        let [old, new] = both::<Reservation>(rows);
        let len =
            |row: Option<&Reservation>| row.map_or(0, |it| it.end.wrapping_sub(it.start) as i64);
        effect.reserved = new.or(old).map(|row| (row.ino, len(new).wrapping_sub(len(old))));

        files.dedup();
        for ino in files {
            effect.files.push((ino, self.charge_of(ino)?));
        }
        Ok(effect)
    }

    /// For when that row has changed.
    pub(super) fn book(&mut self, effect: Effect) -> io::Result<()> {
        for (ino, before) in effect.files {
            match (before, self.charge_of(ino)?) {
                (None, None) => {}
                (Some((payers, old)), Some((its, new))) if payers == its => {
                    self.charge(payers, new.wrapping_sub(old) as i64)?;
                }
                (before, after) => {
                    let reserved = self.0.reserved_bytes(ino)?;
                    for (charge, sign) in [(before, -1), (after, 1)] {
                        if let Some((payers, bytes)) = charge {
                            self.charge(
                                payers,
                                (bytes.wrapping_add(reserved) as i64).wrapping_mul(sign),
                            )?;
                        }
                    }
                }
            }
        }
        if let Some((ino, bytes)) = effect.reserved
            && let Some((payers, _)) = self.charge_of(ino)?
        {
            self.charge(payers, bytes)?;
        }
        if let Some(folder) = effect.moved_folder {
            let loose = std::mem::take(&mut self.0.balances.loose);
            [folder].into_iter().chain(loose).try_for_each(|folder| self.reattach(folder))?;
        }
        Ok(())
    }

    fn payers(&self, file: &Inode) -> io::Result<Payers> {
        Ok(Payers {
            home: self.0.home_of(file)?.unwrap_or(NO_PARENT),
            uid: file.uid,
            gid: file.gid,
        })
    }

    fn charge_of(&self, ino: u64) -> io::Result<Charge> {
        let counts = |it: &Inode| ino < self.0.balances.counted_until && it.kind() == libc::S_IFREG;
        let file = self.0.get::<Inode>(View::LIVE, &(ino,))?.filter(counts);
        file.map(|file| Ok((self.payers(&file)?, file.allocated))).transpose()
    }

    fn balance(&self, account: u64) -> io::Result<Balance> {
        self.0.checked(self.0.balances.get(&self.0.db, account))
    }

    fn set(&mut self, account: u64, balance: Balance) -> io::Result<()> {
        let Tables { balances, db, .. } = &mut *self.0;
        balances.cached.insert(account, balance);
        balances.loose.extend((balance.parent == LOOSE).then_some(account));
        let saved = if balances.cached.len() > MAX_CACHED { balances.save(db) } else { Ok(()) };
        self.0.checked(saved)
    }

    fn charge(&mut self, Payers { home, uid, gid }: Payers, bytes: i64) -> io::Result<()> {
        for account in [Account::User(uid), Account::Group(gid)].map(Account::number) {
            let bytes = self.balance(account)?.bytes.wrapping_add_signed(bytes);
            self.set(account, Balance { parent: NO_PARENT, bytes })?;
        }
        self.add_upwards(home, bytes)
    }

    fn parent_in_rows(&self, folder: u64) -> io::Result<u64> {
        let inode = self.0.get::<Inode>(View::LIVE, &(folder,))?;
        Ok(inode
            .filter(|it| it.is_folder() && folder != ROOT_INO)
            .map_or(NO_PARENT, |it| it.parent))
    }

    /// The balances that exist never form a cycle, so only new ones could close one.
    fn add_upwards(&mut self, mut folder: u64, bytes: i64) -> io::Result<()> {
        let mut new = HashSet::new();
        while ![NO_PARENT, LOOSE].contains(&folder) && bytes != 0 {
            let mut balance = self.balance(folder)?;
            if balance.bytes == 0 {
                new.insert(folder);
                let parent = self.parent_in_rows(folder)?;
                balance.parent = if new.contains(&parent) { LOOSE } else { parent };
            }
            self.set(
                folder,
                Balance { bytes: balance.bytes.wrapping_add_signed(bytes), ..balance },
            )?;
            folder = balance.parent;
        }
        Ok(())
    }

    /// Moves a folder's balance to the parent that the rows name. One that has been removed stays
    /// where it was, for the orphans that it may still have.
    fn reattach(&mut self, folder: u64) -> io::Result<()> {
        let (old, parent) = (self.balance(folder)?, self.parent_in_rows(folder)?);
        if old.bytes == 0 || [old.parent, NO_PARENT].contains(&parent) {
            return Ok(());
        }
        self.add_upwards(old.parent, (old.bytes as i64).wrapping_neg())?;
        let (mut above, mut passed) = (parent, HashSet::from([NO_PARENT, LOOSE, folder]));
        while passed.insert(above) {
            let balance = self.balance(above)?;
            above = if balance.bytes == 0 { self.parent_in_rows(above)? } else { balance.parent };
        }
        let parent = if above == folder { LOOSE } else { parent };
        self.set(folder, Balance { parent, ..old })?;
        self.add_upwards(parent, old.bytes as i64)
    }
}
