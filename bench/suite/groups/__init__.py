"""The groups of measurements, in the order in which they run."""

from . import (
    buckets,
    codes,
    encryption,
    files,
    folders,
    harddisks,
    layers,
    paper,
    peers,
    reads,
    rebuild,
    scale,
    sizes,
    space,
    throttled,
    transfers,
)

MODULES = (
    peers,
    codes,
    reads,
    rebuild,
    layers,
    throttled,
    harddisks,
    space,
    sizes,
    files,
    scale,
    transfers,
    folders,
    encryption,
    buckets,
    paper,
)
GROUPS = [it.GROUP for it in MODULES]
