//! Gets a secret from a file, a program, systemd or a person, and unlocks a pool with it.

use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use uuid::Uuid;

use super::{forbid_core_dumps, prompt};
use crate::crypto::{KeyKind, Secret};
use crate::disk::Disks;
use crate::meta::{Discovery, Locked, Refusal};
use crate::text::{program_words, quoted};

const CREDENTIAL: &str = "flexfs.key";
const TRIES: usize = 3;
/// A shorter secret gets a warning.
const WEAK_BELOW_BYTES: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySource {
    /// `-` is standard input.
    File(PathBuf),
    Command(OsString),
    /// A file that systemd has laid out for this unit.
    Credential(PathBuf),
}

impl KeySource {
    pub fn credential() -> Option<Self> {
        let file = Path::new(&std::env::var_os("CREDENTIALS_DIRECTORY")?).join(CREDENTIAL);
        file.exists().then_some(Self::Credential(file))
    }

    fn read(&self, pool: Uuid) -> Result<Secret> {
        match self {
            Self::File(path) if path == Path::new("-") => {
                ensure!(!prompt::has_terminal(), "to type a passphrase, leave out `--key-file -`");
                Secret::read(prompt::unbuffered_input()?)
                    .context("cannot take the key from standard input")
            }
            Self::File(path) | Self::Credential(path) => {
                let read = || {
                    let file = File::open(path)?;
                    let about = file.metadata()?;
                    if matches!(self, Self::File(_)) && about.is_file() && about.mode() & 0o044 != 0
                    {
                        let path = quoted(path);
                        log::warn!("others can read the key file {path}; run: chmod 600 {path}");
                    }
                    Secret::read(file)
                };
                read().with_context(|| format!("cannot take the key from {path:?}"))
            }
            Self::Command(line) => {
                let words = program_words(line);
                let (program, arguments) =
                    words.split_first().context("the key command is empty")?;
                let mut command = Command::new(program);
                command.args(arguments).env("FLEXFS_POOL", pool.to_string());
                output_of(command).with_context(|| format!("cannot take the key from {program:?}"))
            }
        }
    }

    pub fn lies_in(&self, folder: &Path) -> bool {
        matches!(self, Self::File(path) if path.canonicalize().is_ok_and(|it| it.starts_with(folder)))
    }

    /// A key that lies beside the data does not do its job.
    pub fn warn_if_within<'a>(&self, mut disks: impl Iterator<Item = &'a Path>) {
        if let Some(folder) = disks.find(|it| self.lies_in(it)) {
            log::warn!("the key file lies in {folder:?}, and is stolen or lost with the pool");
        }
    }
}

/// It does not show a program's arguments, which some will put a secret in.
impl fmt::Display for KeySource {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(path) | Self::Credential(path) => write!(out, "{path:?}"),
            Self::Command(line) => {
                write!(out, "the program {:?}", program_words(line).first().unwrap_or(line))
            }
        }
    }
}

/// It ends with the program, even if that has started an agent which keeps the pipe open.
struct Output<'a> {
    pipe: ChildStdout,
    child: &'a mut Child,
}

impl Read for Output<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        const LOOK_EVERY: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        loop {
            let has_ended = self.child.try_wait()?.is_some();
            if poll(&mut [PollFd::new(&self.pipe, PollFlags::IN)], Some(&LOOK_EVERY))? > 0 {
                return self.pipe.read(into);
            } else if has_ended {
                return Ok(0);
            }
        }
    }
}

/// What a program prints, unless it fails. It may talk to the user on the terminal.
pub(super) fn output_of(mut command: Command) -> Result<Secret> {
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let pipe = child.stdout.take().expect("it is piped");
    let secret = Secret::read(Output { pipe, child: &mut child });
    let status = child.wait()?;
    // One that prints without end dies of the closed pipe.
    if let Err(error) = &secret
        && error.kind() == ErrorKind::FileTooLarge
    {
        bail!("{error}");
    }
    ensure!(status.success(), "it has failed ({status})");
    Ok(secret?)
}

/// One that a pool has already.
pub fn secret_of(pool: Uuid, source: Option<&KeySource>) -> Result<Secret> {
    forbid_core_dumps()?;
    match source {
        Some(source) => source.read(pool),
        None if prompt::has_terminal() => loop {
            if let Some(secret) = prompt::on_terminal("Passphrase or recovery key")? {
                return Ok(secret);
            }
        },
        None => bail!(
            "there is no terminal to ask for a passphrase on\n  \
             Give the key with --key-file FILE or --key-command PROGRAM."
        ),
    }
}

/// One that a pool is to get. `flag` is how a file would be named.
pub fn new_secret(pool: Uuid, source: Option<&KeySource>, flag: &str) -> Result<(Secret, KeyKind)> {
    forbid_core_dumps()?;
    let (secret, kind) = match source {
        Some(source @ KeySource::Command(_)) => {
            let secret = source.read(pool)?;
            ensure!(
                source.read(pool)? == secret,
                "the key command prints another key each time, which could unlock nothing\n  \
                 Have it print one that is kept somewhere."
            );
            (secret, KeyKind::Command)
        }
        Some(source) => (source.read(pool)?, KeyKind::File),
        None if prompt::has_terminal() => (ask_twice()?, KeyKind::Passphrase),
        None => bail!(
            "there is no terminal to ask for a new passphrase on\n  \
             Give the key with {flag} FILE. To make one: (umask 77; head -c 32 /dev/urandom >FILE)"
        ),
    };
    if secret.expose().len() < WEAK_BELOW_BYTES {
        log::warn!("this key is short, and whoever has one disk can go on guessing it");
    }
    Ok((secret, kind))
}

fn ask_twice() -> Result<Secret> {
    for _ in 0..TRIES {
        match prompt::on_terminal("New passphrase")? {
            None => eprintln!("It cannot be empty."),
            Some(one) if one.expose().iter().any(u8::is_ascii_control) => {
                eprintln!("It has a control character, as from an arrow key or Tab.");
            }
            Some(one) if prompt::on_terminal("The same again")?.as_ref() == Some(&one) => {
                return Ok(one);
            }
            Some(_) => eprintln!("The two differ."),
        }
    }
    bail!("no passphrase was given, and nothing was changed")
}

/// A person may try again. `name` tells them which pool is meant.
pub fn unlock(
    locked: Locked,
    disks: &Arc<Disks>,
    source: Option<&KeySource>,
    name: &Path,
) -> Result<Discovery> {
    let is_unattended = source.is_none() && !prompt::has_terminal();
    if is_unattended && !prompt::is_under_systemd() {
        bail!(Refusal::Locked(locked));
    }
    forbid_core_dumps()?;
    let mut tries = if source.is_some() { 1 } else { TRIES };
    loop {
        let secret = match is_unattended {
            true => {
                let question = format!("Passphrase of the flexfs pool {}:", quoted(name));
                prompt::through_systemd(locked.pool(), &question)?
            }
            false => secret_of(locked.pool(), source)?,
        };
        tries -= 1;
        match locked.unlock(disks, &secret) {
            Err(Refusal::WrongKey | Refusal::RemovedKey) if tries > 0 => {
                eprintln!("That is none of this pool's keys.");
            }
            Err(wrong @ (Refusal::WrongKey | Refusal::RemovedKey)) => {
                bail!(
                    "{wrong}{}",
                    source.map(|it| format!("\n  This one came from {it}.")).unwrap_or_default()
                )
            }
            outcome => return Ok(outcome?),
        }
    }
}
