//! `flexfs demo`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;

use crate::harness::*;

fn assert_nothing_is_left(pool: &Pool) {
    assert_eq!(fs::read_dir(&pool.home).unwrap().count(), 0);
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap();
    assert!(!mounts.contains(pool.home.to_str().unwrap()));
}

#[test]
fn the_demo_loses_disks_heals_and_cleans_up() {
    let pool = Pool::unmounted(0);
    let said = succeed(pool.command("demo").env("TMPDIR", &pool.home));
    assert_eq!(said.matches("every byte is right").count(), 2, "{said}");
    let mebibytes = |after: &str| -> f64 {
        said.split(after).nth(1).unwrap().split(" MiB").next().unwrap().parse().unwrap()
    };
    assert!(4.0 * mebibytes("That wrote ") < mebibytes("would have written "), "{said}");
    assert!(said.contains("degraded, cannot lose another disk"), "{said}");
    assert!(said.contains("the repair has ended; the pool is healthy, can lose any 4"), "{said}");
    assert_nothing_is_left(&pool);
}

#[test]
fn an_interrupted_demo_cleans_up_too() {
    let pool = Pool::unmounted(0);
    let mut command = pool.command("demo");
    let mut demo = command.env("TMPDIR", &pool.home).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("$ flexfs mount")));
    signal(demo.id() as i32, Signal::INT);
    assert_eq!(demo.wait().unwrap().code(), Some(1));
    assert_nothing_is_left(&pool);
}
