//! Where a bucket's credentials come from. They are in memory alone, and nothing prints them.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::BucketUrl;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// A file is read again after this, since credentials expire.
const KEPT_FOR: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub(super) key_id: String,
    pub(super) secret: String,
    pub(super) token: Option<String>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty())
}

impl Credentials {
    /// Those in this process's variables.
    pub fn from_environment() -> Option<Self> {
        Self::from_values(variable)
    }

    fn from_values(value: impl Fn(&str) -> Option<String>) -> Option<Self> {
        Some(Self {
            key_id: value("AWS_ACCESS_KEY_ID")?,
            secret: value("AWS_SECRET_ACCESS_KEY")?,
            token: value("AWS_SESSION_TOKEN"),
        })
    }

    /// Lines before any section count as the profile `default`, so a list of variables will do too.
    fn parse(text: &str, profile: &str) -> Option<Self> {
        let (mut section, mut pairs) = ("default", Vec::new());
        for line in text.trim_start_matches('\u{FEFF}').lines().map(str::trim) {
            if let Some(name) = line.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
                section = name.trim().trim_start_matches("profile ");
            } else if section == profile {
                pairs.extend(line.trim_start_matches("export ").split_once('='));
            }
        }
        Self::from_values(|name| {
            let (_, value) = pairs.iter().rfind(|it| it.0.trim().eq_ignore_ascii_case(name))?;
            Some(value.trim().trim_matches(['"', '\'']).to_owned()).filter(|it| !it.is_empty())
        })
    }

    fn read(file: &Path, profile: &str) -> io::Result<Self> {
        let mut text = String::new();
        // A FIFO must not hang the request.
        let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(file);
        opened.and_then(|it| it.take(MAX_FILE_BYTES).read_to_string(&mut text)).map_err(
            |error| io::Error::other(format!("cannot read the credentials in {file:?}: {error}")),
        )?;
        Self::parse(&text, profile).ok_or_else(|| {
            io::Error::other(format!(
                "{file:?} lacks aws_access_key_id or aws_secret_access_key for the profile {profile:?}"
            ))
        })
    }

    /// They go into the headers of requests.
    fn checked(self) -> io::Result<Self> {
        let mut bytes = self.key_id.bytes().chain(self.token.iter().flat_map(|it| it.bytes()));
        match bytes.all(|it| it.is_ascii_graphic()) {
            true => Ok(self),
            false => Err(io::Error::other("the key id or the token has spaces or odd characters")),
        }
    }
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("(credentials)")
    }
}

#[derive(Debug)]
pub(super) struct CredentialSource {
    /// With the profile.
    file: Option<(PathBuf, String)>,
    fixed: Mutex<Option<Credentials>>,
    last_read: Mutex<Option<(Credentials, Instant)>>,
}

impl CredentialSource {
    pub fn of(url: &BucketUrl) -> Self {
        let (file, profile, fixed) = match url.credentials_file() {
            Some(file) => (Some(file.into()), url.profile.clone(), None),
            None => (
                variable("AWS_SHARED_CREDENTIALS_FILE").and_then(|it| std::path::absolute(it).ok()),
                variable("AWS_PROFILE"),
                Credentials::from_environment(),
            ),
        };
        let file = file.map(|file| (file, profile.unwrap_or_else(|| "default".into())));
        Self { file, fixed: fixed.into(), last_read: Mutex::default() }
    }

    pub fn replace(&self, credentials: Credentials) {
        *self.fixed.lock() = Some(credentials);
    }

    pub fn get(&self) -> io::Result<Credentials> {
        if let Some(fixed) = self.fixed.lock().clone() {
            return fixed.checked();
        }
        let (file, profile) = self.file.as_ref().ok_or_else(|| {
            io::Error::other(
                "there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
                 or name a file with credentials= in the URL",
            )
        })?;
        let mut last = self.last_read.lock();
        if let Some((known, _)) = last.as_ref().filter(|it| it.1.elapsed() < KEPT_FOR) {
            return Ok(known.clone());
        }
        let found = Credentials::read(file, profile)?.checked()?;
        Ok(last.insert((found, Instant::now())).0.clone())
    }
}

#[test]
fn a_file_may_have_profiles_or_be_a_list_of_variables() {
    let text = "export AWS_ACCESS_KEY_ID='a'\r\nAWS_SECRET_ACCESS_KEY=\"b=\"\n\
        [other]\n# aws_session_token = old\naws_access_key_id = c\naws_secret_access_key = d\n\
        [half]\naws_access_key_id = e\n";
    let parse =
        |profile| Credentials::parse(text, profile).map(|it| (it.key_id, it.secret, it.token));
    assert_eq!(parse("default"), Some(("a".into(), "b=".into(), None)));
    assert_eq!(parse("other"), Some(("c".into(), "d".into(), None)));
    assert_eq!(parse("half"), None);
}
