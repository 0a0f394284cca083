//! Backups with other programs: ssh, restic and borg.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Child;

use crate::harness::*;

/// An sshd of the test's own, on loopback.
struct Server(Child);

impl Server {
    /// Leaves `ssh.conf` in the pool's home, in which it is the host `far`.
    fn start(pool: &Pool) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let (home, program) = (pool.home.display(), env!("CARGO_BIN_EXE_flexfs"));
        pool.shell(&format!(
            r#"mkdir -p /run/sshd bin; ln -s {program} bin
            for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo "[127.0.0.1]:{port} $(cat host.pub)" >known
            printf '%s\n' 'ListenAddress 127.0.0.1:{port}' 'HostKey {home}/host' 'PidFile none' \
                'AuthorizedKeysFile {home}/user.pub' 'StrictModes no' 'UsePAM yes' \
                'PasswordAuthentication no' 'SetEnv PATH={home}/bin:/usr/bin:/bin' >sshd.conf
            printf '%s\n' 'HostName 127.0.0.1' 'Port {port}' 'IdentityFile {home}/user' \
                'UserKnownHostsFile {home}/known' 'BatchMode yes' >ssh.conf"#
        ));
        let server =
            pool.program("/usr/sbin/sshd").args(["-D", "-f", &format!("{home}/sshd.conf")]).spawn();
        let server = Self(server.unwrap());
        wait_until("sshd listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn replicate_goes_through_sshd_with_paths_as_text_and_keeps_owners_lists_and_devices() {
    let (mut near, far) = (Pool::new(4), Pool::with(3, "--code mds:k=2"));
    let (server, folder) =
        (Server::start(&near), far.path("-it's $(touch ran); `touch ran` \\\n*"));
    near.unmount();
    near.mount_with_events("");
    near.fill("tree");
    near.shell("cd mnt; mknod null c 1 3; chown 7:8 tree/1; chmod 4755 tree/1; setfacl -m u:9:r,d:g:9:rx tree");
    let replicate = |near: &Pool| {
        let mut command = near.command("replicate mnt --via");
        command.arg("ssh -F ssh.conf").arg(format!("far:{}", folder.display()));
        command
    };
    assert_says(&succeed(&mut replicate(&near)), &["whole"]);
    near.shell("cd mnt; echo >tree/new; chattr +i tree/new; setfacl -k tree; rm null");
    assert_says(&succeed(&mut replicate(&near)), &["as changes"]);
    assert_eq!(describe_tree(&folder), describe_tree(&near.path("")));
    assert_eq!(errno(fs::remove_file(folder.join("tree/new"))), Some(libc::EPERM));
    assert_eq!(fs::read_dir(far.path("")).unwrap().count(), 1);

    drop(server);
    assert!(!replicate(&near).output().unwrap().status.success());
    assert_says(&near.wait_for_event("replication-failed"), &["Connection refused"]);
    assert_eq!(near.snapshots().len(), 1);
}

#[test]
fn restic_and_borg_read_no_unchanged_file_from_the_next_snapshot() {
    let mut pool = Pool::new(3);
    (0..20).for_each(|number| pool.write(&format!("file{number}"), 9000));
    // borg distrusts the newest change time that it has seen.
    pool.write("changing", 1);
    let backup = |first: &str| {
        pool.shell(&format!(
            "export RESTIC_REPOSITORY=restic RESTIC_PASSWORD=x RESTIC_CACHE_DIR=cache
            export BORG_REPO=borg BORG_BASE_DIR=$PWD; {first}
            name=$($FLEXFS snapshot create mnt); $FLEXFS snapshot mount mnt $name view
            restic backup view; borg create --list ::$RANDOM view 2>&1 | cut -c1 | sort | uniq -c
            $FLEXFS unmount view; $FLEXFS snapshot delete mnt $name"
        ))
    };
    assert_says(&backup("restic init; borg init -e none"), &["21 new", "21 A"]);
    assert_says(&backup("echo >>mnt/changing"), &["0 new", " 1 changed", "20 unmodified", "20 U"]);
}
