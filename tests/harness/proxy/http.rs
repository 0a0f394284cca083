//! As much of HTTP/1.1 as a relay between an S3 client and its store needs.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

/// Small enough that a reader sees a steady flow.
const PACED_BYTES: usize = 16 << 10;

/// The first line and the headers, with the empty line that ends them.
pub struct Head {
    pub text: String,
}

impl Head {
    pub fn read(from: &mut impl BufRead) -> io::Result<Self> {
        let mut text = String::new();
        while !text.ends_with("\r\n\r\n") {
            if from.read_line(&mut text)? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(Self { text })
    }

    pub fn of_xml(status: u16, body_bytes: usize) -> Self {
        let headers = format!("Content-Type: application/xml\r\nContent-Length: {body_bytes}");
        Self { text: format!("HTTP/1.1 {status} Proxied\r\n{headers}\r\n\r\n") }
    }

    /// Of the first line.
    pub fn word(&self, index: usize) -> &str {
        self.text.split_whitespace().nth(index).unwrap_or_default()
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.text.lines().skip(1).filter_map(|line| line.split_once(':'));
        headers.find(|(it, _)| it.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    pub fn body_bytes(&self) -> u64 {
        self.header("content-length").and_then(|it| it.parse().ok()).unwrap_or_default()
    }

    pub fn is_chunked(&self) -> bool {
        self.header("transfer-encoding").is_some()
    }

    /// For the same message with another body, in one piece.
    pub fn with_length(&self, body_bytes: usize) -> Self {
        let is_kept = |line: &&str| {
            let line = line.to_ascii_lowercase();
            !line.starts_with("content-length:") && !line.starts_with("transfer-encoding:")
        };
        let kept = Vec::from_iter(self.text.trim_end().lines().filter(is_kept)).join("\r\n");
        Self { text: format!("{kept}\r\nContent-Length: {body_bytes}\r\n\r\n") }
    }

    pub fn read_body(&self, from: &mut impl BufRead) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        if !self.is_chunked() {
            return copy(from, &mut body, self.body_bytes(), None).map(|()| body);
        }
        loop {
            let mut line = String::new();
            from.read_line(&mut line)?;
            let len = u64::from_str_radix(line.trim(), 16).map_err(io::Error::other)?;
            from.by_ref().take(len).read_to_end(&mut body)?;
            from.read_line(&mut line)?;
            if len == 0 {
                return Ok(body);
            }
        }
    }
}

pub fn copy(
    from: &mut impl BufRead,
    to: &mut impl Write,
    len: u64,
    bytes_per_second: Option<u64>,
) -> io::Result<()> {
    let (began, mut done) = (Instant::now(), 0);
    while done < len {
        let at_hand = from.fill_buf()?;
        let mut count = at_hand.len().min((len - done) as usize);
        if count == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if let Some(rate) = bytes_per_second {
            count = count.min(PACED_BYTES);
            let due = Duration::from_secs_f64((done + count as u64) as f64 / rate as f64);
            std::thread::sleep(due.saturating_sub(began.elapsed()));
        }
        to.write_all(&at_hand[..count])?;
        from.consume(count);
        done += count as u64;
    }
    Ok(())
}
