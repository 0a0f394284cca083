"""The groups of measurements, in the order in which they run."""

from . import codes, files, paper, peers, reads, rebuild, sizes, space, throttled

GROUPS = [it.GROUP for it in (peers, codes, reads, rebuild, throttled, space, sizes, files, paper)]
