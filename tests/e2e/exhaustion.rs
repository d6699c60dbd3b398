//! A server that runs out of disk or of file handles.

use std::{fs, io::Write, path::PathBuf, process::Command};

use holdproof_proto::v1::{self as pb, storage_client::StorageClient};
use holdproof_records::{Challenge, Scope};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::harness::{Backends, Cloud, MIB, Output, block_on, eventually, noise, provided};

/// The server's objects and its database share 40 MiB, which only it can see.
fn on_a_small_disk() -> (Cloud, PathBuf) {
    let cloud = Cloud::start_with(Backends { postgres: false, s3: false }, |cloud| {
        let disk = cloud.path("disk");
        fs::create_dir(&disk).unwrap();
        let script =
            format!("mount -t tmpfs -o size=40m small '{}' && exec \"$@\"", disk.display());
        cloud.storage.wrapper =
            ["unshare", "--map-root-user", "--mount", "sh", "-c", &script, "sh"]
                .map(String::from)
                .into();
        cloud.storage.set("objects", disk.join("objects").display());
        cloud.storage.set("database", format!("sqlite://{}", disk.join("db").display()));
    });
    let seen_from_here =
        format!("/proc/{}/root{}", cloud.storage.pid(), cloud.path("disk").display());
    (cloud, seen_from_here.into())
}

#[test]
fn on_a_full_disk_files_still_audit_and_download_and_rm_makes_room() {
    let (cloud, disk) = on_a_small_disk();
    let owner = cloud.owner();
    let content = owner.store(8 * MIB, "");
    owner.write("large", &noise(1, 48 * MIB));
    owner.run("put large").expect(1).says("its disk is full");
    owner.file("audit f --full", 0);
    // As a crash would leave it.
    fs::write(disk.join("reserve"), "cut short").unwrap();
    owner.file("rm large", 0);
    eventually("the reserve is whole", || {
        fs::metadata(disk.join("reserve")).is_ok_and(|file| file.len() == 4 * MIB as u64)
    });
    owner.write("g", &noise(2, 16 * MIB));
    eventually("there is room again", || owner.run("put g").code == Some(0));

    // Something else takes every last byte.
    let mut filler = fs::File::create(disk.join("filler")).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
    owner.run("put f --name h").expect(1).says("its disk is full");
    (0..10).for_each(|i| owner.write(&format!("d/{i}"), b"small"));
    owner.run("put d").expect(1).says("its disk is full");
    assert!(disk.join("reserve").exists(), "it is for a removal that makes room");
    owner.file("audit f --full", 0);
    owner.assert_holds("f", &content);
    while filler.write_all(&[1; 4096]).is_ok() {}
    owner.file("rm g", 0);
    eventually("there is room again", || owner.run("put f --name h").code == Some(0));
    owner.assert_holds("h", &content);
    assert_eq!(owner.status()["audits_failed"], 0);
}

#[test]
fn on_a_full_disk_a_file_with_more_rows_than_the_reserve_is_removed() {
    let (cloud, disk) = on_a_small_disk();
    let owner = cloud.owner();
    owner.store(1000, "");
    let query = |sql: &str| {
        let script = "import sqlite3, sys; db = sqlite3.connect(sys.argv[1], timeout=30, isolation_level=None)
print(*db.execute(sys.argv[2]).fetchone() or [])";
        let mut enter = Command::new("nsenter");
        enter.args(["--preserve-credentials", "-U", "-m", "-t", &cloud.storage.pid().to_string()]);
        enter.args([&provided("TEST_PYTHON"), "-c", script]).arg(cloud.path("disk/db")).arg(sql);
        Output::of(&mut enter).expect(0).text()
    };
    // The rows of 30 GiB, without their objects.
    query(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 30000)
         INSERT INTO chunks (holder, id, len, object, checksum)
         SELECT id, randomblob(32), 1, randomblob(16), randomblob(32) FROM files, n",
    );
    query("PRAGMA wal_checkpoint(TRUNCATE)");
    let mut filler = fs::File::create(disk.join("filler")).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
    owner.file("rm f", 0);
    let left = "SELECT (SELECT COUNT(*) FROM chunks) + (SELECT COUNT(*) FROM released)
                     + (SELECT COUNT(*) FROM garbage WHERE claimed = 1 OR not_before <= unixepoch() * 1000 + 1000)";
    eventually("all its rows have gone", || query(left).trim() == "0");
}

#[test]
fn a_server_with_no_file_handles_admits_no_loss_and_recovers() {
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(MIB, "");
    let mut connected = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    let access =
        Some(pb::Access { receipt: Some(owner.version().receipt().to_wire()), grant: None });
    let request =
        pb::ProveRequest { access, challenge: Some(Challenge::fresh(Scope::Sample(1)).to_wire()) };
    block_on(connected.prove(request.clone())).unwrap();

    let (server, usual) = (Pid::from_raw(cloud.storage.pid() as i32), getrlimit(Resource::Nofile));
    prlimit(server, Resource::Nofile, Rlimit { current: Some(0), ..usual }).unwrap();
    assert_eq!(block_on(connected.prove(request)).unwrap_err().code(), tonic::Code::Unavailable);
    assert_eq!(owner.file("audit f --timeout 1s", 4)["verdict"], "unanswered");
    prlimit(server, Resource::Nofile, usual).unwrap();
    owner.file("audit f", 0);
    assert_eq!(owner.status()["audits_failed"], 0);
}
