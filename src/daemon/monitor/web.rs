//! The HTTP server. It only reads samples, takes no bodies, and bounds what a client can hold.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Samples, metrics, page};
use crate::daemon::Report;
use crate::pool::PoolState;

const MAX_CONNECTIONS: usize = 64;
const MAX_HEAD_BYTES: usize = 16 << 10;
const HEAD_WITHIN: Duration = Duration::from_secs(5);
const CONNECTION_WITHIN: Duration = Duration::from_secs(15);

const TEXT: &str = "text/plain; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";

pub async fn serve(listener: TcpListener, samples: Samples) {
    let mut talks = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if talks.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => drop(talks.spawn(talk(stream, samples.clone()))),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            },
            Some(_) = talks.join_next() => {}
        }
    }
}

async fn talk(stream: TcpStream, samples: Samples) {
    let service = service_fn(|request: hyper::Request<_>| {
        let (head, samples) = (request.into_parts().0, samples.clone());
        async move { Ok::<_, Infallible>(answer(&head.method, head.uri.path(), samples).await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_WITHIN)
        .max_buf_size(MAX_HEAD_BYTES)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    let _ = timeout(CONNECTION_WITHIN, connection).await;
}

async fn answer(method: &Method, path: &str, samples: Samples) -> Response<String> {
    let view: fn(&Report) -> Response<String> = match path {
        "/" => |report| reply(StatusCode::OK, HTML, page::render(report)),
        "/metrics" => |report| match metrics::render(report) {
            Ok(text) => reply(StatusCode::OK, METRICS, text),
            Err(error) => line(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        },
        "/healthz" => |report| match report.status.state {
            PoolState::Healthy => line(StatusCode::OK, &report.verdict()),
            _ => line(StatusCode::SERVICE_UNAVAILABLE, &report.verdict()),
        },
        _ => return line(StatusCode::NOT_FOUND, "there are /, /metrics and /healthz"),
    };
    if ![Method::GET, Method::HEAD].contains(method) {
        return line(StatusCode::METHOD_NOT_ALLOWED, "nothing can be changed here");
    }
    match latest(samples).await {
        Ok(report) => view(&report),
        Err(why) => line(StatusCode::SERVICE_UNAVAILABLE, &format!("no status is known: {why}")),
    }
}

async fn latest(mut samples: Samples) -> Result<Arc<Report>, String> {
    let sample = samples.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
    let fresh = sample.filter(|sample| Instant::now() < sample.good_until);
    fresh.ok_or("the pool does not answer")?.report
}

fn line(status: StatusCode, text: &str) -> Response<String> {
    reply(status, TEXT, format!("{text}\n"))
}

fn reply(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, kind)
        .header(ALLOW, "GET, HEAD")
        .header(CACHE_CONTROL, "no-store")
        .header(CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .body(body)
        .expect("the headers are constants")
}
