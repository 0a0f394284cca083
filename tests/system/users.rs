//! Ordinary users, their permissions, and file handles.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::harness::*;

const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

#[test]
fn an_ordinary_user_mounts_through_fusermount_and_only_root_shares_the_control() {
    let pool = Pool::unmounted(4);
    fs::copy(env!("CARGO_BIN_EXE_flexfs"), pool.home.join("flexfs")).unwrap();
    let script = format!(
        "chown 65534 . && chmod 755 .
         # A private device with the mode that distributions give it.
         mkdir dev && mount -t tmpfs tmpfs dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
         trap 'timeout 20 ./flexfs unmount --force mnt 2>/dev/null || true' EXIT
         user() {{ timeout 60 {AS_NOBODY} \"$@\"; }}
         user ./flexfs mount mnt --disks d1..d4
         user cp -r /usr/include/linux mnt/
         ./flexfs sync mnt
         setpriv --reuid=1 ./flexfs unmount mnt && exit 1
         user ./flexfs unmount mnt
         XDG_STATE_HOME=$PWD/roots ./flexfs mount mnt --disks d1..d4 && echo text >mnt/roots
         ./flexfs unmount mnt
         user rm -r d2
         user ./flexfs mount mnt --disks d1..d4
         user diff -r /usr/include/linux mnt/linux
         user ./flexfs repair mnt
         user ./flexfs unmount mnt
         mkdir -m 755 closed
         user ./flexfs mount mnt --disks e1,closed && exit 1
         test ! -e e1"
    );
    let said = succeed(pool.program("unshare").args(["--mount", "bash", "-euc", &script]));
    for words in
        ["only root and the user who mounted", "healthy, can lose any 2", "run this with sudo"]
    {
        assert!(said.contains(words), "{said}");
    }
}

#[test]
fn the_daemon_itself_turns_other_users_away() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixStream};
    let pool = Pool::new(2);
    let name = pool.shell("findmnt -no SOURCE mnt");
    let answer_to = |uid: u32| {
        let address = SocketAddr::from_abstract_name(name.trim()).unwrap();
        let ask = move || {
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(uid)).unwrap();
            let (mut stream, mut answer) =
                (UnixStream::connect_addr(&address).unwrap(), String::new());
            let _ = io::Write::write_all(&mut stream, b"\"Status\"\n")
                .and_then(|()| stream.read_to_string(&mut answer));
            answer
        };
        std::thread::spawn(ask).join().unwrap()
    };
    assert!(answer_to(0).contains("healthy"));
    assert_eq!(answer_to(65534), "");
}

#[test]
fn access_lists_are_enforced_and_inherited_and_writes_drop_set_id_bits() {
    let pool = Pool::with(2, "-o allow_other");
    let said = pool.shell(&format!(
        "chmod 755 . && cd mnt && mkdir shared && setfacl -d -m u:65534:rw shared
         echo secret >private && chmod 600 private && echo open >shared/file
         for name in write truncate allocate; do echo x >$name && chmod 6777 $name; done
         {AS_NOBODY} bash -euc 'cat private || true; echo more >>shared/file
             echo y >>write; truncate -s 0 truncate; fallocate -l 9 allocate' 2>&1
         cat shared/file; stat -c %a write truncate allocate"
    ));
    assert_eq!(said, "cat: private: Permission denied\nopen\nmore\n777\n777\n777\n");
}

/// `struct file_handle`, with room for the longest.
#[repr(C)]
struct FileHandle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl FileHandle {
    fn of(path: &Path) -> Self {
        let (mut handle, mut mount) = (Self { len: 128, kind: 0, bytes: [0; 128] }, 0);
        let path = std::ffi::CString::new(path.as_os_str().as_bytes()).unwrap();
        // SAFETY: the pointers are to live values, and `len` says how much room the handle has.
        let status = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(status, 0);
        handle
    }

    fn open(&self, mount: &Path) -> io::Result<File> {
        let mount = File::open(mount)?;
        // SAFETY: the handle is one that the kernel filled in.
        match unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                mount.as_raw_fd(),
                &raw const *self,
                libc::O_RDONLY,
            )
        } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and nothing else owns it.
            descriptor => Ok(unsafe { File::from_raw_fd(descriptor as i32) }),
        }
    }
}

#[test]
fn a_file_handle_outlives_the_kernels_caches_and_never_opens_another_file() {
    let pool = Pool::new(3);
    pool.shell("mkdir -p mnt/a/b && echo kept >mnt/a/b/kept && echo gone >mnt/gone");
    let [kept, folder, gone] =
        ["a/b/kept", "a/b", "gone"].map(|name| FileHandle::of(&pool.path(name)));
    pool.shell("rm mnt/gone && mv mnt/a mnt/moved");
    // A new mount knows no inode at all.
    pool.remount();
    pool.shell("echo other >mnt/gone");
    let top = pool.path("");
    assert_eq!(io::read_to_string(kept.open(&top).unwrap()).unwrap(), "kept\n");
    rustix::fs::statat(folder.open(&top).unwrap(), "kept", rustix::fs::AtFlags::empty()).unwrap();
    assert_eq!(errno(gone.open(&top)), Some(libc::ESTALE));

    // A crash frees the numbers of files that were never committed.
    pool.run("sync mnt");
    pool.shell("echo lost >mnt/lost");
    let lost = FileHandle::of(&pool.path("lost"));
    pool.end_daemon(rustix::process::Signal::KILL);
    pool.mount();
    pool.shell("rm -f mnt/lost && echo other >mnt/new");
    assert_eq!(errno(lost.open(&top)), Some(libc::ESTALE));
}
