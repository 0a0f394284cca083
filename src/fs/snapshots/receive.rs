//! Takes a stream into a draft, and makes the folder like that draft once all of it has come.
//!
//! Bytes go to the store as they come, and records wait in order until theirs are durable. So only
//! the last stripe before a pause goes through the journal.

use std::collections::{BTreeSet, VecDeque};

use super::importer::Importer;
use super::restore::{Restored, behind_a_fence};
use super::transfers::{Receiving, Transfers, accept};
use super::{Hold, lock, refuse};
use crate::buffer::Buffer;
use crate::format::stream::{FileRef, Frame, Header, Place, Record};
use crate::format::{Transfer, encode};
use crate::fs::settings::Settings;
use crate::fs::{Error, Fs, Result};
use crate::store::Placed;

/// Beyond this, the records that wait have their bytes flushed.
const MAX_WAITING_BYTES: usize = 8 << 20;
const SAVE_AFTER_RECORDS: usize = 64;

struct Waiting {
    record: Record,
    bytes: Vec<Placed>,
    weight: usize,
}

impl Waiting {
    fn is_durable(&self) -> bool {
        self.bytes.iter().all(|placed| placed.unstored_len() == 0)
    }
}

pub struct Receiver<'a> {
    fs: &'a Fs,
    importer: Importer<'a>,
    /// What comes before this has been received before.
    start: Place,
    /// The key of the item that is coming.
    item: Option<u64>,
    /// Its size, if the stream has said that.
    size: Option<u64>,
    /// Of the folder. Bytes for a folder below that has others follow them later.
    settings: Settings,
    queue: VecDeque<Waiting>,
    waiting_bytes: usize,
    unsaved_records: usize,
    /// Its draft is gone, or is no longer ours to change.
    is_over: bool,
    _hold: Hold,
}

impl<'a> Receiver<'a> {
    pub fn begin(fs: &'a Fs, to: &Receiving, header: &Header) -> Result<Self> {
        let (draft, transfer, hold) = Transfers(fs).open(to, header)?;
        let (start, importer) = (transfer.reached, Importer::new(draft, transfer)?);
        let (item, queue, waiting_bytes, unsaved_records, is_over) = Default::default();
        importer.save()?;
        let folder = importer.transfer.settled_folder();
        let in_effect = fs.txs.step(|tx| Ok(tx.state.rules.in_folder(tx.tables, folder)?))?;
        Ok(Self {
            fs,
            size: None,
            settings: in_effect.settings.clone(),
            importer,
            start,
            item,
            queue,
            waiting_bytes,
            unsaved_records,
            is_over,
            _hold: hold,
        })
    }

    /// None if it cannot be resumed.
    pub fn transfer(&self) -> Option<&Transfer> {
        Some(&self.importer.transfer).filter(|_| !self.is_over)
    }

    /// Tells its bytes from those of other streams. No inode has so high a number.
    fn stream(&self) -> u64 {
        u64::MAX - u64::from(self.importer.draft.view.0)
    }

    /// For any record but the first and the last. Nothing may follow an error but [`Self::pause`].
    pub fn take(&mut self, Frame { record, data }: Frame) -> Result<()> {
        if let Record::Item { key, .. } = record {
            if self.item >= Some(key) || key == Place::END.item {
                return self.check(Err(Error::Refused("its items are out of order".into())));
            }
            (self.item, self.size) = (Some(key), None);
        } else if let Record::Attributes(attributes) = &record {
            self.size = Some(attributes.size);
        }
        let offset = match (&record, &data) {
            (Record::Write { offset }, Some(data)) => offset.saturating_add(data.len() as u64 - 1),
            _ => u64::MAX,
        };
        if self.item.is_some_and(|item| Place { item, offset } < self.start) {
            return Ok(());
        }
        // Rows need room too. A stream that only removes may be what a full pool is waiting for.
        if matches!(
            record,
            Record::Item { file: FileRef::New(_), .. }
                | Record::Xattr { .. }
                | Record::Share { .. }
        ) {
            self.fs.require_room(1)?;
        }
        let size = self.size.unwrap_or(u64::MAX);
        let stream = Some(self.stream()).filter(|_| !self.settings.keeps_apart(size));
        let append =
            |data: Buffer| self.fs.append(&data, &self.settings.for_writes(size), stream, 0);
        let bytes = data.map(append).transpose()?.unwrap_or_default();
        let weight = size_of::<Waiting>() + encode(&record).len();
        self.queue.push_back(Waiting { record, bytes, weight });
        self.waiting_bytes += weight;
        if self.waiting_bytes > MAX_WAITING_BYTES {
            self.drain()
        } else {
            self.apply_while(Waiting::is_durable)
        }
    }

    fn apply_while(&mut self, is_ready: fn(&Waiting) -> bool) -> Result<()> {
        while self.queue.front().is_some_and(is_ready) {
            let Waiting { record, bytes, weight } = self.queue.pop_front().expect("it was seen");
            self.waiting_bytes -= weight;
            let applied = self.importer.apply(&record, &bytes);
            // What follows a record that is left out must not count as received.
            self.check(applied).inspect_err(|_| self.queue.clear())?;
            self.unsaved_records += 1;
            if self.unsaved_records >= SAVE_AFTER_RECORDS {
                self.save()?;
            }
        }
        Ok(())
    }

    fn save(&mut self) -> Result<()> {
        if std::mem::take(&mut self.unsaved_records) > 0 { self.importer.save() } else { Ok(()) }
    }

    /// Applies all that has come. Until then its bytes keep their spans open.
    pub fn drain(&mut self) -> Result<()> {
        let bytes = self.queue.iter().flat_map(|it| &it.bytes);
        let spans: BTreeSet<u64> = bytes.map(|placed| placed.address.span).collect();
        self.fs.store.spans.flush_spans(spans)?;
        self.apply_while(|_| true)?;
        self.save()
    }

    /// Discards the draft of a stream that makes no sense.
    fn check(&mut self, applied: Result<()>) -> Result<()> {
        let Err(Error::Refused(why)) = applied else { return applied };
        let _alone = lock(self.fs)?;
        self.importer.draft.discard()?;
        self.is_over = true;
        refuse!("the stream is refused, since {why}")
    }

    /// Makes what has come durable, for a later stream to go on from.
    pub fn pause(&mut self) -> Result<()> {
        let drained = if self.is_over { Ok(()) } else { self.drain() };
        if !self.is_over {
            self.importer.save()?;
        }
        self.fs.syncer.commit().and(drained)
    }

    /// For the stream's end.
    pub fn finish(&mut self) -> Restored {
        let mut complete = || {
            self.drain()?;
            let completed = self.importer.complete();
            self.check(completed)?;
            lock(self.fs)
        };
        match complete() {
            Ok(_alone) => {
                let Importer { draft, transfer, .. } = &self.importer;
                behind_a_fence(self.fs, |outdated| {
                    accept(*draft, transfer, outdated).inspect(|()| self.is_over = true)
                })
            }
            Err(error) => Restored::not_begun(error),
        }
    }
}

impl Drop for Receiver<'_> {
    fn drop(&mut self) {
        self.fs.store.appender.end_stream(self.stream());
    }
}
