//! The URL that names a bucket, and is its path in the roster. Pure.
//!
//! No message repeats a part of one that could be a secret.

use std::fmt;
use std::path::{Path, PathBuf};

use itertools::Itertools;
use url::Url;

use crate::format::BUCKET_SCHEME;

const KEYS: [&str; 4] = ["endpoint", "region", "credentials", "profile"];
/// S3 allows 1,024 bytes for a whole key.
const MAX_PREFIX_BYTES: usize = 512;
const MAX_URL_BYTES: usize = 2048;
const NO_SECRETS: &str =
    "Keep credentials in the AWS_* variables, or in a file named by credentials=.";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BucketUrl {
    pub bucket: String,
    /// With no slash at either end.
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// A file, or `instance`.
    credentials: Option<String>,
    pub profile: Option<String>,
}

impl BucketUrl {
    pub fn parse(path: &Path) -> Result<Self, String> {
        let text = path.to_str().filter(|it| !it.contains(char::is_control));
        let rest = text.and_then(|it| it.strip_prefix(BUCKET_SCHEME));
        let rest = rest.filter(|it| it.len() <= MAX_URL_BYTES).ok_or(
            "a bucket's URL begins with s3://, and has up to 2,048 bytes of printable text",
        )?;
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        if location.contains('&') {
            return Err("the first key of a bucket's URL follows a ?, and further ones an &".into());
        } else if location.contains('@') {
            return Err(format!(
                "a bucket's URL must not have a name or a password\n  {NO_SECRETS}"
            ));
        }
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        let mut url = Self {
            bucket: bucket.into(),
            prefix: prefix.trim_matches('/').into(),
            ..Self::default()
        };
        url.check_location()?;
        query.split('&').filter(|it| !it.is_empty()).try_for_each(|pair| url.set(pair))?;
        if url.profile.is_some() && url.credentials_file().is_none() {
            return Err("profile= names a section of a file, so give credentials=FILE too".into());
        }
        Ok(url)
    }

    fn check_location(&self) -> Result<(), String> {
        let is_name = |it: &str| {
            !["", ".", ".."].contains(&it)
                && it.chars().all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it))
        };
        if !is_name(&self.bucket) || self.bucket.len() > 255 {
            Err("the bucket's name must be of letters, digits, - _ and .\n  \
                 Write it as s3://BUCKET/PREFIX?endpoint=https://HOST:PORT"
                .into())
        } else if self.prefix.len() > MAX_PREFIX_BYTES
            || !(self.prefix.is_empty() || self.prefix.split('/').all(is_name))
        {
            Err(format!(
                "a bucket's prefix has up to {MAX_PREFIX_BYTES} letters, digits, - _ and . in parts \
                 between single slashes"
            ))
        } else {
            Ok(())
        }
    }

    fn set(&mut self, pair: &str) -> Result<(), String> {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        let (place, value) = match key {
            _ if !KEYS.contains(&key) => {
                let keys = KEYS.join(", ");
                return Err(format!(
                    "a bucket's URL takes no other keys than {keys}\n  {NO_SECRETS}"
                ));
            }
            _ if value.is_empty() => return Err(format!("{key}= is empty in a bucket's URL")),
            "endpoint" => (&mut self.endpoint, parse_endpoint(value)?),
            "region" if value.chars().all(|it| it.is_ascii_alphanumeric() || "-_".contains(it)) => {
                (&mut self.region, value.into())
            }
            "region" => return Err("a region is of letters, digits, - and _".into()),
            "credentials" if value == "instance" || value.starts_with('/') => {
                (&mut self.credentials, value.into())
            }
            "credentials" => {
                return Err("credentials= takes the absolute path of a file, or `instance`".into());
            }
            _ => (&mut self.profile, value.into()),
        };
        match place.replace(value) {
            None => Ok(()),
            Some(_) => Err(format!("{key}= is given twice in a bucket's URL")),
        }
    }

    /// Takes the endpoint and the region that it lacks from some variables.
    pub fn completed(mut self, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let sources = [
            ("endpoint", self.endpoint.is_none(), ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]),
            ("region", self.region.is_none(), ["AWS_REGION", "AWS_DEFAULT_REGION"]),
        ];
        for (key, _, names) in sources.into_iter().filter(|it| it.1) {
            if let Some((name, value)) = names.iter().find_map(|it| Some((it, variable(it)?))) {
                self.set(&format!("{key}={value}")).map_err(|why| format!("{name}: {why}"))?;
            }
        }
        Ok(self)
    }

    pub fn credentials_file(&self) -> Option<&Path> {
        self.credentials.as_deref().map(Path::new).filter(|it| it.is_absolute())
    }

    pub fn asks_the_instance(&self) -> bool {
        self.credentials.as_deref() == Some("instance")
    }

    pub fn names_credentials(&self) -> bool {
        self.credentials.is_some()
    }

    /// Whether a command that gives this may mean the other. It may leave the endpoint out.
    pub fn may_mean(&self, other: &Self) -> bool {
        (&self.bucket, &self.prefix) == (&other.bucket, &other.prefix)
            && (self.endpoint.is_none() || self.endpoint == other.endpoint)
    }

    pub fn to_path(&self) -> PathBuf {
        self.to_string().into()
    }
}

fn parse_endpoint(text: &str) -> Result<String, String> {
    let url = Url::parse(text).ok().filter(|it| ["http", "https"].contains(&it.scheme()));
    let url = url.filter(|_| text.contains("://")).ok_or(
        "an endpoint is written as https://HOST[:PORT], or with http:// to do without TLS",
    )?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(format!("an endpoint must not have a name or a password\n  {NO_SECRETS}"));
    } else if url.query().is_some() || url.fragment().is_some() || url.as_str().contains('&') {
        return Err("an endpoint has no ? # or &; further keys of the URL follow an &".into());
    }
    Ok(url.as_str().trim_end_matches('/').into())
}

impl fmt::Display for BucketUrl {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let values = [&self.endpoint, &self.region, &self.credentials, &self.profile];
        let pair =
            |(key, value): (&&str, &Option<String>)| Some(format!("{key}={}", value.as_ref()?));
        let query = KEYS.iter().zip(values).filter_map(pair).join("&");
        let mark = |mark, text: &str| if text.is_empty() { "" } else { mark };
        let Self { bucket, prefix, .. } = self;
        write!(
            out,
            "{BUCKET_SCHEME}{bucket}{}{prefix}{}{query}",
            mark("/", prefix),
            mark("?", &query)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<BucketUrl, String> {
        BucketUrl::parse(Path::new(text))
    }

    #[test]
    fn a_url_has_one_spelling() {
        let url = parse("s3://b/x/y/?credentials=/a b&endpoint=HTTPS://Host:443/").unwrap();
        assert_eq!(url.to_string(), "s3://b/x/y?endpoint=https://host&credentials=/a b");
        assert_eq!(parse(&url.to_string()), Ok(url));
        assert_eq!(parse("s3://b/").unwrap().to_string(), "s3://b");
    }

    #[test]
    fn a_secret_in_a_url_is_refused_and_not_repeated() {
        for text in [
            "s3://id:SECRET@b/p",
            "s3://id:SECRET/more@b/p",
            "s3://b/p?secret_key=SECRET",
            "s3://b/p?SECRET",
            "s3://b/p?credentials=id:SECRET",
            "s3://b/p?endpoint=https://id:SECRET@host",
            "s3://b/p?endpoint=https://host?key=SECRET",
        ] {
            assert!(!parse(text).unwrap_err().contains("SECRET"), "{text}");
        }
    }

    #[test]
    fn what_could_lead_out_of_the_prefix_or_off_tls_unsaid_is_refused() {
        for text in ["s3://b/../p", "s3://b/p//q", "s3:///p", "s3://b?endpoint=host:9000"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn variables_fill_in_only_what_is_left_out() {
        let variable = |name: &str| match name {
            "AWS_ENDPOINT_URL" => Some("http://other".into()),
            "AWS_DEFAULT_REGION" => Some("north".into()),
            _ => None,
        };
        let url = parse("s3://b?endpoint=https://host").unwrap().completed(variable).unwrap();
        assert_eq!(url.to_string(), "s3://b?endpoint=https://host&region=north");
        assert!(parse("s3://b").unwrap().may_mean(&url));
        assert!(!parse("s3://b?endpoint=https://other").unwrap().may_mean(&url));
    }
}
