//! The README's commands, as printed.

use std::path::Path;

use crate::harness::*;

#[test]
fn the_readmes_commands_work() {
    let readme = include_str!("../../README.md");
    let blocks = readme.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    // Installing is `.ci/package`'s to try.
    let commands: Vec<&str> =
        blocks.flat_map(str::lines).filter(|it| !it.starts_with("cargo install")).collect();
    assert!(commands.len() >= 6);

    let pool = Pool::unmounted(12);
    let programs = Path::new(env!("CARGO_BIN_EXE_flexfs")).parent().unwrap();
    let script = format!(
        "PATH={programs:?}:$PATH; trap 'timeout 30 flexfs unmount --force flex 2>/dev/null || true' EXIT\n{}",
        // `set -e` would pass over a failure before `&&`.
        commands.join(" &&\n")
    );
    let said = succeed(pool.program("timeout").args(["400", "bash", "-c", &script]));
    for words in ["created a pool", "4 of 12 disks are missing", "healthy, can lose any 4 disks"] {
        assert!(said.contains(words), "{said}");
    }
}
