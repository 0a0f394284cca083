//! Encrypts pages between SQLite and all that stores them, so no file ever gets one in the clear.
//!
//! SQLite leaves the end of each page unused, for the envelope's trailer.

use std::io;
use std::sync::Arc;

use uuid::Uuid;

use super::PAGE_BYTES;
use super::file::Page;
use super::vfs::Database;
use crate::crypto::{Envelope, PoolKey, TRAILER_BYTES};
use crate::format::pool_seed;

pub const ENCRYPTED_MAGIC: &[u8; 8] = b"FLEXCOPY";
/// Every database begins so, which leaves room to say whose copy this is.
const SQLITE_MAGIC: &Signature = b"SQLite format 3\0";
const RESERVED_BYTES_AT: usize = 20;

pub type Signature = [u8; 16];

/// What a pool's encrypted copy begins with.
pub fn signature(pool: Uuid) -> Signature {
    let parts = [*ENCRYPTED_MAGIC, pool_seed(pool).to_le_bytes()];
    parts.as_flattened().try_into().expect("both are 8 bytes long")
}

pub struct Encrypted {
    pub stored: Arc<dyn Database>,
    pub key: Arc<PoolKey>,
}

/// Also returns the signature's place, in the first page.
fn envelope_of(number: usize, page: &mut Page) -> (&mut [u8], Option<&mut [u8]>) {
    let (start, envelope) = page.split_at_mut(if number == 0 { size_of::<Signature>() } else { 0 });
    (envelope, (number == 0).then_some(start))
}

impl Database for Encrypted {
    fn len(&self) -> usize {
        self.stored.len()
    }

    fn read(&self, number: usize, into: &mut Page) -> io::Result<()> {
        self.stored.read(number, into)?;
        // It has never been written.
        if *into == [0; PAGE_BYTES] {
            return Ok(());
        }
        let (envelope, start) = envelope_of(number, into);
        let opened = self.key.open(Envelope::Page, &(number as u64).to_le_bytes(), envelope);
        // Bytes that may be anything could make an older page fit the present hash.
        let is_signed = start.as_ref().is_none_or(|start| **start == signature(self.key.pool));
        opened
            .filter(|_| is_signed)
            .ok_or_else(|| io::Error::other(format!("page {number} is not genuine")))?;
        start.into_iter().for_each(|start| start.copy_from_slice(SQLITE_MAGIC));
        into[PAGE_BYTES - TRAILER_BYTES..].fill(0);
        Ok(())
    }

    fn write(&self, number: usize, page: &Page) -> io::Result<()> {
        assert!(number > 0 || usize::from(page[RESERVED_BYTES_AT]) == TRAILER_BYTES);
        let mut page = *page;
        let (envelope, start) = envelope_of(number, &mut page);
        self.key.seal(Envelope::Page, &(number as u64).to_le_bytes(), envelope);
        start.into_iter().for_each(|start| start.copy_from_slice(&signature(self.key.pool)));
        self.stored.write(number, &page)
    }
}
