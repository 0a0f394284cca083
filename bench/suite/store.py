"""A real S3 store on loopback, with a proxy that delays and counts the requests to each bucket."""

import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .contenders import Pool
from .shell import Failure, run, seconds

BENCH = Path(__file__).resolve().parent.parent


@dataclass
class Link:
    """What lies between a pool and a bucket."""

    delay_ms: int
    # The mean of a further, heavy-tailed delay.
    tail_ms: int = 0
    # Of each connection, or 0 for no limit.
    bytes_per_second: int = 0
    # Of all replies together.
    link_bytes_per_second: int = 0


@dataclass
class Traffic:
    requests: int = 0
    # The bytes of the requests' bodies, and of the replies', even of those that were abandoned.
    sent: int = 0
    fetched: int = 0
    # The sum of the buckets' peaks.
    at_once: int = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(**{key: value + vars(other)[key] for key, value in vars(self).items()})


class Store:
    """Speaks to bench/slow_store.rs."""

    def __init__(self, process: "subprocess.Popen[str]", folder: Path) -> None:
        self.process, self.folder = process, folder
        self.endpoints: dict[str, str] = {}
        self.key_id, self.secret = self.answer()
        self.credentials = folder / "credentials"
        self.credentials.touch(0o600)
        self.credentials.write_text(
            f"[default]\naws_access_key_id = {self.key_id}\naws_secret_access_key = {self.secret}\n"
        )

    def answer(self) -> Any:  # noqa: ANN401
        assert self.process.stdout
        if not (line := self.process.stdout.readline()):
            raise Failure("the store has ended; it needs `weed` of SeaweedFS on the PATH")
        return json.loads(line)

    def ask(self, *words: object) -> Any:  # noqa: ANN401
        print(*words, file=self.process.stdin, flush=True)
        return self.answer()

    def add_buckets(self, pool: Pool, count: int, link: Link, *settings: str) -> list[str]:
        """Makes them hold the pool's folder `far`, and returns their names."""
        names, urls = [], []
        for number in range(len(self.endpoints), len(self.endpoints) + count):
            name = f"bucket-{number}"
            endpoint = self.endpoints[name] = self.ask("bucket", name, *vars(link).values(), number)
            names.append(name)
            urls.append(
                f"s3://{name}/pool?endpoint={endpoint}&region=us-east-1"
                f"&credentials={self.credentials}"
            )
        pool.flexfs("disk", "add", pool.point, *urls, "--class", "cloud")
        (pool.point / "far").mkdir()
        pool.flexfs("folder", "set", pool.point / "far", "class=cloud", *settings, "--yes")
        return names

    def forget(self, buckets: list[str]) -> None:
        for bucket in buckets:
            self.ask("forget", bucket)

    def traffic(self, buckets: list[str]) -> Traffic:
        """Since it was last forgotten."""
        return sum((Traffic(**self.ask("traffic", it)) for it in buckets), Traffic())

    def ranged_gets(self, buckets: list[str], size: int, range_bytes: int, at_once: int) -> float:
        """Returns the seconds that curl takes to fetch so many bytes of the buckets' objects."""
        ranges = [
            (key.rpartition("/")[2], start, f"{self.endpoints[bucket]}/{bucket}/{key}", length)
            for bucket in buckets
            for key, length in self.ask("objects", bucket).items()
            for start in range(0, length, range_bytes)
        ]
        requests, left = [], size
        # In this order, the requests of any moment are spread over the buckets.
        for _, start, url, length in sorted(ranges):
            if count := min(range_bytes, length - start, left):
                requests.append(self.curl_options(url, start, count))
                left -= count
        config = self.folder / "curl.conf"
        config.write_text("next\n".join(requests))
        curl = ["curl", "-q", "-sS", "--fail-early", "--parallel", "--parallel-immediate"]
        self.forget(buckets)
        took = seconds(lambda: run(*curl, "--parallel-max", at_once, "--config", config))
        if (fetched := self.traffic(buckets).fetched) < size:
            raise Failure(f"curl fetched {fetched} of {size} bytes")
        return took

    def curl_options(self, url: str, start: int, count: int) -> str:
        options = {
            "url": url,
            "range": f"{start}-{start + count - 1}",
            "output": os.devnull,
            "noproxy": "*",
            "aws-sigv4": "aws:amz:us-east-1:s3",
            "user": f"{self.key_id}:{self.secret}",
            "header": "x-amz-content-sha256: UNSIGNED-PAYLOAD",
        }
        return "fail\n" + "".join(f'{key} = "{value}"\n' for key, value in options.items())


@contextmanager
def store(folder: Path) -> Iterator[Store]:
    program = folder / "slow-store"
    run("rustc", "--edition=2024", "-O", BENCH / "slow_store.rs", "-o", program)
    # The pools that are mounted from here on must not take the user's proxy for the store's.
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = "127.0.0.1," + os.getenv("no_proxy", "")
    env = {**os.environ, "PATH": f"{os.environ['PATH']}:{BENCH.parent}/target/tools/bin"}
    pipe = subprocess.PIPE
    # It ends with its input, and so outlives the pools after an interrupt too.
    with subprocess.Popen(
        [program, folder], stdin=pipe, stdout=pipe, text=True, env=env, start_new_session=True
    ) as process:
        yield Store(process, folder)
