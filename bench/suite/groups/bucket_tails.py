"""The case of the group `buckets` with heavy-tailed delays: a flexible code and both fixed ones."""

import mmap
import os
import random
import time
from contextlib import ExitStack
from statistics import mean, quantiles, stdev

from .. import contenders
from ..shell import MIB, Failure, seconds
from ..store import Link, Store, Traffic, store
from ..trial import Trial

LINK = Link(delay_ms=5, tail_ms=15, bytes_per_second=10 * MIB)
CODES = ("mds:n=6,k=5/4", "mds:n=6,k=5", "mds:n=6,k=4")
POLICIES = ("hedged", "eager")
STRIPE_BYTES, FEWEST_COLUMNS = MIB, 4
READS, WARM_UP_READS = 500, 20
# By then, even the proxy's longest delay has passed, and every reply is counted.
SETTLING_SECONDS = 2.5

METHOD = (
    f"For heavy tails, each request waits {LINK.delay_ms} ms, and a Pareto (type II) time of shape "
    f"1.5 with a mean of {LINK.tail_ms} ms, cut off at 2 s. A connection carries "
    f"{LINK.bytes_per_second // MIB} MiB/s. Each code and policy has a pool with 6 buckets. They "
    f"take turns to read a file of 1 MiB, which is one stripe, {READS} times with O_DIRECT. Extra "
    "bytes are those asked for, even if their reply is abandoned."
)


class Reader:
    """Of one pool's file."""

    def __init__(self, trial: Trial, s3: Store, stack: ExitStack, code: str, policy: str) -> None:
        self.subject, self.s3 = f"{code}, {policy}", s3
        folder = trial.folder / f"pool-{len(s3.endpoints)}"
        members = [folder / f"d{number}" for number in (1, 2, 3)]
        options = ("--read-policy", policy)
        pool = stack.enter_context(
            contenders.flexfs(trial.program, folder, "mds", members, options)
        )
        self.buckets = s3.add_buckets(pool, 6, LINK, f"code={code}")
        self.expected, path = os.urandom(STRIPE_BYTES), pool.point / "far/stripe"
        path.write_bytes(self.expected)
        pool.flexfs("upload", pool.point)
        pool.unmount()
        pool.mount()
        self.file = os.open(path, os.O_RDONLY | os.O_DIRECT)
        stack.callback(os.close, self.file)
        # A buffer that begins with a page reaches the daemon as one request.
        self.buffer = mmap.mmap(-1, STRIPE_BYTES)
        self.ms: list[float] = []
        self.requests = 0

    def traffic(self) -> Traffic:
        return self.s3.traffic(self.buckets)

    def read(self) -> None:
        self.ms.append(1e3 * seconds(lambda: os.preadv(self.file, [self.buffer], 0)))
        if self.buffer[:] != self.expected:
            raise Failure(f"{self.subject} has read wrong bytes")
        before, self.requests = self.requests, self.traffic().requests
        if self.requests - before < FEWEST_COLUMNS:
            raise Failure(f"a read of {self.subject} made {self.requests - before} requests")

    def start_over(self) -> None:
        self.s3.forget(self.buckets)
        self.ms, self.requests = [], 0

    def record(self, trial: Trial) -> None:
        traffic, count = self.traffic(), len(self.ms)
        percentiles = quantiles(self.ms, n=100, method="inclusive")
        for measure, value in {
            "mean, ms": mean(self.ms),
            "standard error of the mean, ms": stdev(self.ms) / count**0.5,
            "median, ms": percentiles[49],
            "p99, ms": percentiles[98],
            "extra bytes, %": 100 * (traffic.fetched / count / STRIPE_BYTES - 1),
            "requests": traffic.requests / count,
        }.items():
            trial.record(f"a stripe under heavy tails: {measure}", self.subject, value)


def take_turns(readers: list[Reader], count: int, order: random.Random) -> None:
    for reader in readers:
        reader.start_over()
    for _ in range(count):
        for reader in order.sample(readers, len(readers)):
            reader.read()
    time.sleep(SETTLING_SECONDS)


def measure(trial: Trial) -> None:
    with store(trial.folder) as s3, ExitStack() as stack:
        readers = [Reader(trial, s3, stack, code, it) for it in POLICIES for code in CODES]
        for count in (WARM_UP_READS, trial.count(READS, least=10)):
            take_turns(readers, count, random.Random(trial.round))
        for reader in readers:
            reader.record(trial)
