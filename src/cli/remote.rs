//! A folder of a pool on another machine or on this one, reached by running `flexfs receive` there.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{ChildStdin, Command, Stdio};

use anyhow::{Context, Result, bail};

use super::WrongUsage;
use crate::text::{printable, program_words};

/// So much of what the other side prints is kept.
const MAX_OUTPUT_BYTES: u64 = 16 << 20;
const MAX_COMPLAINT_LINES: usize = 8;
/// Without these, a connection that has gone silent would hold a nightly job for ever.
const SSH: [&str; 5] = ["ssh", "-o", "ServerAliveInterval=30", "-o", "ServerAliveCountMax=10"];

/// A shell's exit status for a program that it lacks.
const NOT_FOUND: i32 = 127;

#[derive(Debug, thiserror::Error)]
#[error("{why}")]
pub struct Failure {
    why: String,
    /// `receive` has ended, and not just the connection to it.
    pub is_refusal: bool,
}

pub struct Remote {
    /// The program that takes a shell's command line to the other machine, and its arguments. Empty
    /// for this machine.
    carrier: Vec<OsString>,
    program: OsString,
    folder: OsString,
}

/// Any bytes as one word of a shell's command line.
fn shell_word(word: &OsStr) -> Vec<u8> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-,=".contains(byte);
    if !word.is_empty() && word.as_bytes().iter().all(is_plain) {
        return word.as_bytes().into();
    }
    // Some shells give a backslash a meaning between single quotes too.
    let escaped = word.as_bytes().iter().flat_map(|&byte| match byte {
        b'\'' | b'\\' => vec![b'\'', b'\\', byte, b'\''],
        _ => vec![byte],
    });
    [b'\''].into_iter().chain(escaped).chain([b'\'']).collect()
}

/// As for scp, a colon before the first slash ends a host. An IPv6 address stands in brackets.
fn split_host(target: &[u8]) -> (Option<Vec<u8>>, &[u8]) {
    let mut is_bracketed = false;
    let end = target.iter().position(|byte| {
        is_bracketed = (is_bracketed || *byte == b'[') && *byte != b']';
        *byte == b'/' || (*byte == b':' && !is_bracketed)
    });
    match end.filter(|at| target[*at] == b':') {
        Some(at) => {
            let host = target[..at].iter().copied().filter(|byte| !b"[]".contains(byte));
            (Some(host.collect()), &target[at + 1..])
        }
        None => (None, target),
    }
}

impl Remote {
    pub fn new(target: &OsStr, via: Option<&OsStr>, program: Option<OsString>) -> Result<Self> {
        let (host, folder) = split_host(target.as_bytes());
        let is_odd = |byte: &u8| !byte.is_ascii_alphanumeric() && !b"@:._-%+".contains(byte);
        if folder.is_empty()
            || host
                .as_ref()
                .is_some_and(|it| it.first().is_none_or(|it| *it == b'-') || it.iter().any(is_odd))
        {
            bail!(WrongUsage(format!(
                "{target:?} is neither a folder nor a host and a folder\n  \
                 Write it as backup:/mnt/pool/nas, or with ./ before a folder that has a colon."
            )));
        }
        let mut carrier: Vec<OsString> = match via {
            Some(via) => program_words(via),
            None => host.iter().flat_map(|_| SSH.map(OsString::from)).collect(),
        };
        if via.is_some() && carrier.is_empty() {
            bail!(WrongUsage("--via names no program".into()));
        }
        carrier.extend(host.map(OsString::from_vec));
        let program = match program {
            Some(program) => program,
            None if carrier.is_empty() => std::env::current_exe()?.into(),
            None => "flexfs".into(),
        };
        Ok(Self { carrier, program, folder: OsStr::from_bytes(folder).into() })
    }

    fn command(&self, options: &[&str]) -> Command {
        let options = ["receive"].iter().chain(options).chain(&["--"]).map(OsStr::new);
        let words = [&*self.program].into_iter().chain(options).chain([&*self.folder]);
        let words: Vec<OsString> = match self.carrier.is_empty() {
            true => words.map(OsString::from).collect(),
            false => {
                let line = OsString::from_vec(Vec::from_iter(words.map(shell_word)).join(&b' '));
                self.carrier.iter().cloned().chain([line]).collect()
            }
        };
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command
    }

    /// Runs `receive` there, and has `feed` write its input. Returns what `feed` does, and the last
    /// line of the output or why it has failed.
    pub fn receive<T>(
        &self,
        options: &[&str],
        feed: impl FnOnce(ChildStdin) -> T,
    ) -> Result<(T, Result<String, Failure>)> {
        let mut command = self.command(options);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let program = command.get_program().to_owned();
        let mut child = command.spawn().with_context(|| format!("cannot run {program:?}"))?;
        let (Some(input), Some(out), Some(err)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            unreachable!("they are piped")
        };
        let readers = [std::thread::spawn(|| text_of(out)), std::thread::spawn(|| text_of(err))];
        let (fed, status) = (feed(input), child.wait()?);
        let [out, err] = readers.map(|reader| reader.join().unwrap_or_default());
        if status.success() {
            // A login script may have printed something before.
            return Ok((fed, Ok(out.lines().last().unwrap_or_default().into())));
        }
        let lines =
            Vec::from_iter(err.lines().map(|it| printable(it.trim_start_matches("error: "))));
        let mut why = match &lines[lines.len().saturating_sub(MAX_COMPLAINT_LINES)..] {
            [] => format!("{program:?} has failed: {status}"),
            last => last.join("\n"),
        };
        if status.code() == Some(NOT_FOUND) {
            why += "\n  Install flexfs there, or name it with --remote-flexfs.";
        } else if !self.carrier.is_empty() && why.contains("flexfs ") {
            why += "\n  These commands are for the other machine.";
        }
        let is_refusal = status.code() == Some(1);
        Ok((fed, Err(Failure { why, is_refusal })))
    }
}

fn text_of(output: impl Read) -> String {
    let mut bytes = Vec::new();
    let _ = output.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes);
    String::from_utf8_lossy(&bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_gives_back_any_word_as_it_was() {
        let rng = &mut fastrand::Rng::with_seed(0);
        let word =
            |_| (0..rng.usize(..9)).map(|_| b"'\"\\$`;*~ \n#!=a(\xFF"[rng.usize(..16)]).collect();
        let words: Vec<Vec<u8>> = (0..500).map(word).collect();
        let line = words.iter().map(|word| shell_word(OsStr::from_bytes(word)));
        let line = Vec::from_iter([br"printf '%s\0'".into()].into_iter().chain(line)).join(&b' ');
        let printed = Command::new("sh").arg("-c").arg(OsStr::from_bytes(&line)).output().unwrap();
        assert_eq!(printed.stdout, [words.join(&0), vec![0]].concat());
    }

    #[test]
    fn a_host_is_told_from_a_folder_and_cannot_be_an_option() {
        let carrier = |target: &str| Remote::new(target.as_ref(), None, None).map(|it| it.carrier);
        assert_eq!(carrier("me@nas:/a:b").unwrap().last().unwrap(), "me@nas");
        assert_eq!(carrier("me@[::1]:a").unwrap().last().unwrap(), "me@::1");
        assert!(carrier("./a:b").unwrap().is_empty());
        assert!(
            ["-oProxyCommand=x:a", ":a", "nas:", "a b:c", ""].iter().all(|it| carrier(it).is_err())
        );
    }
}
