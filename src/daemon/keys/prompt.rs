//! Asks a person for a passphrase: on the terminal, or at boot through systemd.

use std::fs::File;
use std::io::{self, IsTerminal, Read, stdin};
use std::os::fd::AsFd;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use uuid::Uuid;
use zeroize::Zeroizing;

use super::source::output_of;
use crate::crypto::Secret;

/// A terminal cuts a line off there.
const LINE_BYTES: usize = 4096;

/// A job in a shell's background would be stopped by a question.
pub fn has_terminal() -> bool {
    let in_front = rustix::termios::tcgetpgrp(stdin());
    stdin().is_terminal() && !in_front.is_ok_and(|it| it != rustix::process::getpgrp())
}

/// Standard input, without the buffer that would keep what was read.
pub fn unbuffered_input() -> io::Result<File> {
    Ok(stdin().as_fd().try_clone_to_owned()?.into())
}

/// None if nothing was typed.
pub fn on_terminal(question: &str) -> Result<Option<Secret>> {
    let mut input = unbuffered_input()?;
    let usual = tcgetattr(&input)?;
    let mut hidden = usual.clone();
    // Ctrl-C ends the line and not the process, so that the terminal gets its echo back.
    hidden.local_modes.remove(LocalModes::ECHO | LocalModes::ISIG);
    hidden.local_modes.insert(LocalModes::ICANON);
    hidden.special_codes[SpecialCodeIndex::VEOL] = usual.special_codes[SpecialCodeIndex::VINTR];
    tcsetattr(&input, OptionalActions::Now, &hidden)?;
    eprint!("{question}: ");
    let mut line = Zeroizing::new(vec![0; LINE_BYTES]);
    let read = input.read(&mut line);
    tcsetattr(&input, OptionalActions::Now, &usual)?;
    eprintln!();
    let line = &line[..read.context("cannot read the passphrase")?];
    ensure!(line.ends_with(b"\n"), "no passphrase was given, and nothing was changed");
    ensure!(line.len() < LINE_BYTES, "a terminal takes no passphrase that long\n  Use a key file.");
    Ok(Secret::new(line).ok())
}

/// Whether this runs in a unit of the system, which may ask on the console or wherever an agent listens.
pub fn is_under_systemd() -> bool {
    std::env::var_os("INVOCATION_ID").is_some() && rustix::process::geteuid().is_root()
}

pub fn through_systemd(pool: Uuid, question: &str) -> Result<Secret> {
    let mut command = Command::new("systemd-ask-password");
    command.args(["--icon=drive-harddisk", &format!("--id=flexfs:{pool}"), "--", question]);
    output_of(command).map_err(|error| {
        anyhow::anyhow!(
            "the pool is encrypted, and systemd's prompt has given no passphrase: {error:#}\n  \
             Answer it with `systemd-tty-ask-password-agent`, or set key_file or key_command."
        )
    })
}
