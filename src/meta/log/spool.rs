//! Bytes that are written once and read from the start: in memory while they are few, and else in a
//! temporary file. An encrypted pool's are in envelopes, block by block.

use std::io::{self, Cursor, Read, Seek, Write};
use std::sync::Arc;

use tempfile::SpooledTempFile;

use crate::crypto::{Envelope, PoolKey, TRAILER_BYTES};

const MAX_BYTES_IN_MEMORY: usize = 8 << 20;
const BLOCK_BYTES: usize = 64 << 10;

pub struct Spool {
    file: SpooledTempFile,
    key: Option<Arc<PoolKey>>,
    /// So many blocks are in the file. The bytes after them are not.
    blocks: u64,
    rest: Vec<u8>,
}

impl Spool {
    pub fn new(key: Option<Arc<PoolKey>>) -> Self {
        Self { file: SpooledTempFile::new(MAX_BYTES_IN_MEMORY), key, blocks: 0, rest: Vec::new() }
    }

    /// Nothing may be written after this.
    pub fn read_back(&mut self) -> io::Result<impl Read> {
        self.file.rewind()?;
        let Self { file, key, blocks, rest } = self;
        let blocks =
            Blocks { file, key: key.as_deref(), left: 0..*blocks, block: Cursor::default() };
        Ok(blocks.chain(&rest[..]))
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = bytes.len().min(BLOCK_BYTES - self.rest.len());
        self.rest.extend(&bytes[..count]);
        if self.rest.len() == BLOCK_BYTES {
            let mut block = std::mem::take(&mut self.rest);
            if let Some(key) = &self.key {
                block.extend([0; TRAILER_BYTES]);
                key.seal(Envelope::Spool, &self.blocks.to_le_bytes(), &mut block);
            }
            self.file.write_all(&block)?;
            self.blocks += 1;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Blocks<'a> {
    file: &'a mut SpooledTempFile,
    key: Option<&'a PoolKey>,
    left: std::ops::Range<u64>,
    block: Cursor<Vec<u8>>,
}

impl Read for Blocks<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.block.position() == self.block.get_ref().len() as u64
            && let Some(number) = self.left.next()
        {
            let mut block = vec![0; BLOCK_BYTES + self.key.map_or(0, |_| TRAILER_BYTES)];
            self.file.read_exact(&mut block)?;
            let place = number.to_le_bytes();
            if self.key.is_some_and(|key| key.open(Envelope::Spool, &place, &mut block).is_none()) {
                return Err(io::Error::other("a temporary file has been changed"));
            }
            block.truncate(BLOCK_BYTES);
            self.block = Cursor::new(block);
        }
        self.block.read(into)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::Cipher;

    fn contents(mut source: impl Read) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        source.read_to_end(&mut bytes).map(|_| bytes)
    }

    #[test]
    fn what_is_spooled_reads_back_and_with_a_key_is_neither_shown_nor_changed() {
        let bytes = b"a marked name ".repeat(700_000);
        for key in [None, Some(PoolKey::generate(Cipher::Aes256Gcm))] {
            let mut spool = Spool::new(key.clone());
            spool.write_all(&bytes).unwrap();
            assert!(spool.file.is_rolled());
            (0..2).for_each(|_| assert!(contents(spool.read_back().unwrap()).unwrap() == bytes));

            spool.file.rewind().unwrap();
            let stored = contents(&mut spool.file).unwrap();
            assert_eq!(stored.windows(6).any(|it| it == b"marked"), key.is_none());
            spool.file.rewind().and_then(|()| spool.file.write_all(&[!stored[0]])).unwrap();
            assert_eq!(contents(spool.read_back().unwrap()).is_ok(), key.is_none());
        }
    }
}
