//! Savepoints: states of the working copy that survive a crash.
//!
//! No page of the last savepoint is overwritten in place. Its new contents go to one of two redo
//! logs, and are copied home only once a header names that log as part of the next savepoint. The
//! other log takes the writes meanwhile, so nothing is synced while the tables are held.
//!
//! Nothing here has to be right for the answers to be: the header holds the sum of the pages' hashes,
//! and each page is verified when it is read.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::file::{PAGE_BYTES, Page, offset};
use super::hash_sum::HashSum;
use crate::crypto::PoolKey;
use crate::disk::StateFile;
use crate::format::{Position, encode, sector};

/// Less than a drive's smallest sector, so that it is written whole or not at all.
const HEADER_BYTES: usize = 128;
const HEADER_SEED: u64 = 1;
const WORD_BYTES: usize = 8;

/// The files beside the working copy.
#[derive(Clone)]
pub struct SideFiles {
    /// The header, and from the second page on, each page's hash.
    pub hashes: StateFile,
    /// Pages, and after them each one's number and hash.
    pub logs: [StateFile; 2],
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Header {
    /// As [`HashSum::toggle_mask`] gives it.
    shows: Position,
    pages: usize,
    hash_sum: u64,
    /// Which log belongs to it, and how many pages of that are not home yet.
    log: usize,
    logged: usize,
}

impl Header {
    fn read(file: &StateFile) -> Option<Self> {
        let mut bytes = [0; HEADER_BYTES];
        file.read_exact_at(&mut bytes, 0).ok()?;
        sector::has_checksum(&bytes, HEADER_SEED).then(|| postcard::from_bytes(&bytes).ok())?
    }

    fn write(&self, file: &StateFile) -> io::Result<()> {
        let mut bytes = encode(self);
        bytes.resize(HEADER_BYTES, 0);
        sector::set_checksum(&mut bytes, HEADER_SEED);
        file.write_all_at(&bytes, 0)?;
        file.sync()
    }
}

/// By page, its place in a log.
type Slots = HashMap<usize, usize>;

/// Knows which pages are in the logs, and which may be written in place.
pub struct RedoLogs {
    files: SideFiles,
    /// The pages below this belong to a savepoint.
    protected: usize,
    /// The log that takes writes, and what is in it.
    log: usize,
    slots: Slots,
    /// The one that has been cut, until all its pages are home.
    pub pending: Option<Arc<Savepoint>>,
}

/// The pages as of one commit.
pub struct Savepoint {
    shows: Position,
    header: Header,
    main: StateFile,
    files: SideFiles,
    slots: Slots,
    /// The number and hash of each page in the log, in its order.
    logged: Vec<[u64; 2]>,
    /// The hashes of its last pages, which are new since the savepoint before.
    appended: Vec<u64>,
}

impl RedoLogs {
    pub fn new(files: SideFiles) -> Self {
        Self { files, protected: 0, log: 0, slots: Slots::new(), pending: None }
    }

    /// Returns the last savepoint's commit, the hashes of its pages, and their sum.
    pub fn load(
        main: &StateFile,
        files: SideFiles,
        key: Option<Arc<PoolKey>>,
    ) -> Option<(Self, Position, Vec<u64>, HashSum)> {
        let header = Header::read(&files.hashes)?;
        let mut hashes = read_words(&files.hashes, hash_offset(0), header.pages).ok()?;
        let log = files.logs.get(header.log).filter(|_| header.logged <= header.pages)?;
        let logged = read_words(log, offset(header.logged), 2 * header.logged).ok()?;
        let (logged, mut slots) = (logged.as_chunks().0.to_vec(), Slots::new());
        for (slot, &[number, hash]) in logged.iter().enumerate() {
            *hashes.get_mut(number as usize)? = hash;
            slots.insert(number as usize, slot);
        }
        let sum = HashSum::of(&hashes, key);
        if sum.for_header(header.shows, header.pages) != header.hash_sum {
            return None;
        }
        let shows = sum.toggle_mask(header.shows);
        let mut logs = Self { protected: header.pages, log: 1 - header.log, ..Self::new(files) };
        if header.logged > 0 {
            let (main, files, appended) = (main.clone(), logs.files.clone(), Vec::new());
            logs.pending =
                Some(Savepoint { shows, header, main, files, slots, logged, appended }.into());
        }
        Some((logs, shows, hashes, sum))
    }

    /// Has all writes go to `scratch`, for a mount that must leave the files as they are.
    pub fn divert_to(&mut self, scratch: StateFile) {
        (self.files.logs[self.log], self.protected) = (scratch, usize::MAX);
    }

    /// Where a page is, if not at home.
    pub fn find(&self, number: usize) -> Option<(&StateFile, u64)> {
        let open = self.slots.get(&number).map(|slot| (&self.files.logs[self.log], offset(*slot)));
        open.or_else(|| {
            let pending = self.pending.as_ref()?;
            Some((pending.log(), offset(*pending.slots.get(&number)?)))
        })
    }

    /// Where a page is to be written, if not at home.
    pub fn place(&mut self, number: usize) -> Option<(&StateFile, u64)> {
        let next = self.slots.len();
        let slot = (number < self.protected).then(|| *self.slots.entry(number).or_insert(next))?;
        Some((&self.files.logs[self.log], offset(slot)))
    }

    /// Makes the pages as they are now the pending savepoint, unless there is one already.
    pub fn cut(&mut self, main: &StateFile, hashes: &[u64], sum: &HashSum, shows: Position) {
        if self.pending.is_some() {
            return;
        }
        let slots = std::mem::take(&mut self.slots);
        let mut logged = vec![[0; 2]; slots.len()];
        slots.iter().for_each(|(&number, &slot)| logged[slot] = [number as u64, hashes[number]]);
        let masked = sum.toggle_mask(shows);
        let hash_sum = sum.for_header(masked, hashes.len());
        let header = Header {
            shows: masked,
            pages: hashes.len(),
            hash_sum,
            log: self.log,
            logged: logged.len(),
        };
        let (main, files) = (main.clone(), self.files.clone());
        let appended = hashes[self.protected..].to_vec();
        self.pending =
            Some(Savepoint { shows, header, main, files, slots, logged, appended }.into());
        (self.protected, self.log) = (hashes.len(), 1 - self.log);
    }
}

impl Savepoint {
    pub fn shows(&self) -> Position {
        self.shows
    }

    fn log(&self) -> &StateFile {
        &self.files.logs[self.header.log]
    }

    /// Makes it the one that a mount finds, and then brings its pages home.
    pub fn write(&self) -> io::Result<()> {
        let (Self { header, main, logged, .. }, hashes) = (self, &self.files.hashes);
        write_words(self.log(), offset(logged.len()), logged.as_flattened())?;
        write_words(hashes, hash_offset(header.pages - self.appended.len()), &self.appended)?;
        self.log().sync()?;
        if !self.appended.is_empty() {
            main.sync().and_then(|()| hashes.sync())?;
        }
        header.write(hashes)?;

        let mut page: Page = [0; PAGE_BYTES];
        for (slot, &[number, hash]) in logged.iter().enumerate() {
            self.log().read_exact_at(&mut page, offset(slot))?;
            main.write_all_at(&page, offset(number as usize))?;
            write_words(hashes, hash_offset(number as usize), &[hash])?;
        }
        main.sync().and_then(|()| hashes.sync())?;
        // The log is used again after the next cut.
        Header { logged: 0, ..*header }.write(hashes)
    }
}

fn hash_offset(number: usize) -> u64 {
    (PAGE_BYTES + number * WORD_BYTES) as u64
}

fn read_words(file: &StateFile, at: u64, count: usize) -> io::Result<Vec<u64>> {
    // The count is a header's claim, and gets no memory unless the file is so long.
    let last = count.checked_mul(WORD_BYTES).and_then(|bytes| at.checked_add(bytes as u64));
    if count > 0 {
        file.read_exact_at(&mut [0], last.ok_or(io::ErrorKind::InvalidData)? - 1)?;
    }
    let mut words = vec![[0; WORD_BYTES]; count];
    file.read_exact_at(words.as_flattened_mut(), at)?;
    Ok(words.into_iter().map(u64::from_le_bytes).collect())
}

fn write_words(file: &StateFile, at: u64, words: &[u64]) -> io::Result<()> {
    let words: Vec<_> = words.iter().map(|word| word.to_le_bytes()).collect();
    file.write_all_at(words.as_flattened(), at)
}
