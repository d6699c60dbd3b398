//! The owner's home: among the files that are stored, and on a network.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use crate::harness::{Cloud, Output, disk::Disk, files_under};

const REFUSED: &str = "is inside your Holdproof home";

#[test]
fn a_folder_with_the_home_in_it_is_stored_without_it_while_others_use_the_catalog() {
    let cloud = Cloud::shared();
    let mut owner = cloud.owner();
    (0..300).for_each(|number| owner.write(&format!("me/{number}"), b"content"));
    let home = owner.dir.join("me/.local/holdproof");
    fs::create_dir(home.parent().unwrap()).unwrap();
    fs::rename(owner.home(), &home).unwrap();
    symlink(&home, owner.home()).unwrap();
    fs::hard_link(home.join("catalog.db"), owner.dir.join("me/00-copy")).unwrap();
    fs::hard_link(home.join("seed.key"), owner.dir.join("me/seed")).unwrap();
    owner.env.insert("HOLDPROOF_HOME".into(), "home/.".into());

    let done = AtomicBool::new(false);
    let [put, update] = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                owner.run("ls").expect(0);
            }
        });
        let outputs = ["put me", "update me me"].map(|words| owner.run(words));
        done.store(true, SeqCst);
        outputs
    });
    for output in [put, update] {
        output.expect(0).says("left out me/.local/holdproof").says("left out me/00-copy");
    }
    let listed = owner.files("ls", 0);
    assert_eq!((listed.len(), &listed[0]["name"]), (301, &"me/.local".into()));
    owner.files("audit me", 0);
}

#[test]
fn no_command_reads_or_writes_the_home_by_any_path() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let content = owner.store(1000, "--scheme bls");
    owner.file("put f --name counted --scheme sampling", 0);
    // As 0.1.0 would have stored it.
    owner.file("put f --name home/seed.key", 0);
    owner.file("put f --name home/locks/new/file", 0);
    let (catalog, seed) = (owner.home().join("catalog.db"), owner.read("home/seed.key"));
    symlink(&catalog, owner.dir.join("soft")).unwrap();
    symlink(owner.home(), owner.dir.join("door")).unwrap();
    fs::hard_link(&catalog, owner.dir.join("hard")).unwrap();
    owner.write("home/locks/deep", b"");
    fs::rename(owner.home().join("seed.key"), owner.dir.join("secret")).unwrap();
    symlink("../secret", owner.home().join("seed.key")).unwrap();

    for path in ["home/catalog.db-shm", "soft", "hard", "door/seed.key", "door/locks/deep"] {
        for words in [
            "put PATH --name x",
            "update f PATH",
            "append f PATH",
            "edit f --at 0 --insert PATH",
            "repair f --from PATH",
            "renew counted --from PATH",
            "audit --public PATH",
        ] {
            owner.run(&words.replace("PATH", path)).expect(1).says(REFUSED);
        }
    }
    for words in [
        "put home",
        "put door/ --name x",
        "put home/locks",
        "get f -o home/catalog.db --force",
        "get f -o door/catalog.db-journal",
        "get f -o door/deeper/",
        "get f -o new/../home/deeper/",
        "get f -o secret --force",
        "key export -o home/catalog.db-journal",
        "get home -o . --force",
        "publish f -o door/seed.key --force",
        "evidence export f -o home/seed.key --force",
    ] {
        owner.run(words).expect(1).says(REFUSED);
    }
    let mut put = owner.command("put - --name x");
    Output::of(put.stdin(File::open(&catalog).unwrap())).expect(1).says(REFUSED);
    let end = File::options().append(true).open(&catalog).unwrap();
    let get = owner.command("get f -o -").stdout(end).stderr(Stdio::piped()).spawn();
    Output::wait(get.unwrap()).expect(1).says(REFUSED);

    assert!(!owner.home().join("deeper").exists() && !owner.home().join("locks/new").exists());
    assert!(owner.read("home/seed.key") == seed && owner.files("ls", 0).len() == 4);
    owner.assert_holds("f", &content);
}

#[test]
fn a_home_that_other_machines_may_reach_keeps_no_write_ahead_log() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let content = owner.store(1000, "");
    (0..20).for_each(|number| owner.write(&format!("d/{number}"), b"content"));
    // Byte 18 of an SQLite file is 2 with a write-ahead log, and 1 with a rollback journal.
    let journal = || owner.read("home/catalog.db")[18];
    assert_eq!(journal(), 2);

    let disk = Disk::mount(&owner.dir, "bindfs --no-allow-other home disk");
    let from_afar = |words: &str| -> Command { owner.command(&format!("{words} --home disk")) };
    disk.run(&from_afar("ls")).expect(0);
    assert_eq!(journal(), 1);
    std::thread::scope(|scope| {
        for words in ["put d", "put d --name e", "audit f"] {
            scope.spawn(|| disk.run(&from_afar(words)).expect(0));
        }
    });
    drop(disk);

    // The machine that serves it sees a local disk.
    assert_eq!((owner.files("audit --all", 0).len(), journal()), (41, 1));
    owner.assert_holds("f", &content);
    assert!(!files_under(&owner.home()).iter().any(|path| path.ends_with("catalog.db-wal")));
}
