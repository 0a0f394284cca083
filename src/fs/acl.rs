//! POSIX access control lists, in the kernel's form. The kernel enforces them; ours is to keep a
//! list and the mode in step, and to hand lists down to new files.

use super::{Error, Result};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// Each entry is a tag and permissions of two bytes each, and an id of four.
pub struct Acl(Vec<[u8; 8]>);

impl Acl {
    pub fn parse(value: &[u8]) -> Result<Self> {
        let (entries, rest) = value.strip_prefix(&VERSION).ok_or(Error::Invalid)?.as_chunks();
        let acl = Self(entries.to_vec());
        if rest.is_empty() && acl.classes().count() == 3 { Ok(acl) } else { Err(Error::Invalid) }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&VERSION, self.0.as_flattened()].concat()
    }

    /// Whether the mode alone says as much.
    pub fn is_plain(&self) -> bool {
        self.0.len() == 3
    }

    /// The permission bits that go with it.
    pub fn mode(&self) -> u32 {
        self.classes().map(|(at, shift)| u32::from(self.0[at][2] & 7) << shift).sum()
    }

    pub fn set_mode(&mut self, mode: u32) {
        for (at, shift) in self.classes().collect::<Vec<_>>() {
            self.0[at][2] = (mode >> shift & 7) as u8;
        }
    }

    /// The entries that the mode mirrors, and where in it.
    fn classes(&self) -> impl Iterator<Item = (usize, u32)> {
        let find = |tag: u8| self.0.iter().position(|entry| entry[..2] == [tag, 0]);
        let group = find(MASK).or(find(OWNING_GROUP));
        [find(OWNER).zip(Some(6)), group.zip(Some(3)), find(OTHERS).zip(Some(0))]
            .into_iter()
            .flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMED_USER: u8 = 0x02;

    fn acl(entries: &[(u8, u8)]) -> Vec<u8> {
        Acl(entries.iter().map(|&(tag, bits)| [tag, 0, bits, 0, 9, 0, 0, 0]).collect()).to_bytes()
    }

    #[test]
    fn the_mask_and_not_the_owning_group_mirrors_the_mode() {
        let with = |owner, mask, others| {
            acl(&[
                (OWNER, owner),
                (NAMED_USER, 7),
                (OWNING_GROUP, 4),
                (MASK, mask),
                (OTHERS, others),
            ])
        };
        let mut list = Acl::parse(&with(6, 7, 0)).unwrap();
        assert_eq!((list.mode(), list.is_plain()), (0o670, false));
        list.set_mode(0o751);
        assert_eq!(list.to_bytes(), with(7, 5, 1));
    }

    #[test]
    fn an_incomplete_list_is_refused() {
        assert!(Acl::parse(&acl(&[(OWNER, 6), (OTHERS, 0)])).is_err());
        assert!(Acl::parse(&acl(&[(OWNER, 6), (OWNING_GROUP, 4), (OTHERS, 0)])[..27]).is_err());
    }
}
