//! Extended attributes, access control lists among them.

use super::acl::{self, Acl};
use super::flags::require_mutable;
use super::tx::Tx;
use super::{Error, Fs, MAX_NAME_BYTES, Node, Result};
use crate::format::{Inode, View, Xattr};

/// For all of a file's names and values together.
const MAX_XATTR_BYTES: usize = 256 << 10;
/// The kernel passes no longer one.
const MAX_VALUE_BYTES: usize = 64 << 10;
/// The kernel cannot list more names than this.
const MAX_LIST_BYTES: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

impl Tx<'_> {
    fn xattr(&self, view: View, inode: &Inode, name: &[u8]) -> Result<Option<Xattr>> {
        if inode.xattr_bytes == 0 {
            return Ok(None);
        }
        Ok(self.tables.get(view, &(inode.ino, name.to_vec().into()))?)
    }

    /// Sets or removes an attribute. The caller stores the inode.
    pub fn store_xattr(
        &mut self,
        inode: &mut Inode,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let old = self.xattr(self.view, inode, name)?;
        let bytes = |value: &[u8]| (name.len() + value.len()) as u32;
        inode.xattr_bytes -= old.as_ref().map_or(0, |old| bytes(&old.value));
        inode.xattr_bytes += value.map_or(0, bytes);
        match (value, old) {
            (Some(value), _) => {
                self.tables.editor(self.view).put(Xattr {
                    ino: inode.ino,
                    name: name.to_vec().into(),
                    value: value.to_vec().into(),
                })?;
            }
            (None, Some(old)) => self.tables.editor(self.view).delete(&old)?,
            (None, None) => {}
        }
        Ok(())
    }

    pub fn fit_acl_to_mode(&mut self, inode: &mut Inode) -> Result<()> {
        let Some(xattr) = self.xattr(View::LIVE, inode, acl::ACCESS)? else { return Ok(()) };
        let mut list = Acl::parse(&xattr.value)?;
        list.set_mode(inode.mode);
        self.store_xattr(inode, acl::ACCESS, Some(&list.to_bytes()))
    }

    /// Limits a new inode's mode by its folder's default list, or by the umask if there is none.
    pub fn inherit_acl(&mut self, folder: &Inode, inode: &mut Inode, umask: u32) -> Result<()> {
        let Some(default) = self.xattr(View::LIVE, folder, acl::DEFAULT)? else {
            inode.mode &= !(umask & 0o777);
            return Ok(());
        };
        let mut list = Acl::parse(&default.value)?;
        inode.mode &= !0o777 | list.mode();
        list.set_mode(inode.mode);
        if !list.is_plain() {
            self.store_xattr(inode, acl::ACCESS, Some(&list.to_bytes()))?;
        }
        if inode.is_folder() {
            self.store_xattr(inode, acl::DEFAULT, Some(&default.value))?;
        }
        Ok(())
    }

    /// Like [`Self::store_xattr`], for a name and a value that nobody has checked.
    pub fn import_xattr(
        &mut self,
        inode: &mut Inode,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        check_name(name)?;
        if let Some(value) = value {
            is_acl(name).then(|| Acl::parse(value)).transpose()?;
            let old = self.xattr(self.view, inode, name)?;
            let has_room = self.require_xattr_room(inode, name, value, old.as_ref()).is_ok();
            if name.contains(&0) || value.len() > MAX_VALUE_BYTES || !has_room {
                return Err(Error::Invalid);
            }
        }
        self.store_xattr(inode, name, value)
    }

    fn require_xattr_room(
        &self,
        inode: &Inode,
        name: &[u8],
        value: &[u8],
        old: Option<&Xattr>,
    ) -> Result<()> {
        let kept = inode.xattr_bytes as usize - old.map_or(0, |old| name.len() + old.value.len());
        let total = kept + name.len() + value.len();
        // A name is at least five bytes long, and takes one more in the list.
        let list_bytes = if old.is_none() && total > MAX_LIST_BYTES * 5 / 6 {
            self.tables.xattrs(self.view, inode.ino)?.iter().map(|it| it.name.len() + 1).sum()
        } else {
            0
        };
        let fits = total <= MAX_XATTR_BYTES && list_bytes + name.len() < MAX_LIST_BYTES;
        if fits { Ok(()) } else { Err(Error::NoSpace) }
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        Some([]) => Err(Error::Invalid),
        None if !is_acl(name) => Err(Error::Unsupported),
        _ => Ok(()),
    }
}

impl Fs {
    pub fn xattr(&self, node: Node, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let xattr = self.txs.step(|tx| tx.xattr(node.view(), &tx.inode(node)?, name))?;
        xattr.map(|xattr| xattr.value.into_vec()).ok_or(Error::NoAttribute)
    }

    pub fn xattr_names(&self, node: Node) -> Result<Vec<Vec<u8>>> {
        let xattrs = self.txs.step(|tx| match tx.inode(node)? {
            Inode { xattr_bytes: 0, .. } => Ok(Vec::new()),
            inode => Ok(tx.tables.xattrs(node.view(), inode.ino)?),
        })?;
        Ok(xattrs.into_iter().map(|xattr| xattr.name.into_vec()).collect())
    }

    /// An access list sets the mode too; with `drop_set_gid` that loses its set-group-id bit.
    pub fn set_xattr(
        &self,
        node: Node,
        name: &[u8],
        value: &[u8],
        how: XattrMode,
        drop_set_gid: bool,
    ) -> Result<()> {
        check_name(name)?;
        let list = is_acl(name).then(|| Acl::parse(value)).transpose()?;
        self.prepare_change()?;
        self.require_room(1)?;
        self.txs.step(|tx| {
            let mut inode = tx.live_inode(node)?;
            require_mutable(&inode)?;
            let old = tx.xattr(View::LIVE, &inode, name)?;
            match (how, &old) {
                (XattrMode::Create, Some(_)) => return Err(Error::Exists),
                (XattrMode::Replace, None) => return Err(Error::NoAttribute),
                _ => tx.require_xattr_room(&inode, name, value, old.as_ref())?,
            }
            let access = list.as_ref().filter(|_| name == acl::ACCESS);
            if let Some(list) = access {
                let dropped = if drop_set_gid { libc::S_ISGID } else { 0 };
                inode.mode = inode.mode & !(0o777 | dropped) | list.mode();
            }
            let is_in_the_mode = access.is_some_and(Acl::is_plain);
            tx.store_xattr(&mut inode, name, (!is_in_the_mode).then_some(value))?;
            tx.put(Inode { ctime: tx.now, ..inode })
        })
    }

    pub fn remove_xattr(&self, node: Node, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.change(|tx| {
            let mut inode = tx.live_inode(node)?;
            require_mutable(&inode)?;
            if tx.xattr(View::LIVE, &inode, name)?.is_none() {
                // Every file has a list, if only the one that its mode implies.
                return if is_acl(name) { Ok(()) } else { Err(Error::NoAttribute) };
            }
            tx.store_xattr(&mut inode, name, None)?;
            tx.put(Inode { ctime: tx.now, ..inode })
        })
    }
}
