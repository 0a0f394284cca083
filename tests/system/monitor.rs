//! A pool as a terminal, a browser and Prometheus see it.

use std::fs;

use crate::harness::watching::HOSTILE;
use crate::harness::*;

/// One of its disks and a file that is lost have hostile names.
fn hostile_pool() -> Pool {
    let mut pool = Pool::with(3, "--metrics 127.0.0.1:0");
    pool.write_and_damage(HOSTILE, &[1, 2, 3]);
    succeed(pool.command("disk add mnt --spare").arg(HOSTILE));
    wait_until("the metrics have the spare", || pool.get("/metrics").1.contains("<img"));
    pool
}

#[test]
fn status_has_colour_on_a_terminal_only() {
    let pool = Pool::new(3);
    let on_terminal = |variables: &str| {
        let status = format!("{variables} '{}' status mnt", env!("CARGO_BIN_EXE_flexfs"));
        succeed(pool.program("script").args(["-qec", &status, "/dev/null"]))
    };
    assert!(on_terminal("TERM=xterm NO_COLOR=").contains("\x1b[32mhealthy"));
    let others = ["TERM=xterm NO_COLOR=1", "TERM=dumb"].map(on_terminal);
    for plain in others.into_iter().chain([pool.run("status mnt")]) {
        assert!(plain.contains("healthy") && !plain.contains('\x1b'), "{plain}");
    }
}

#[test]
fn a_browser_shows_the_disks_and_takes_their_names_for_text() {
    let pool = hostile_pool();
    let mut browser = pool.program("timeout");
    browser.args(["120", "chromium", "--headless", "--disable-gpu", "--no-first-run"]);
    browser.args(["--disable-background-networking", "--disable-component-update"]);
    browser.args(["--disable-sync", "--no-proxy-server", "--user-data-dir=browser", "--dump-dom"]);
    browser.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    browser.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    let document = succeed(browser.arg(format!("http://{}/", pool.address())));
    assert!(document.contains("<h1>failed: some data cannot be read</h1>"), "{document}");
    assert_eq!(document.matches("<tr>").count(), 5, "{document}");
    // The file, the spare, and the warning that the spare shares a drive.
    assert_eq!(document.matches("&lt;img src=x&gt;").count(), 3, "{document}");
    assert!(!document.contains("<img"), "{document}");
}

#[test]
fn promtool_finds_no_fault_in_the_metrics() {
    let pool = hostile_pool();
    fs::write(pool.home.join("metrics"), pool.get("/metrics").1).unwrap();
    assert_eq!(pool.shell("promtool check metrics <metrics"), "");
}

#[test]
fn low_space_is_told() {
    let mut pool = Pool::on_tmpfs(&[24; 3], "");
    pool.unmount();
    pool.mount_with_events("");
    let fits = (0..100).take_while(|it| pool.try_write(&format!("{it}"), MIB).is_ok()).count();
    assert!(fits < 100);
    assert!(pool.wait_for_event("space-low").contains(" is free"));
}
