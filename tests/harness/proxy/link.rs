//! A network link that the replies of all proxies share.

use std::io::{self, Write};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

const PACKET_BYTES: usize = 128 << 10;
/// A sender that oversleeps may catch up by so much.
const SLACK: Duration = Duration::from_millis(2);

static FREE_AT: LazyLock<Mutex<Instant>> = LazyLock::new(|| Instant::now().into());

/// With its bytes a second, or None for no limit.
pub struct Link<W>(pub W, pub Option<u64>);

impl<W: Write> Write for Link<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Self(to, Some(rate)) = self else { return self.0.write(bytes) };
        let packet = &bytes[..bytes.len().min(PACKET_BYTES)];
        let mut free_at = FREE_AT.lock().unwrap();
        let takes = Duration::from_secs_f64(packet.len() as f64 / *rate as f64);
        let due = (*free_at).max(Instant::now() - SLACK) + takes;
        *free_at = due;
        drop(free_at);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        to.write_all(packet).map(|()| packet.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
