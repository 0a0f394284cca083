//! Changes the bytes and the size of files.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::flags::require_writable;
use super::overlay::Piece;
use super::tx::Tx;
use super::{Error, Fs, Handle, Node, Result};
use crate::format::Inode;
use crate::store::{Placed, Policy};

const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// What `fallocate` does to a range.
#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    /// It becomes a hole.
    pub clear: bool,
    /// The file grows to include it.
    pub extend: bool,
    /// With `clear`: room that was set aside for it stays so.
    pub keep_room: bool,
}

#[derive(Clone, Copy, Default)]
pub struct WriteOptions {
    /// It takes set-id bits off the file.
    pub drop_set_id: bool,
    /// The offset is what the kernel takes for the file's end.
    pub appends: bool,
}

pub struct Written {
    pub has_dropped_set_id: bool,
    /// A restore had moved the end, and the bytes went to the true one.
    pub is_elsewhere: bool,
}

pub fn file_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end =
        offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::TooLarge)?;
    Ok(offset..end)
}

impl Tx<'_> {
    /// The size that a file can get in one step on its way to another. One of many extents shrinks
    /// by a batch of them at a time.
    pub fn next_size(&self, inode: &Inode, size: u64) -> Result<u64> {
        if size >= inode.size {
            return Ok(size);
        }
        Ok(self.tables.extents().end_before_last(inode.ino, self.budget)?.unwrap_or(0).max(size))
    }

    /// Stores an inode with a new size, which is [`Self::next_size`] if it is smaller.
    pub fn put_resized(&mut self, mut inode: Inode, size: u64) -> Result<()> {
        let (ino, old_size) = (inode.ino, self.size(Node(inode.ino), &inode));
        let has_unpublished_end = old_size > inode.size;
        if size < inode.size {
            self.budget = usize::MAX;
            self.punch(&mut inode, size..u64::MAX)?;
        }
        // The row must not reach past bytes that are unpublished: a crash would show zeros there.
        if size < inode.size || !has_unpublished_end {
            self.note_resize(&inode, size)?;
            inode.size = size;
        }
        self.put(inode)?;
        let tick = self.state.clock;
        self.state.edit(ino, |dirty| {
            dirty.overlay.clear(size..u64::MAX);
            if has_unpublished_end {
                dirty.overlay.put(Piece { range: old_size..size, bytes: None, tick });
            }
        });
        Ok(())
    }
}

impl Fs {
    /// Writes all of `bytes`, or nothing. Returns whether it took set-id bits off the file, which
    /// it does only with `drop_set_id`.
    pub fn write(
        &self,
        handle: &Handle,
        offset: u64,
        bytes: &[u8],
        drop_set_id: bool,
    ) -> Result<bool> {
        let options = WriteOptions { drop_set_id, appends: false };
        self.write_if(handle, offset, bytes, options, || true).map(|it| it.has_dropped_set_id)
    }

    /// The same for a caller who may go away. `is_wanted` is asked once the bytes have found room.
    pub fn write_if(
        &self,
        handle: &Handle,
        offset: u64,
        bytes: &[u8],
        WriteOptions { drop_set_id, appends }: WriteOptions,
        is_wanted: impl FnOnce() -> bool,
    ) -> Result<Written> {
        let (node, ino) = (handle.node, handle.node.live()?);
        let range = file_range(offset, bytes.len() as u64)?;
        self.prepare_change()?;
        if bytes.is_empty() {
            return Ok(Written { has_dropped_set_id: false, is_elsewhere: false });
        }
        let (is_streaming, reserved) =
            (handle.is_streaming(&range), self.reservations.within(ino, &range)?);
        // A write that is refused must not cost the room.
        let (policy, is_small) = match reserved > 0 || self.txs.has_rules.load(Relaxed) {
            true => self.admit(node, Some(range.clone()), range.end)?,
            false => (Policy::DEFAULT, false),
        };
        let placed =
            self.append(bytes, &policy, (is_streaming && !is_small).then_some(ino), reserved)?;
        if !is_wanted() {
            return Err(Error::Interrupted);
        }
        // First, so that no crash leaves room set aside for bytes that are there.
        if reserved > 0 {
            self.reservations.release(ino, range.clone())?;
        }
        let mut put = |tx: &mut Tx| {
            let mut inode = tx.file(node)?;
            let (size, mode, tick, now) =
                (tx.size(node, &inode), inode.mode, tx.state.clock, tx.now);
            let is_elsewhere = appends && offset != size && tx.state.beliefs.resized.contains(&ino);
            let range =
                if is_elsewhere { file_range(size, bytes.len() as u64)? } else { range.clone() };
            let offset = range.start;
            require_writable(&inode, offset == size)?;
            let charge = tx.require_quota_to_fill(&inode, [range.clone()], reserved)?;
            if tx.drop_privileges(&mut inode, drop_set_id)? {
                tx.put(inode.clone())?;
            }
            tx.state.edit(ino, |dirty| {
                dirty.overlay.put(Piece { range: size..offset, bytes: None, tick });
                let mut at = offset;
                for placed in &placed {
                    dirty.overlay.put(Piece {
                        range: at..at + placed.len,
                        bytes: Some(placed.clone()),
                        tick,
                    });
                    at += placed.len;
                }
                dirty.written = Some(now);
            });
            tx.add_charge(ino, charge);
            if appends && !is_elsewhere {
                tx.state.beliefs.resized.remove(&ino);
            }
            let written = Written { has_dropped_set_id: inode.mode != mode, is_elsewhere };
            Ok((written, range.end.min(size).saturating_sub(offset)))
        };
        let (written, replaced) = self.within_quota(|| {
            let _writing = self.writes.read();
            self.txs.step(&mut put)
        })?;
        drop(placed);
        self.backpressure.note_overwrite(replaced.saturating_sub(reserved));
        Ok(written)
    }

    /// Fails unless a range of a file may be filled. Returns the policy for new bytes up to `end`,
    /// and whether that is one for small files.
    fn admit(&self, node: Node, range: Option<Range<u64>>, end: u64) -> Result<(Policy, bool)> {
        let look = |tx: &mut Tx| {
            let file = tx.file(node)?;
            require_writable(&file, true)?;
            tx.require_quota_to_fill(&file, range.clone(), 0)?;
            let (in_effect, size) =
                (tx.in_effect(&file)?.unwrap_or_default(), tx.size(node, &file).max(end));
            Ok((in_effect.settings.for_writes(size), in_effect.settings.keeps_apart(size)))
        };
        self.within_quota(|| self.txs.step(look))
    }

    /// Gives bytes to the store, once it has room for them. That of `reserved` has been set aside.
    pub(super) fn append(
        &self,
        bytes: &[u8],
        policy: &Policy,
        stream: Option<u64>,
        reserved: u64,
    ) -> Result<Vec<Placed>> {
        let (space, len) = (&self.store.space, bytes.len() as u64);
        loop {
            let fits = || space.fits(policy, *space.backlog_bytes.lock(), len, reserved);
            match self.await_room(policy, len, fits) {
                Err(Error::NoSpace) if reserved > 0 => {
                    self.syncer.shorten_journal()?;
                    self.await_room(policy, len, fits)?;
                }
                outcome => outcome?,
            }
            match self.store.appender.append(bytes, policy, stream, reserved).map_err(Error::from) {
                // Another writer took the room.
                Err(Error::NoSpace) if self.store.spans.failure().is_ok() => {}
                placed => return placed,
            }
        }
    }

    /// The last descriptor of an open file was closed.
    pub fn release(&self, handle: &Handle) {
        self.store.reader.streams.lock().end(handle.id());
        if handle.has_streamed() {
            self.store.appender.end_stream(handle.node.0);
        }
    }

    /// What `close` reports: whether a file's bytes are stuck in memory.
    pub fn check_written(&self, node: Node) -> Result<()> {
        match self.store.spans.failure() {
            Err(error) if self.txs.step(|tx| Ok(tx.state.overlay(node).is_some()))? => {
                Err(error.into())
            }
            _ => Ok(()),
        }
    }

    /// Unless it clears the range, it sets room aside for the first write of each hole in it.
    pub fn allocate(&self, node: Node, offset: u64, len: u64, how: Allocate) -> Result<()> {
        let (ino, range) = (node.live()?, file_range(offset, len)?);
        self.prepare_change()?;
        self.txs.step(|tx| require_writable(&tx.file(node)?, !how.clear))?;
        if !how.clear {
            let needed = self.reservations.needed_for(ino, &range)?;
            if needed > 0 && self.meta.takes_admin_rows() {
                self.within_quota(|| {
                    self.txs.step(|tx| tx.require_quota_to_grow(&tx.file(node)?, needed))
                })?;
                let (policy, _) = self.admit(node, None, range.end)?;
                self.reservations.follow_settings()?;
                self.await_room(&policy, needed, || self.store.space.reserve(&policy, needed))?;
                self.reservations.record(ino, &range, &policy, needed)?;
            } else {
                self.require_room(needed)?;
            }
        } else if !how.keep_room {
            self.reservations.release(ino, range.clone())?;
        }
        self.change_in_steps(|tx| {
            let mut inode = tx.file(node)?;
            let (published, size) = (inode.size, tx.size(node, &inode));
            let new_size = if how.extend { size.max(range.end) } else { size };
            let is_done = !how.clear || tx.punch(&mut inode, range.clone())? == range.end;
            (inode.mtime, inode.ctime) = (tx.now, tx.now);
            tx.drop_privileges(&mut inode, false)?;
            if !is_done {
                return tx.put(inode).map(|()| None);
            }
            tx.put_resized(inode, new_size)?;
            if how.clear {
                let (unpublished, tick) =
                    (range.start.max(published)..range.end.min(size), tx.state.clock);
                tx.state.edit(ino, |dirty| {
                    dirty.overlay.clear(range.start..range.end.min(published));
                    dirty.overlay.put(Piece { range: unpublished, bytes: None, tick });
                });
            }
            Ok(Some(()))
        })
    }
}
