"""The manual's recipe for a dead disk."""

from .. import manual
from ..host import expect, note, wait_until
from ..ledger import Ledger
from ..load import Load
from ..machine import Machine
from ..pool import CAN_LOSE, Pool

HEADING = "A disk has died"


def a_disk_has_died(machine: Machine) -> None:
    """Each step of "A disk has died" as printed, for disks that die in mid-write."""
    pool = Pool.from_config(machine)
    ledger = Ledger(pool.point)
    repair = manual.phrase(HEADING, "flexfs repair")

    def lose(disk: int) -> None:
        load = Load(machine.link, ledger)
        load.await_progress()
        machine.unplug(disk)
        wait_until(lambda: disk in pool.disks_out(), f"disk {disk} is out", 40)
        load.await_progress()
        load.finish()
        pool.expect_protection(CAN_LOSE - 1)
        pool.await_release(disk)

    lose(3)
    gone = machine.shell("flexfs disk list /srv/pool | grep 'disk3 '")
    is_named = all(word in gone for word in ("/dev/sd", "QEMU HARDDISK  disk3"))
    expect(is_named, f"the drive to pull is not named: {gone}")
    pool.reconnect(3)
    pool.await_health()
    note("a cable: the disk is back")

    lose(3)
    machine.new_disk(3)
    pool.reconnect(3)
    machine.shell(manual.block(HEADING, "disk replace"))
    pool.await_health()
    note("a new disk at the old path: rebuilt")

    machine.new_disk(13)
    machine.plug(13)
    machine.shell("mount --mkdir LABEL=disk13 /mnt/disk13")
    machine.shell("flexfs disk add /srv/pool /mnt/disk13 --spare")
    lose(4)
    machine.shell(repair)
    pool.expect_protection(CAN_LOSE)
    note("a spare: rebuilt")

    lose(5)
    machine.shell(repair)
    pool.expect_protection(CAN_LOSE)
    note("no new disk: rewritten on the others")

    # The protection is real: with four more gone, what is left are the rebuilt disks and five.
    machine.shell("flexfs unmount /srv/pool; umount /mnt/disk{6..9}")
    machine.shell("flexfs mount /srv/pool --disks /mnt/disk1..13 --read-only")
    ledger.verify(machine.link)
    note(f"{ledger} are intact without four more disks")
