//! `status`, as a person reads it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use unicode_width::UnicodeWidthStr;

use crate::harness::watching::HOSTILE;
use crate::harness::*;

#[test]
fn the_verdict_comes_first_and_the_columns_line_up() {
    let mut pool = Pool::unmounted(0);
    pool.disks = "d1..11,磁盘磁盘".into();
    pool.mount();
    let page = pool.run("status mnt");
    assert!(page.lines().next().unwrap().ends_with("mnt: healthy, can lose any 4 disks"), "{page}");
    let table: Vec<_> = page.lines().skip_while(|line| !line.starts_with("disk")).collect();
    assert_eq!(table.len(), 13, "{page}");
    assert!(table.iter().all(|line| line.width() == table[0].width()), "{page}");
    assert!(page.contains(pool.status()["log"].as_str().unwrap()));
}

#[test]
fn the_command_that_it_advises_heals_the_pool() {
    let mut pool = Pool::with(4, "--repair-after never");
    pool.write("file", MIB);
    pool.unmount();
    pool.destroy(&[3]);
    pool.mount();
    pool.refuses("status mnt --check", 1, &["degraded, can lose any 1 disk", "missing"]);
    pool.run(pool.run("status mnt").trim_end().rsplit_once(": flexfs ").unwrap().1);
    pool.run("status mnt --check");
}

#[test]
fn a_files_name_cannot_steer_the_terminal() {
    let mut pool = Pool::new(3);
    pool.write_and_damage(HOSTILE, &[1, 2, 3]);
    assert_eq!(pool.status()["damaged_files"][0], HOSTILE);
    let page = pool.run("status mnt");
    assert!(page.contains(r"\u{1b}[2J\n&amp;") && !page.contains('\x1b'), "{page}");
}

#[test]
fn watching_shows_rates_and_ends_with_its_reader() {
    let pool = Pool::new(3);
    let mut watch = pool.command("status mnt --watch").stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut rows = lines.filter(|line| line.contains("/d1 ")).take(100);
    assert!(rows.any(|row| {
        fs::write(pool.path("file"), noise(1, MIB)).unwrap();
        pool.run("sync mnt");
        row.contains("iB/s")
    }));
    drop(rows);
    assert!(watch.wait().unwrap().success());
}
