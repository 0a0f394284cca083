"""flexfs and its peers on a model of hard disks, whose seeks set the pace."""

from functools import partial

from ...trial import Group
from . import everyday, layers, rebuild, sleep, trouble

GROUP = Group(
    "harddisks",
    "Each of 12 disks is a model of a 1 TB drive of 7,200 rpm and 200 MB/s, under a loop device. "
    "Their bytes take up to 8 GiB of memory. The slow-down stretches the disks' times, and rates "
    "are multiplied by it, so the processor seems that much faster; waits are the clock's. One "
    "stream has 2 GiB, eight have 256 MiB each, and the small files are /usr/include/linux. Writes "
    "include their final sync, and all is remounted before a cold read. Trouble, the rebuild and "
    "layers have 4 GiB, and a run in trouble includes the time to notice it. A disk in standby "
    f"takes {sleep.SPIN_UP_SECONDS} s to spin up, and is watched for {sleep.WATCH_SECONDS} s.",
    1,
    {name: partial(everyday.peer, name) for name in ("btrfs", "mergerfs")}
    | {
        "flexfs": everyday.flexfs,
        "trouble": trouble.measure,
        "rebuild": rebuild.measure,
        "layers": layers.measure,
        "sleep": sleep.measure,
    },
    [*everyday.TARGETS, *trouble.TARGETS, *rebuild.TARGETS, *sleep.TARGETS],
)
