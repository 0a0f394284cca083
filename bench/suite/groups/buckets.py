"""Uploads to buckets and reads from them, over real HTTP with delays."""

from collections import defaultdict
from functools import partial
from statistics import median

from ..contenders import Pool
from ..fio import fio
from ..results import Target
from ..shell import GIB, MIB, Failure, seconds
from ..store import Link, Store, store
from ..trial import Group, Trial
from . import bucket_tails

LINK = Link(delay_ms=30)
GIGABIT = Link(delay_ms=30, link_bytes_per_second=125_000_000)
SUBJECTS = {1: "1 bucket", 6: "6 buckets"}
ON_A_LINK = {count: f"{subject} on 1 Gbit/s" for count, subject in SUBJECTS.items()}
READ = "cold sequential read, MiB/s"
FETCHED = "bytes fetched for each byte read"
READ_REQUESTS = "requests for each 100 MiB read"
AT_ONCE = "most requests at once in a read"
UPLOAD = "upload, MiB/s of files"
REQUESTS = "requests of an upload, for each 100 MiB and bucket"
MEMORY = "the daemon's peak memory in an upload, MiB"
LIMITED = "MiB/s sent under upload_rate=32M"
# The size of a range, and how many are fetched at once. The fastest counts.
BASELINES = [(4 * MIB, 16), (8 * MIB, 16), (8 * MIB, 32)]
PASSES = 3


def baseline(subject: str) -> str:
    return f"ranged GETs, {subject}"


def stage(pool: Pool, size: int, name: str, *settings: str) -> None:
    """Writes a file that waits on the local disks of a daemon that has just started."""
    pool.flexfs("job", "pause", pool.point, "upload")
    fio("write", pool.point / "far", size, name)
    pool.chill()
    if settings:
        pool.flexfs("set", pool.point, *settings)


def upload(pool: Pool) -> float:
    resume, finish = ("job", "resume", pool.point, "upload"), ("upload", pool.point)
    took = seconds(lambda: [pool.flexfs(*it) for it in (resume, finish)])
    if any(it.get("waiting_bytes") for it in pool.status()["classes"]):
        raise Failure("the upload has left data waiting")
    return took


def uploads(trial: Trial, pool: Pool, s3: Store, buckets: list[str], size: int) -> None:
    subject = SUBJECTS[len(buckets)]
    stage(pool, size, "data")
    s3.forget(buckets)
    trial.record(UPLOAD, subject, size / MIB / upload(pool))
    trial.record(REQUESTS, subject, s3.traffic(buckets).requests / len(buckets) * 100 * MIB / size)
    trial.record(MEMORY, subject, pool.peak_memory_bytes() / MIB)


def limited_upload(trial: Trial, pool: Pool, s3: Store, buckets: list[str]) -> None:
    stage(pool, trial.size(320 * MIB), "limited", "upload_rate=32M")
    s3.forget(buckets)
    took = upload(pool)
    trial.record(LIMITED, SUBJECTS[len(buckets)], s3.traffic(buckets).sent / MIB / took)


def reads(
    trial: Trial, pool: Pool, s3: Store, buckets: list[str], subject: str, passes: int
) -> None:
    """The store's files stay in the kernel's cache, for flexfs and for curl alike."""
    size, ours, theirs = trial.size(GIB), defaultdict(list), defaultdict(list)
    for _ in range(passes):
        for shape in BASELINES:
            theirs[shape].append(size / MIB / s3.ranged_gets(buckets, size, *shape))
        pool.unmount()
        pool.mount()
        s3.forget(buckets)
        ours[READ].append(fio("read", pool.point / "far", size).mib_per_second)
        traffic = s3.traffic(buckets)
        if traffic.fetched < size:
            raise Failure("some of the file did not come from the buckets")
        ours[FETCHED].append(traffic.fetched / size)
        ours[AT_ONCE].append(traffic.at_once)
        ours[READ_REQUESTS].append(traffic.requests * 100 * MIB / size)
    for measure, values in ours.items():
        trial.record(measure, subject, median(values))
    trial.record(READ, baseline(subject), max(map(median, theirs.values())))


def measure(count: int, trial: Trial) -> None:
    size = trial.size(GIB)
    with store(trial.folder) as s3, trial.pool() as pool:
        buckets = s3.add_buckets(pool, count, LINK)
        uploads(trial, pool, s3, buckets, size)
        reads(trial, pool, s3, buckets, SUBJECTS[count], PASSES)
        limited_upload(trial, pool, s3, buckets)


def measure_on_a_link(count: int, trial: Trial) -> None:
    with store(trial.folder) as s3, trial.pool() as pool:
        buckets = s3.add_buckets(pool, count, GIGABIT)
        stage(pool, trial.size(GIB), "data")
        upload(pool)
        reads(trial, pool, s3, buckets, ON_A_LINK[count], passes=1)


GROUP = Group(
    "buckets",
    "SeaweedFS on loopback, or MinIO with `FLEXFS_S3=minio`, behind a proxy for each bucket. They "
    f"share the processors with flexfs. With {LINK.delay_ms} ms added to each request, a file of "
    "1 GiB is uploaded, checkpoint included, and read after a new mount. In turns with that, curl "
    "fetches as many bytes of the same objects, in "
    + ", or ".join(f"{count} ranges of {size // MIB} MiB" for size, count in BASELINES)
    + f" at once; the fastest of these counts. Reads are medians of {PASSES} passes. "
    + "One more pass has all replies share a link of 1 Gbit/s. "
    + bucket_tails.METHOD,
    1,
    {
        **{subject: partial(measure, count) for count, subject in SUBJECTS.items()},
        **{subject: partial(measure_on_a_link, count) for count, subject in ON_A_LINK.items()},
        "heavy tails": bucket_tails.measure,
    },
    [
        *(Target(READ, it, "≥", 0.8, baseline(it)) for it in SUBJECTS.values()),
        *(Target(READ, it, "≥", 0.8, baseline(it)) for it in ON_A_LINK.values()),
        *(Target(REQUESTS, it, "<", 10) for it in SUBJECTS.values()),
    ],
)
