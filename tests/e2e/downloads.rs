//! Downloads that break off, and the disks that they are written to.

use std::{
    fs,
    path::PathBuf,
    process::Command,
    sync::{Arc, Mutex},
};

use futures::{StreamExt, stream};
use holdproof_client::{Error, Registry, Target};
use holdproof_proto::v1 as pb;
use holdproof_runtime::Role;
use http_body_util::BodyExt;

use crate::harness::{
    Cloud, MIB, Output, Owner, block_on,
    disk::Disk,
    embedded::Embedded,
    files_under,
    relay::{self, Relay},
    under,
};

/// Has each `Fetch` in turn send so many chunks and break off; after those, they work. Gives the
/// number of chunks that each has asked for.
fn break_fetches(relay: &Relay, mut after: Vec<usize>) -> Arc<Mutex<Vec<usize>>> {
    after.reverse();
    let (asked, after) = (Arc::<Mutex<Vec<usize>>>::default(), Arc::new(Mutex::new(after)));
    let noted = asked.clone();
    relay.on(move |mut call| {
        let (noted, after) = (noted.clone(), after.clone());
        async move {
            if call.method != "Fetch" {
                return call.pass().await;
            }
            let request: pb::FetchRequest = call.message().await.unwrap();
            noted.lock().unwrap().push(request.chunks.len());
            let Some(count) = after.lock().unwrap().pop() else { return call.pass().await };
            if count == 0 {
                return relay::lost();
            }
            let all = call.pass().await.into_body().collect().await.unwrap().to_bytes();
            let mut rest = &all[..];
            let messages = (0..count).map(|_| {
                let len = u32::from_be_bytes(rest[1..5].try_into().unwrap()) as usize;
                rest.split_off(..5 + len).unwrap()[5..].to_vec()
            });
            relay::reply(stream::iter(Vec::from_iter(messages)).boxed())
        }
    });
    asked
}

fn hidden_files(owner: &Owner) -> Vec<PathBuf> {
    let is_hidden = |path: &PathBuf| path.to_string_lossy().contains("/.holdproof-");
    files_under(&owner.dir).into_iter().filter(is_hidden).collect()
}

#[test]
fn a_download_that_breaks_off_carries_on_now_or_in_the_next_run() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    // Its chunks are 1 MiB each.
    let content = owner.store(24 * MIB, "--scheme sampling");
    let relay = Relay::start(&cloud.storage, &[owner.identity()]);
    owner.redirect(Role::Storage, &relay.url);
    for words in ["get f -o out", "verify f"] {
        let asked = break_fetches(&relay, vec![3, 0, 0, 5]);
        owner.file(words, 0);
        assert_eq!(*asked.lock().unwrap(), [24, 21, 21, 21, 16]);
    }
    assert!(owner.read("out") == content);

    let stays_away = |after| break_fetches(&relay, [vec![after], vec![0; 100]].concat());
    stays_away(2);
    owner.run("get f -o copy --timeout 3s").expect(4);
    assert_eq!(hidden_files(&owner), [] as [PathBuf; 0], "too little to keep");
    stays_away(20);
    owner.run("get f -o copy --timeout 3s").expect(4).says("is kept in");
    let [part] = hidden_files(&owner).try_into().unwrap();
    assert!(!owner.dir.join("copy").exists());
    // What is kept is checked like anything else.
    let mut kept = fs::read(&part).unwrap();
    kept[7 * MIB + 5] ^= 1;
    fs::write(&part, kept).unwrap();
    let asked = break_fetches(&relay, Vec::new());
    owner.file("get f -o copy", 0);
    assert_eq!(*asked.lock().unwrap(), [17]);
    assert!(owner.read("copy") == content && hidden_files(&owner).is_empty());

    // A link in its place is not written through, and damage leaves nothing behind.
    owner.write("precious", b"mine");
    for link in [std::os::unix::fs::symlink, fs::hard_link] {
        link(owner.dir.join("precious"), part.clone()).unwrap();
        owner.file("get f -o copy --force", 0);
        assert_eq!(owner.read("precious"), b"mine");
        fs::remove_file(&part).unwrap();
    }
    cloud.store.delete(&cloud.object(owner.rows()[23]));
    owner.run("get f -o damaged").expect(3);
    assert!(hidden_files(&owner).is_empty());
}

#[test]
fn on_a_disk_that_ignores_case_no_file_takes_the_place_of_another() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    for name in ["d/A", "d/a", "d/Sub/x", "d/sub/x", "d/sub/y"] {
        owner.write(name, name.as_bytes());
    }
    owner.files("put d", 0);
    let fat = "truncate -s 16M image && mkfs.vfat image && fusefat -o rw+ image disk";
    let disk = Disk::mount(&owner.dir, fat);
    // First into an empty folder, and then over what is there.
    for _ in 0..2 {
        let said = disk.run(&owner.command("get d -o disk --force --json")).expect(1).json();
        let (got, refused): (Vec<_>, Vec<_>) =
            said["files"].as_array().unwrap().iter().partition(|it| it["error"].is_null());
        assert_eq!((got.len(), &said["error"]), (3, &().into()), "{said}");
        assert!(refused.iter().all(|it| it["error"].to_string().contains("under another name")));
        for file in got {
            let content = disk.run(Command::new("cat").arg(file["path"].as_str().unwrap()));
            assert_eq!(file["name"], content.text());
        }
    }
    disk.run(&owner.command("get d/A -o disk/plain")).expect(0);
    disk.run(&owner.command("get d/a -o disk/PLAIN")).expect(1).says("--force");
    for _ in 0..2 {
        assert_eq!(owner.files("get d -o here/ --force", 0).len(), 5);
    }
}

#[test]
fn two_paths_to_one_place_are_told_by_the_inode() {
    let cloud = Embedded::start(Registry::standard());
    let (owner, folder, link) =
        (cloud.enrol(&cloud.config(Registry::standard())), cloud.path(), cloud.path());
    fs::create_dir(&folder).unwrap();
    std::os::unix::fs::symlink(&folder, &link).unwrap();
    let files = [("a", folder), ("b", link)].map(|(name, folder)| {
        let file = cloud.put(&owner, name, name.as_bytes(), "algebraic").unwrap();
        (file, Target::new(folder.join("f")).replacing(true))
    });
    let mut errors = Vec::new();
    block_on(owner.get_all(&files, Default::default(), &mut |_, _, got| errors.extend(got.err())))
        .unwrap();
    assert!(matches!(errors[..], [Error::SamePlace(_)]), "{errors:?}");
}

#[test]
fn every_folder_that_gains_an_entry_is_flushed_after_that() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.write("d/sub/f", b"content");
    owner.file("put d --scheme bls", 0);
    let invite = cloud.invite(Role::Owner);
    for (words, folders) in [
        ("get d/sub/f -o copy", &[""][..]),
        ("get d -o new/er/", &["", "/new", "/new/er", "/new/er/d", "/new/er/d/sub"]),
        ("publish d/sub/f -o d/public", &["/d"]),
        (&format!("init --home second --invite {}", invite.display()), &[""]),
    ] {
        let strace = ["strace", "-fyo", "trace", "-e", "trace=fsync,/^rename"];
        Output::of(&mut under(&strace, &owner.command(words))).expect(0);
        let trace = String::from_utf8(owner.read("trace")).unwrap();
        let after = trace.rsplit("/.holdproof-").next().unwrap();
        for folder in folders {
            let path = format!("{}{folder}>", owner.dir.canonicalize().unwrap().display());
            let is_flush = |line: &str| line.contains("fsync(") && line.contains(&path);
            assert!(after.lines().any(is_flush), "{words}: {folder}\n{trace}");
        }
    }
}
