"""The kernel's NFS server and Samba, set up as the manual says and mounted over loopback."""

from .. import manual
from ..host import expect, note
from ..ledger import Ledger
from ..load import Load
from ..machine import Machine
from ..pool import Pool

HEADING = "Samba and NFS"
# The manual's export is for this network, which here is an address of the guest's own loopback.
SERVER = "192.168.1.1"
CLIENTS = {
    "nfs4": f"-t nfs -o vers=4.2 {SERVER}:/srv/pool",
    "nfs3": f"-t nfs -o vers=3,nolock {SERVER}:/srv/pool",
    "smb": f"-t cifs -o user=alice,password=secret //{SERVER}/pool",
}


def nfs_and_samba(machine: Machine) -> None:
    """NFS 3, NFS 4 and SMB: what their clients have synced outlives a kill of the server."""
    pool = Pool.from_config(machine)
    machine.append("/etc/exports", manual.block(HEADING, "/etc/exports"))
    machine.append("/etc/samba/smb.conf", manual.block(HEADING, "smb.conf"))
    machine.shell("useradd alice; printf 'secret\\nsecret\\n' | smbpasswd -s -a alice")
    machine.shell("sed -i /^options/d /etc/flexfs/pool.toml")
    machine.append("/etc/flexfs/pool.toml", manual.block(HEADING, "options"))
    machine.shell(manual.block("Mount at boot", "systemctl enable"))
    ledgers = {client: Ledger(f"{pool.point}/{client}") for client in CLIENTS}
    for ledger in ledgers.values():
        machine.shell(f"mkdir -m 777 {ledger.folder}")
    machine.shell("systemctl enable --now nfs-server smbd; sync")
    _mount_clients(machine)
    machine.shell("flexfs set /srv/pool options=nodirsync; flexfs status | grep 'add dirsync'")
    machine.shell("systemctl reload flexfs@pool; ! flexfs status | grep warning")

    for client, ledger in ledgers.items():
        load = Load(machine.link, ledger, f"/mnt/{client}/{client}")
        load.await_progress(10)
        load.finish()
        ledger.verify(machine.link)
        _copy_a_tree(machine, client)
    _keep_a_handle_through_a_restart(machine)

    loads = [Load(machine.link, it, f"/mnt/{client}/{client}") for client, it in ledgers.items()]
    for load in loads:
        load.await_progress()
    for load in loads:
        load.finish()
    # NFS promises a name as soon as it has answered, and nothing else syncs the pool meanwhile.
    machine.shell(f"flexfs sync {pool.point}; mkdir /mnt/nfs4/nfs4/last")
    machine.shell("chmod 705 /mnt/nfs4/nfs4/last")
    machine.kill()
    machine.boot()
    _mount_clients(machine)
    for client, ledger in ledgers.items():
        ledger.verify(machine.link, f"/mnt/{client}/{client}")
        note(f"{client}: {ledger} are intact")
    names = machine.shell("ls /mnt/nfs4/nfs4").split()
    expect("last" in names, "a folder that NFS has acknowledged is lost")
    mode = machine.shell("stat -c %a /mnt/nfs4/nfs4/last").strip()
    expect(mode == "705", "a mode that NFS has acknowledged is lost")


def _mount_clients(machine: Machine) -> None:
    machine.shell(f"ip address add {SERVER}/24 dev lo")
    for client, source in CLIENTS.items():
        machine.shell(f"mount --mkdir {source} /mnt/{client}")


def _copy_a_tree(machine: Machine, client: str) -> None:
    tree, copy = "/usr/include/asm-generic", f"{client}/tree"
    machine.shell(f"cp -r {tree} /mnt/{client}/{copy}; diff -r {tree} /srv/pool/{copy}")
    machine.shell(f"diff -r {tree} /mnt/{client}/{copy}; rm -r /mnt/{client}/{copy}")
    machine.shell(f"[ ! -e /srv/pool/{copy} ]")


def _keep_a_handle_through_a_restart(machine: Machine) -> None:
    """A client's open file is known to the new daemon by its handle alone."""
    machine.shell(
        """
        echo kept >/srv/pool/nfs3/open
        exec 3</mnt/nfs3/nfs3/open
        systemctl restart flexfs@pool
        exportfs -f
        [ "$(cat <&3)" = kept ]
        """
    )
