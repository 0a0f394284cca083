//! What systemd and `mount` do at boot, with the test in their place.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

fn service(pool: &Pool) -> Command {
    let unit = include_str!("../../packaging/flexfs@.service");
    let words = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/flexfs "));
    fs::write(pool.home.join("tank.toml"), "mount = 'mnt'\ndisks = 'd1..4'\ncreate = true")
        .unwrap();
    pool.command(&words.unwrap().replace("/etc/flexfs/%i", "tank"))
}

fn called(pool: &Pool, name: &str, words: &str) -> Command {
    let mut command = pool.command(words);
    command.arg0(name);
    command
}

fn helper(pool: &Pool, words: &str) -> Command {
    called(pool, "/sbin/mount.fuse.flexfs", words)
}

#[test]
fn the_service_says_when_it_is_ready_and_stops_with_everything_durable() {
    let mut pool = Pool::new(4);
    pool.unmount();
    let systemd = UnixDatagram::bind(pool.home.join("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let notice = || {
        let mut bytes = [0; 64];
        let len = systemd.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..len]).trim().to_owned()
    };
    let mut daemon = service(&pool).env("NOTIFY_SOCKET", pool.home.join("notify")).spawn().unwrap();
    assert_eq!(notice(), "READY=1");
    assert!(pool.is_mounted());
    pool.write("file", MIB);
    signal(daemon.id() as i32, Signal::TERM);
    assert_eq!(notice(), "STOPPING=1");
    assert!(daemon.wait().unwrap().success());
    assert!(!pool.is_mounted());
    pool.mount();
    pool.assert_intact();
}

#[test]
fn neither_the_service_nor_fstab_creates_a_pool() {
    let pool = Pool::unmounted(4);
    for mut command in [service(&pool), helper(&pool, "d1..4 mnt"), helper(&pool, "tank.toml mnt")]
    {
        let output = command.output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains("there is no pool"));
        assert!(!pool.disk(1).exists());
    }
}

#[test]
fn the_mount_helper_takes_fstabs_options_and_may_be_run_twice() {
    let mut pool = Pool::new(4);
    pool.write("file", KIB);
    pool.unmount();
    let line = "d1..4 mnt -n -o ro,nofail,x-systemd.after=a.mount,metrics=127.0.0.1:0,cache=64M";
    succeed(&mut helper(&pool, &format!("{line} -f")));
    assert!(!pool.is_mounted());
    succeed(&mut helper(&pool, line));
    succeed(&mut helper(&pool, line));
    pool.assert_intact();
    assert_eq!(errno(pool.try_write("other", 1)), Some(libc::EROFS));
    assert_eq!(pool.get("/").0, 200);
    for refused in ["e1..4 mnt", "d1..4 mnt -o remount,rw"] {
        assert!(!helper(&pool, refused).output().unwrap().status.success(), "{refused}");
    }
}

#[test]
fn fstab_can_name_a_key_and_demand_encryption() {
    for (pool, is_encrypted) in [(Pool::encrypted(2, ""), true), (Pool::new(2), false)] {
        pool.unmount();
        let key = if is_encrypted { ",key_file=key" } else { "" };
        let mounted = helper(&pool, &format!("d1,d2 mnt -o nofail,encrypt{key}")).output().unwrap();
        assert_eq!([mounted.status.success(), pool.is_mounted()], [is_encrypted; 2]);
    }
}

#[test]
fn a_service_is_ordered_after_the_mounts_of_its_disks() {
    let pool = Pool::unmounted(0);
    let config = "mount = '/srv/tank'\ndisks = ['/mnt/a-1..2', '/.x y']";
    fs::write(pool.home.join("tank.toml"), config).unwrap();
    fs::write(pool.home.join("broken.toml"), "disks").unwrap();
    succeed(&mut called(&pool, "flexfs-generator", "--configs . units early late"));
    let drop_in = fs::read_to_string(pool.home.join("units/flexfs@tank.service.d/disks.conf"));
    let units = [r"mnt-a\x2d1", "mnt", r"mnt-a\x2d2", r"\x2ex\x20y", "srv"];
    let lines = units.map(|unit| format!("After={unit}.mount\n"));
    assert_eq!(drop_in.unwrap(), format!("[Unit]\n{}", lines.concat()));
}
