//! Carries `object_store`'s requests: paces their bodies, ends those that make no progress, and says
//! which failures are worth another try.
//!
//! Of an error's reply it keeps only the code. The rest may repeat the request's credentials.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use parking_lot::Mutex;

use super::Uplink;

/// A request may make no progress for so many times as long as an answer usually takes.
const STALL_FACTOR: u32 = 16;
const SHORTEST_STALL: Duration = Duration::from_secs(5);
const LONGEST_STALL: Duration = Duration::from_secs(20);
/// The kernel sends the end of an upload unseen, and the store then has to make it durable.
const UPLOAD_STALL: Duration = Duration::from_secs(45);
/// A request with a shorter body is no upload.
const PIECE_BYTES: usize = 64 << 10;
/// Under a rate limit, since a store closes a connection that is silent for long.
const PACED_PIECE_BYTES: usize = 16 << 10;
/// No range or page is nearly as long.
const MAX_REPLY_BYTES: usize = 64 << 20;
/// S3 sends these with a status of the 400s, and means the request to be made again.
const PASSING_CODES: [&str; 8] = [
    "RequestTimeout",
    "IncompleteBody",
    "BadDigest",
    "InvalidDigest",
    "XAmzContentSHA256Mismatch",
    "OperationAborted",
    "ConditionalRequestConflict",
    "SlowDown",
];

/// A reply that is no success.
#[derive(Debug, thiserror::Error)]
#[error("the store answers {} {code}{}", status.as_u16(), self.hint())]
pub struct Rejection {
    pub status: StatusCode,
    /// S3's, such as `NoSuchKey`. Empty if something else has answered.
    pub code: String,
}

impl Rejection {
    fn new(status: StatusCode, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        let code = body.split_once("<Code>").and_then(|it| it.1.split_once("</Code>"));
        let is_a_word = |it: &&str| it.len() <= 40 && it.chars().all(char::is_alphanumeric);
        Self { status, code: code.map(|it| it.0).filter(is_a_word).unwrap_or_default().into() }
    }

    pub fn may_pass(&self) -> bool {
        matches!(self.status.as_u16(), 408 | 429 | 500 | 502..)
            || PASSING_CODES.contains(&&*self.code)
    }

    fn hint(&self) -> &str {
        match (self.status.as_u16(), &*self.code) {
            (_, "ExpiredToken" | "TokenRefreshRequired") => "; the credentials have expired",
            (_, "NoSuchKey") => "; check that endpoint= has no bucket in it",
            (_, "RequestTimeTooSkewed") => "; this machine's clock is wrong",
            (_, "NoSuchBucket") => "; check its name, or make it first",
            (300..=399, _) | (_, "AuthorizationHeaderMalformed") => "; check region= and endpoint=",
            (401 | 403, _) => "; check the credentials, and what they allow",
            (_, "") => self.status.canonical_reason().unwrap_or_default(),
            _ => "",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    uplink: Arc<Uplink>,
    /// A moving mean of the time until an answer begins.
    usual: Arc<Mutex<Duration>>,
}

pub fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&it| it.source())
}

pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().expect("it has itself").to_string()
}

fn passing(error: impl Into<Box<dyn Error + Send + Sync>>) -> HttpError {
    // All our requests may be repeated, and this is the kind that `object_store` always repeats.
    HttpError::new_boxed(HttpErrorKind::Request, error.into())
}

/// A handshake that has failed would fail again.
fn unsent(error: reqwest::Error) -> HttpError {
    let cause = root_cause(&error);
    let hint = match error.is_connect() {
        true if cause.contains("certificate") => {
            "a private authority's certificate goes in SSL_CERT_FILE"
        }
        true if cause.contains("corrupt message") => "it may serve plain http://",
        _ => return passing(error.without_url()),
    };
    HttpError::new_boxed(HttpErrorKind::Unknown, format!("{cause}; {hint}").into())
}

fn stalled() -> HttpError {
    passing("the store does not answer")
}

impl Transport {
    pub fn new(uplink: Arc<Uplink>, is_plain_http: bool) -> reqwest::Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("flexfs/", env!("CARGO_PKG_VERSION")))
            // Another host must get neither the credentials nor the data.
            .redirect(reqwest::redirect::Policy::none())
            .pool_idle_timeout(Duration::from_secs(15))
            .http1_only();
        if is_plain_http {
            // The system need not have any certificates.
            builder = builder.tls_certs_only([]);
        }
        Ok(Self { client: builder.build()?, uplink, usual: Arc::default() })
    }

    /// `progress` gets the time at which each piece is handed over.
    fn paced(&self, bytes: Bytes, progress: Arc<Mutex<Instant>>) -> reqwest::Body {
        let uplink = self.uplink.clone();
        reqwest::Body::wrap_stream(stream::unfold(bytes, move |mut rest| {
            let (uplink, progress) = (uplink.clone(), progress.clone());
            async move {
                let most = if uplink.rate().is_some() { PACED_PIECE_BYTES } else { PIECE_BYTES };
                let piece =
                    Some(rest.split_to(most.min(rest.len()))).filter(|it| !it.is_empty())?;
                let due = uplink.reserve(piece.len(), Instant::now());
                *progress.lock() = due.max(Instant::now());
                if due > Instant::now() {
                    tokio::time::sleep_until(due.into()).await;
                }
                Some((Ok::<_, std::io::Error>(piece), rest))
            }
        }))
    }

    async fn send(
        &self,
        request: HttpRequest,
        stall: Duration,
    ) -> Result<reqwest::Response, HttpError> {
        let (parts, body) = request.into_parts();
        let (bytes, began) = (body.collect().await?.to_bytes(), Instant::now());
        let (is_upload, progress) = (bytes.len() > PIECE_BYTES, Arc::new(Mutex::new(began)));
        let mut request =
            self.client.request(parts.method, parts.uri.to_string()).headers(parts.headers);
        if is_upload {
            request = request.body(self.paced(bytes, progress.clone()));
        } else if !bytes.is_empty() {
            request = request.body(bytes);
        }
        let mut reply = std::pin::pin!(request.send());
        let deadline = || *progress.lock() + if is_upload { UPLOAD_STALL } else { stall };
        let reply = loop {
            match tokio::time::timeout_at(deadline().into(), &mut reply).await {
                Ok(reply) => break reply.map_err(unsent),
                Err(_) if deadline() <= Instant::now() => break Err(stalled()),
                Err(_) => {}
            }
        };
        if !is_upload && reply.is_ok() {
            let mut usual = self.usual.lock();
            *usual = (*usual * 7 + began.elapsed()) / 8;
        }
        reply
    }
}

/// As much of a reply's body as has come, and why that is not all.
async fn receive(
    reply: &mut reqwest::Response,
    stall: Duration,
) -> (Vec<Bytes>, Option<HttpError>) {
    let (mut pieces, mut bytes) = (Vec::new(), 0);
    while bytes <= MAX_REPLY_BYTES {
        match tokio::time::timeout(stall, reply.chunk()).await {
            Ok(Ok(Some(piece))) => {
                bytes += piece.len();
                pieces.push(piece);
            }
            Ok(Ok(None)) => return (pieces, None),
            Ok(Err(error)) => return (pieces, Some(passing(error.without_url()))),
            Err(_) => return (pieces, Some(stalled())),
        }
    }
    (Vec::new(), Some(passing("the store's reply is far too long")))
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let stall = (*self.usual.lock() * STALL_FACTOR).clamp(SHORTEST_STALL, LONGEST_STALL);
        let mut reply = self.send(request, stall).await?;
        let (status, (pieces, cut)) = (reply.status(), receive(&mut reply, stall).await);
        let cut = match cut {
            // `object_store` asks for the rest of a range by itself.
            Some(error) if status != StatusCode::PARTIAL_CONTENT || pieces.is_empty() => {
                return Err(error);
            }
            cut => cut,
        };
        if !status.is_success() {
            let rejection = Rejection::new(status, &pieces.concat());
            let kind =
                if rejection.may_pass() { HttpErrorKind::Request } else { HttpErrorKind::Unknown };
            return Err(HttpError::new(kind, rejection));
        }
        let frames =
            stream::iter(pieces).map(|it| Ok(Frame::data(it))).chain(stream::iter(cut.map(Err)));
        let mut response = HttpResponse::new(HttpResponseBody::new(StreamBody::new(frames)));
        (*response.status_mut(), *response.headers_mut()) =
            (status, std::mem::take(reply.headers_mut()));
        Ok(response)
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[test]
fn a_rejection_keeps_only_the_code_and_knows_what_may_pass() {
    let of =
        |status, body: &str| Rejection::new(StatusCode::from_u16(status).unwrap(), body.as_bytes());
    let expired = of(400, "<Error><Code>ExpiredToken</Code><Token-0>SECRET</Token-0></Error>");
    assert_eq!(
        expired.to_string(),
        "the store answers 400 ExpiredToken; the credentials have expired"
    );
    assert_eq!(of(404, "no SECRET here").to_string(), "the store answers 404 Not Found");
    let passing =
        [of(503, ""), of(429, ""), of(400, "<Code>RequestTimeout</Code>"), of(501, ""), expired];
    assert_eq!(passing.map(|it| it.may_pass()), [true, true, true, false, false]);
}
