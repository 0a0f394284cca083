"""Each scenario gets a new machine, booted, with the package installed and the disks mounted."""

from collections.abc import Callable

from ..machine import Machine
from . import boot, faults, keys, recipe, servers

SCENARIOS: dict[str, Callable[[Machine], None]] = {
    "unit": boot.unit,
    "fstab": boot.fstab,
    "keys": keys.at_boot,
    "kills": faults.kills,
    "unplug": faults.unplug,
    "idle": faults.idle,
    "recipe": recipe.a_disk_has_died,
    "servers": servers.nfs_and_samba,
}
