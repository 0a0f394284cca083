//! What happens to the state folder under a running mount. None of it is an excuse for anything.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

use super::life::Life;
use super::machine::StateFault;
use super::{Rng, skewed};

const PAGE_BYTES: usize = 4096;

pub fn harm(life: &mut Life) -> Result<()> {
    // A rebuild needs the disks, so these must last until the damage has come to light.
    life.run.machine.lock().set_fuse(None);
    if !life.process.is_running() {
        return Ok(());
    }
    let (meta, path) = (life.daemon.fs.meta.clone(), life.process.working_copy());
    // Pages are at home only after a savepoint, and until then in one of the logs.
    let path = path.with_extension(["db", "db", "db.redo0", "db.redo1"][life.run.rng.usize(..4)]);
    meta.drop_page_cache();
    let earlier = fs::read(&path).unwrap_or_default();
    work(life)?;
    meta.drop_page_cache();
    life.run.tally.working_copy_faults.fetch_add(1, Relaxed);
    life.run.is_copy_harmed = true;
    let deed = match life.run.rng.u32(..8) {
        fault @ 0..3 => {
            let fault = if fault == 0 { StateFault::Fails } else { StateFault::IsFull };
            life.run.machine.lock().state_fault = Some(fault);
            format!("the state folder {fault:?}")
        }
        3 => {
            let files = fs::read_dir(path.parent().context("it is in a folder")?)?;
            files.flatten().for_each(|file| drop(fs::remove_file(file.path())));
            "the state folder is emptied".into()
        }
        _ => match File::options().read(true).write(true).open(&path) {
            Ok(file) => damage(&file, &earlier, &mut life.run.rng)?,
            Err(_) => return Ok(()),
        },
    };
    life.run.note(deed);
    work(life)?;
    life.compare()?;
    life.daemon.finish_background();
    meta.read_all_pages().context("rebuilding the working copy")
}

fn work(life: &mut Life) -> Result<()> {
    for _ in 0..life.run.rng.usize(..10) {
        if life.run.rng.u32(..4) == 0 { life.action() } else { life.call() }?;
    }
    Ok(())
}

/// `earlier` is what the file held a while ago.
fn damage(file: &File, earlier: &[u8], rng: &mut Rng) -> Result<String> {
    let mut now = vec![0; file.metadata()?.len() as usize];
    let len = file.read_at(&mut now, 0)?;
    let pages: Vec<&[u8]> = now[..len].chunks_exact(PAGE_BYTES).collect();
    let mut deeds = Vec::new();
    for _ in 0..pages.len().min(1 + skewed(rng, 8)) {
        let number = rng.usize(..pages.len());
        let mut page = pages[number].to_vec();
        let how = match (rng.u32(..4), earlier.chunks_exact(PAGE_BYTES).nth(number)) {
            (0, Some(stale)) => {
                page = stale.to_vec();
                "stale"
            }
            (1, _) => {
                page = pages[rng.usize(..pages.len())].to_vec();
                "misplaced"
            }
            _ => {
                // Most of a small pool's pages is unused, and zero.
                let used: Vec<usize> = (0..PAGE_BYTES).filter(|&at| page[at] != 0).collect();
                page[rng.choice(used).unwrap_or(0)] ^= 1 << rng.u8(..8);
                "flipped"
            }
        };
        file.write_all_at(&page, (number * PAGE_BYTES) as u64)?;
        deeds.push(format!("page {number} is {how}"));
    }
    Ok(format!("in the working copy, {}", deeds.join(", ")))
}
