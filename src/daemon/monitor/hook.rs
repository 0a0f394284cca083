//! Runs the `on_event` program: for one event at a time, with no shell, and for a limited time.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam::channel::{Sender, bounded};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::daemon::{DETACHED, Report};
use crate::disk::MAX_DISKS;
use crate::fs::Event;
use crate::text::{name_of, printable};

const END_WITHIN: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// There is room for all disks to fail at once.
const MAX_WAITING: usize = 2 * MAX_DISKS;

pub struct Hook {
    pub program: PathBuf,
    queue: Sender<Command>,
    /// It could not be run when it was last looked at or tried.
    is_broken: Arc<AtomicBool>,
}

impl Hook {
    pub fn check(program: &Path) -> Result<()> {
        ensure!(
            program.is_file() && rustix::fs::access(program, rustix::fs::Access::EXEC_OK).is_ok(),
            "{program:?} is not a program that this user can run\n  \
             Give `on_event` the path of an executable file. Arguments belong in a script."
        );
        Ok(())
    }

    pub fn start(program: &Path) -> Result<Self> {
        let (queue, waiting) = bounded::<Command>(MAX_WAITING);
        let is_broken = Arc::new(AtomicBool::new(Self::check(program).is_err()));
        let found = is_broken.clone();
        std::thread::Builder::new().name("on-event".into()).spawn(move || {
            for mut command in waiting {
                found.store(Self::check(command.get_program().as_ref()).is_err(), Relaxed);
                if let Err(error) = run(&mut command, END_WITHIN) {
                    log::warn!("the event program {:?} failed: {error}", command.get_program());
                }
            }
        })?;
        Ok(Self { program: program.into(), queue, is_broken })
    }

    pub fn trouble(&self) -> Option<String> {
        let is_broken = self.is_broken.load(Relaxed) && Self::check(&self.program).is_err();
        self.is_broken.store(is_broken, Relaxed);
        is_broken.then(|| format!("no event is told, since {:?} cannot be run", self.program))
    }

    /// Never waits.
    pub fn tell(&self, event: Event, report: &Report) {
        let (status, mut command) = (&report.status, Command::new(&self.program));
        let name = name_of(event.kind);
        let message =
            format!("{}: {}; the pool is {}", report.mount, event.message, report.verdict());
        command.env_remove(DETACHED).env_remove("NOTIFY_SOCKET").envs([
            ("FLEXFS_EVENT", name.clone()),
            ("FLEXFS_MESSAGE", printable(&message)),
            ("FLEXFS_MOUNT", report.mount.clone()),
            ("FLEXFS_POOL", status.pool.to_string()),
            ("FLEXFS_STATE", name_of(status.state)),
            ("FLEXFS_CAN_LOSE", status.can_lose.to_string()),
            ("FLEXFS_FREE_BYTES", status.space.free_bytes.to_string()),
            ("FLEXFS_DAMAGED_FILES", status.damaged_files.len().to_string()),
            ("FLEXFS_DISK", event.disk.unwrap_or_default()),
        ]);
        if self.queue.try_send(command).is_err() {
            log::warn!("the event program is too far behind to be told of {name}");
        }
    }
}

fn run(command: &mut Command, within: Duration) -> io::Result<()> {
    let mut child = command.stdin(Stdio::null()).current_dir("/").process_group(0).spawn()?;
    let began = Instant::now();
    while began.elapsed() < within {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None => std::thread::sleep(LOOK_EVERY),
        }
    }
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    // One that is stuck on a hung disk outlives the signal, and must not hold up the next.
    std::thread::Builder::new().spawn(move || child.wait())?;
    Err(io::Error::new(io::ErrorKind::TimedOut, "it took too long, and was killed"))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_program_that_hangs_is_killed_with_its_children() {
        let (mut output, writer) = io::pipe().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", "(sleep 100; echo survived) & wait"]).stdout(writer);
        let error = run(&mut command, LOOK_EVERY * 5).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        drop(command);
        assert_eq!(output.read_to_end(&mut Vec::new()).unwrap(), 0);
    }
}
