//! Disks that are really small, counted or hung. All need root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::Signal;

use super::{signal, succeed, wait_until};

fn unmount(point: &Path) {
    let _ = rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH);
}

pub struct Tmpfs(PathBuf);

impl Tmpfs {
    pub fn at(point: &Path, mebibytes: usize) -> Self {
        fs::create_dir_all(point).unwrap();
        succeed(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", &format!("size={mebibytes}m"), "tmpfs"])
                .arg(point),
        );
        Self(point.into())
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        unmount(&self.0);
    }
}

/// ext4 on a loop device, whose image lies beside the mount point.
pub struct Loop {
    point: PathBuf,
    /// The kernel's counters of the device.
    pub stat: PathBuf,
}

impl Loop {
    pub fn at(point: &Path, mebibytes: usize) -> Self {
        let image = point.with_extension("img");
        fs::create_dir_all(point).unwrap();
        fs::File::create(&image).unwrap().set_len((mebibytes as u64) << 20).unwrap();
        let features = "lazy_itable_init=0,lazy_journal_init=0";
        succeed(
            Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096", "-E", features]).arg(&image),
        );
        succeed(Command::new("mount").args(["-o", "loop"]).args([&image, point]));
        let device = succeed(Command::new("findmnt").args(["-no", "MAJ:MIN"]).arg(point));
        Self { point: point.into(), stat: format!("/sys/dev/block/{}/stat", device.trim()).into() }
    }

    pub fn read_bytes(stat: &Path) -> u64 {
        fs::read_to_string(stat).unwrap().split_whitespace().nth(2).unwrap().parse::<u64>().unwrap()
            * 512
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        unmount(&self.point);
    }
}

/// A folder that is served by a process of its own, which can be stopped.
pub struct Bindfs {
    point: PathBuf,
    server: Child,
}

impl Bindfs {
    /// The files lie in a folder beside the mount point.
    pub fn at(point: &Path, options: &[&str]) -> Self {
        let under = point.with_extension("under");
        [point, &under].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        let server = Command::new("bindfs")
            .arg("-f")
            .args(options)
            .args([&under, point])
            .spawn()
            .expect("bindfs is installed");
        let line = format!(" {} ", point.display());
        wait_until("bindfs has mounted", || {
            fs::read_to_string("/proc/self/mountinfo").unwrap().contains(&line)
        });
        Self { point: point.into(), server }
    }

    pub fn pid(&self) -> i32 {
        self.server.id() as i32
    }
}

impl Drop for Bindfs {
    fn drop(&mut self) {
        signal(self.pid(), Signal::KILL);
        let _ = self.server.wait();
        unmount(&self.point);
    }
}
