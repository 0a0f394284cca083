use std::time::Duration;

use super::{Drive, Extent, Request};

const SIZE: u64 = 1_000_000_000_000;
const MIB: u64 = 1 << 20;
/// Takes 1 ms to transfer.
const BLOCK: u64 = 200_000;
const HALF_TURN_MS: f64 = 4.167;

fn read(offset: u64, bytes: u64) -> Request {
    Request::Read(Extent { offset, bytes })
}

fn write(offset: u64, bytes: u64) -> Request {
    Request::Write(Extent { offset, bytes })
}

#[track_caller]
fn assert_ms(time: Duration, expected: f64) {
    assert!((time.as_secs_f64() * 1e3 - expected).abs() < 0.01, "{time:?} is not {expected} ms");
}

struct Host {
    drive: Drive<u64>,
    now: Duration,
}

impl Host {
    fn new() -> Self {
        Self { drive: Drive::new(SIZE, 1.0), now: Duration::ZERO }
    }

    fn pause(&mut self, ms: u64) {
        self.now += Duration::from_millis(ms);
        self.drive.advance(self.now);
    }

    fn next_replies(&mut self) -> Vec<u64> {
        loop {
            let finished = self.drive.take_finished();
            if !finished.is_empty() {
                return finished;
            }
            self.now = self.drive.next_event().expect("a request is under way");
            self.drive.advance(self.now);
        }
    }

    /// How long the only request takes.
    fn call(&mut self, request: Request) -> Duration {
        let began = self.now;
        self.drive.submit(request, 0);
        self.next_replies();
        self.now - began
    }

    /// The order in which reads that arrive together are served.
    fn order(&mut self, offsets: &[u64]) -> Vec<u64> {
        offsets.iter().for_each(|&it| self.drive.submit(read(it, BLOCK), it));
        self.pause(10_000);
        self.drive.take_finished()
    }
}

#[test]
fn a_seek_grows_with_the_root_of_its_distance() {
    assert_ms(Host::new().call(read(SIZE / 4, BLOCK)), 1.0 + 7.0 + HALF_TURN_MS + 1.0);
    assert_ms(Host::new().call(read(SIZE / 100, BLOCK)), 1.0 + 1.4 + HALF_TURN_MS + 1.0);
}

#[test]
fn a_short_gap_passes_under_the_head_but_a_step_back_is_a_seek() {
    let mut host = Host::new();
    assert_ms(host.call(read(2 * BLOCK, BLOCK)), 3.0);
    assert_eq!(host.drive.counters().seeks, 0);
    assert_ms(host.call(read(2 * BLOCK, BLOCK)), 1.006 + HALF_TURN_MS + 1.0);
    assert_eq!(host.drive.counters().seeks, 1);
}

#[test]
fn a_sequential_reader_loses_nothing_by_short_pauses() {
    let mut host = Host::new();
    host.call(read(0, 5 * BLOCK));
    for it in 1..100 {
        host.pause(2);
        host.call(read(it * 5 * BLOCK, 5 * BLOCK));
    }
    assert_ms(host.now, 500.0);
    assert_ms(host.drive.counters().busy, 500.0);
}

#[test]
fn it_reads_one_mebibyte_ahead() {
    let mut host = Host::new();
    host.call(read(0, BLOCK));
    host.pause(1000);
    assert_ms(host.call(read(BLOCK, MIB)), 0.0);
    assert_ms(host.call(read(BLOCK + MIB, BLOCK)), 1.0);
}

#[test]
fn the_nearest_of_32_reads_goes_first() {
    let step = SIZE / 100;
    assert_eq!(Host::new().order(&[0, 9 * step, step, 5 * step]), [0, step, 5 * step, 9 * step]);
    let inwards: Vec<_> = [0].into_iter().chain((1..=40).rev().map(|it| it * step)).collect();
    assert_eq!(Host::new().order(&inwards)[1], 9 * step);
}

#[test]
fn a_stream_starves_a_far_read_for_half_a_second() {
    let mut host = Host::new();
    host.drive.submit(read(0, BLOCK), 0);
    host.drive.submit(read(SIZE / 4, BLOCK), 1);
    for it in 1..1000 {
        host.drive.submit(read(it * BLOCK, BLOCK), 0);
        if host.next_replies() == [1] {
            break;
        }
    }
    assert!((500..520).contains(&host.now.as_millis()), "{:?}", host.now);
}

#[test]
fn overdue_requests_are_still_sorted() {
    let mut host = Host::new();
    for it in 0..100 {
        host.call(write(it % 2 * SIZE / 2 + it / 2 * BLOCK, BLOCK));
    }
    host.drive.set_hung(true);
    host.pause(5000);
    host.drive.set_hung(false);
    host.call(Request::Flush);
    assert_eq!(host.drive.counters().seeks, 1);
}

#[test]
fn writes_take_no_time_until_the_cache_is_full() {
    let mut host = Host::new();
    for it in 0..32 {
        assert_ms(host.call(write(it * MIB, MIB)), 0.0);
    }
    assert_ms(host.call(write(32 * MIB, MIB)), 5.243);
    assert_ms(host.call(Request::Flush), 32.0 * 5.243);
    assert_ms(host.call(Request::Flush), 0.0);
}

#[test]
fn a_flush_does_not_wait_for_later_writes() {
    let mut host = Host::new();
    host.call(write(0, BLOCK));
    host.drive.submit(Request::Flush, 1);
    host.call(write(SIZE / 2, BLOCK));
    assert_eq!(host.next_replies(), [1]);
    assert_ms(host.now, 1.0);
}

#[test]
fn an_append_after_a_pause_waits_for_the_platter() {
    let mut host = Host::new();
    host.call(write(0, BLOCK));
    host.pause(2);
    host.call(write(BLOCK, BLOCK));
    assert_ms(host.call(Request::Flush), HALF_TURN_MS + 1.0);
}

#[test]
fn oversleeping_does_not_add_up() {
    let mut host = Host::new();
    (0..100).for_each(|it| host.drive.submit(read(it * BLOCK, BLOCK), it));
    (0..10).for_each(|_| host.pause(10));
    assert_eq!(host.drive.take_finished().len(), 100);
}

#[test]
fn the_slowdown_and_a_slow_disk_multiply() {
    let mut host = Host { drive: Drive::new(SIZE, 4.0), now: Duration::ZERO };
    assert_ms(host.call(read(0, BLOCK)), 4.0);
    host.drive.set_slower(20.0);
    assert_ms(host.call(read(BLOCK, BLOCK)), 80.0);
}

#[test]
fn only_the_first_request_after_standby_waits_for_the_spin_up() {
    let mut host = Host::new();
    host.drive.stand_by(Duration::from_secs(8));
    host.pause(60_000);
    assert_eq!(host.drive.counters().spin_ups, 0);
    assert_ms(host.call(write(0, BLOCK)), 8000.0);
    assert_ms(host.call(write(BLOCK, BLOCK)), 0.0);
    assert_eq!(host.drive.counters().spin_ups, 1);
}

#[test]
fn a_hung_drive_answers_nothing_until_it_is_released() {
    let mut host = Host::new();
    host.drive.submit(read(0, BLOCK), 1);
    host.drive.set_hung(true);
    host.drive.submit(write(0, BLOCK), 2);
    host.pause(60_000);
    assert!(host.drive.take_finished().is_empty());
    host.drive.set_hung(false);
    assert_eq!(host.next_replies(), [1, 2]);
}
