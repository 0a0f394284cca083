//! What a user has to unlock a pool with: a passphrase, a key file's bytes, or a recovery key.

use std::io::{self, ErrorKind, Read};

use zeroize::Zeroizing;

use super::fill_random;

const MAX_SECRET_BYTES: usize = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();
/// Crockford's, which has no two characters that look alike.
const RECOVERY_ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/// They make 160 bits.
const RECOVERY_CHARACTERS: usize = 32;
const RECOVERY_GROUP: usize = 4;

/// It is wiped when it is dropped, and cannot be printed by mistake.
#[derive(PartialEq, Eq)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    /// Leaves out what editors and `echo` add: a byte-order mark, and line ends at the end.
    pub fn new(bytes: &[u8]) -> io::Result<Self> {
        let mut bytes = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes);
        while let [rest @ .., b'\r' | b'\n'] = bytes {
            bytes = rest;
        }
        match bytes.is_empty() {
            true => Err(io::Error::new(ErrorKind::InvalidInput, "it is empty")),
            false => Ok(Self(bytes.to_vec().into())),
        }
    }

    /// The source must have no buffer of its own, which would keep a copy.
    pub fn read(mut source: impl Read) -> io::Result<Self> {
        // It never grows, for the same reason.
        let (mut buffer, mut len) = (Zeroizing::new(vec![0; MAX_SECRET_BYTES + 1]), 0);
        while len <= MAX_SECRET_BYTES {
            match source.read(&mut buffer[len..]) {
                Ok(0) => return Self::new(&buffer[..len]),
                Ok(count) => len += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::new(ErrorKind::FileTooLarge, "it is over 1 MiB, which no key may be"))
    }

    /// A new one, as it is shown.
    pub fn recovery_key() -> Self {
        let mut numbers = Zeroizing::new(vec![0; RECOVERY_CHARACTERS]);
        fill_random(&mut numbers);
        let mut text = Zeroizing::new(Vec::with_capacity(2 * RECOVERY_CHARACTERS));
        for group in numbers.chunks(RECOVERY_GROUP) {
            text.extend(group.iter().map(|it| RECOVERY_ALPHABET[usize::from(it % 32)]));
            text.push(b'-');
        }
        text.pop();
        Self(text)
    }

    /// The characters of a recovery key, however it was copied from paper. None if this is none.
    pub(super) fn as_recovery_key(&self) -> Option<Self> {
        let mut characters = Zeroizing::new(Vec::with_capacity(self.0.len()));
        let written = self.0.iter().filter(|it| !it.is_ascii_whitespace() && **it != b'-');
        characters.extend(written.map(|it| match it.to_ascii_uppercase() {
            b'O' => b'0',
            b'I' | b'L' => b'1',
            other => other,
        }));
        let is_one = characters.len() == RECOVERY_CHARACTERS
            && characters.iter().all(|it| RECOVERY_ALPHABET.contains(it));
        is_one.then_some(Self(characters))
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<String> {
        Secret::read(text.as_bytes()).ok().map(|it| String::from_utf8_lossy(it.expose()).into())
    }

    #[test]
    fn only_what_editors_add_is_left_out() {
        for text in ["a b", "a b\n", "a b\r\n", "a b\n\n", "\u{FEFF}a b\r\n"] {
            assert_eq!(read(text).unwrap(), "a b");
        }
        assert_eq!(read("\n a\nb \n").unwrap(), "\n a\nb ");
    }

    #[test]
    fn an_empty_or_endless_key_is_refused() {
        assert_eq!([read(""), read("\r\n")], [None, None]);
        assert!(Secret::read(io::repeat(7).take(1 << 20)).is_ok());
        assert!(Secret::read(io::repeat(7)).is_err());
    }

    #[test]
    fn a_recovery_key_survives_being_copied_by_hand() {
        let characters = |text: &str| Secret::new(text.as_bytes()).unwrap().as_recovery_key();
        let right = characters("0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WX11");
        assert!(right.is_some() && right == characters(" ol234567 89abcdef\nghjkmnpq rstvwxIL"));
        assert!(characters("0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WX1").is_none());
        assert!(Secret::recovery_key().as_recovery_key().is_some());
        assert!(Secret::recovery_key() != Secret::recovery_key());
    }
}
