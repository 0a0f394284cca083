//! One client's connection, and the one to the store that serves it.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Mutex, MutexGuard};

use super::http::{Head, copy};
use super::link::Link;
use super::{Fault, Faults, Outage, Request, State};

const BUFFER_BYTES: usize = 256 << 10;

pub struct Relay<'a> {
    client: BufReader<TcpStream>,
    store: BufReader<TcpStream>,
    state: &'a Mutex<State>,
}

/// A request, and what is to befall it.
struct Exchange {
    request: Head,
    /// In the record.
    index: usize,
    faults: Faults,
    fault: Option<Fault>,
}

/// A store that refuses a PUT may hang up before the body's end, and its reply still counts.
struct IgnoringErrors<'a>(&'a TcpStream);

impl Write for IgnoringErrors<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.0.write(bytes).unwrap_or(bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn buffered(stream: TcpStream) -> io::Result<BufReader<TcpStream>> {
    stream.set_nodelay(true).map(|()| BufReader::with_capacity(BUFFER_BYTES, stream))
}

fn error_body(status: u16, request: &Head) -> String {
    let quote = |name| request.header(name).unwrap_or_default();
    let (code, message) = match status {
        400 => ("ExpiredToken", format!("The token has expired: {}", quote("authorization"))),
        429 => ("TooManyRequests", "Too many requests.".into()),
        503 => ("SlowDown", "Please reduce your request rate.".into()),
        _ => ("InternalError", "Please try again.".into()),
    };
    let token = format!("<Token-0>{}</Token-0>", quote("x-amz-security-token"));
    format!("<Error><Code>{code}</Code><Message>{message}</Message>{token}</Error>")
}

impl<'a> Relay<'a> {
    pub fn new(client: TcpStream, store: SocketAddr, state: &'a Mutex<State>) -> io::Result<Self> {
        Ok(Self { client: buffered(client)?, store: buffered(TcpStream::connect(store)?)?, state })
    }

    fn state(&self) -> MutexGuard<'a, State> {
        self.state.lock().unwrap()
    }

    pub fn serve(mut self) -> io::Result<()> {
        loop {
            let request = Head::read(&mut self.client)?;
            let exchange = self.admit(request);
            let delay = self.state().dice.delay(&exchange.faults);
            std::thread::sleep(delay);
            let outcome = self.answer(&exchange);
            self.state().in_flight -= 1;
            outcome?;
        }
    }

    fn admit(&self, request: Head) -> Exchange {
        assert!(!request.is_chunked(), "S3 wants the length of a body: {}", request.word(1));
        let mut state = self.state();
        let (faults, index) = (state.faults.clone(), state.requests.len());
        let fault = state.dice.fault(&faults, &request);
        let (method, target) = (request.word(0).into(), request.word(1).into());
        let body_bytes = request.body_bytes();
        state.requests.push(Request { method, target, body_bytes, fault, ..Request::default() });
        state.in_flight += 1;
        state.peak_in_flight = state.peak_in_flight.max(state.in_flight);
        Exchange { request, index, faults, fault }
    }

    fn answer(&mut self, exchange: &Exchange) -> io::Result<()> {
        if exchange.faults.outage == Some(Outage::BlackHole) {
            io::copy(&mut self.client, &mut io::sink())?;
            return Err(ErrorKind::TimedOut.into());
        }
        let (request, rest) =
            (&exchange.request, self.state().pages.rest(exchange.request.word(1)));
        let (status, body) = match (exchange.fault, rest) {
            (Some(Fault::Status(status)), _) => (status, error_body(status, request)),
            (Some(Fault::Expired), _) => (400, error_body(400, request)),
            (_, Some(rest)) => (200, self.first_page(exchange, rest)),
            (_, None) => return self.forward(exchange),
        };
        copy(&mut self.client, &mut io::sink(), request.body_bytes(), None)?;
        self.reply(exchange, &Head::of_xml(status, body.len()), Some(body.as_bytes()))
    }

    fn first_page(&self, exchange: &Exchange, listing: String) -> String {
        self.state().pages.first(listing, exchange.faults.page_objects.unwrap_or(usize::MAX))
    }

    fn forward(&mut self, exchange: &Exchange) -> io::Result<()> {
        let (request, mut store) = (&exchange.request, IgnoringErrors(self.store.get_ref()));
        store.write_all(request.text.as_bytes())?;
        let flips = exchange.fault == Some(Fault::FlippedBit);
        let len = request.body_bytes() - u64::from(flips);
        copy(&mut self.client, &mut store, len, exchange.faults.bytes_per_second)?;
        if flips {
            let mut last = [0];
            self.client.read_exact(&mut last)?;
            store.write_all(&[last[0] ^ 1])?;
        }
        let mut reply = Head::read(&mut self.store)?;
        while reply.status() == 100 {
            reply = Head::read(&mut self.store)?;
        }
        if exchange.fault == Some(Fault::LostReply) {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let is_listing = request.word(1).contains("list-type=2");
        if request.word(0) == "HEAD" || !(is_listing || reply.is_chunked()) {
            return self.reply(exchange, &reply, None);
        }
        let mut body = reply.read_body(&mut self.store)?;
        if is_listing {
            body = self.first_page(exchange, String::from_utf8_lossy(&body).into()).into();
        }
        self.reply(exchange, &reply.with_length(body.len()), Some(&body))
    }

    /// Without a body at hand, it relays the store's.
    fn reply(&mut self, exchange: &Exchange, head: &Head, body: Option<&[u8]>) -> io::Result<()> {
        let len = if exchange.request.word(0) == "HEAD" { 0 } else { head.body_bytes() };
        let mut state = self.state();
        let record = &mut state.requests[exchange.index];
        (record.status, record.reply_bytes) = (head.status(), len);
        drop(state);

        let is_cut = exchange.fault == Some(Fault::CutBody);
        let (len, rate) = (if is_cut { len / 2 } else { len }, exchange.faults.bytes_per_second);
        let client = &mut Link(self.client.get_ref(), exchange.faults.link_bytes_per_second);
        client.write_all(head.text.as_bytes())?;
        match body {
            Some(mut body) => copy(&mut body, client, len, rate)?,
            None => copy(&mut self.store, client, len, rate)?,
        }
        let is_last = is_cut || head.header("connection") == Some("close");
        if is_last { Err(ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }
}
