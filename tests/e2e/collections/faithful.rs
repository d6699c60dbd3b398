//! What goes into a snapshot, and what comes out.

use std::{
    fs,
    os::unix::fs::{FileExt, MetadataExt},
    sync::atomic::{AtomicBool, Ordering},
};

use rustix::fs::{XattrFlags, setxattr};
use serde_json::{Value, json};

use crate::harness::{
    Cloud, MIB, Output, Owner, noise,
    tree::{assert_same, each},
    under,
};

/// A `t` with one of everything.
pub(crate) fn plant_oddities(owner: &Owner) {
    owner.write("t/big", &noise(1, 3 * MIB));
    owner.shell(
        r#"cd t; mkdir -p empty deep/er/est private sticky
        seq 100000 > text; : > nothing; echo x > $'not \xfe utf-8\n'; echo y > -dash
        echo z > "$(printf 'n%.0s' {1..255})"; echo secret > private/file; echo go > program
        ln text deep/er/text-again; ln text also-text
        ln -s text link; ln -s /nowhere dangling; ln -s ../.. deep/up; ln -P link link-again
        truncate -s 64M sparse; echo middle | dd of=sparse bs=1M seek=20 conv=notrunc status=none
        if [ "$(id -u)" = 0 ]; then chown -h 1234:5678 program link private; fi
        chmod 4755 program; chmod 400 private/file; chmod 700 private; chmod 3777 sticky
        touch -h -d '1969-07-20 20:17:40.123456789' text link; touch -d '2300-01-01' nothing
        touch -d '2001-02-03 04:05:06.000000007' deep/er empty ."#,
    );
    for path in ["t", "t/text", "t/deep"] {
        setxattr(owner.dir.join(path), "user.ward", b"7\0\xff", XattrFlags::empty()).unwrap();
    }
}

#[test]
fn every_kind_of_entry_comes_back_as_it_was() {
    let owner = Cloud::shared().owner();
    plant_oddities(&owner);
    let taken = owner.file("snapshot t", 0);
    assert_eq!((&taken["entries"], &taken["added"]), (&json!(21), &json!(21)));
    assert!(taken["bytes_sent"].as_u64().unwrap() < 4 * MIB as u64, "the holes were sent");
    owner.drop_cache();
    assert_eq!(owner.file("get t -o out", 0)["warnings"], Value::Null);
    assert_same(&owner.dir.join("t"), &owner.dir.join("out"));
    assert!(fs::metadata(owner.dir.join("out/sparse")).unwrap().blocks() < 1000);

    let listed = Value::from(owner.files("ls t/deep", 0));
    assert_eq!(
        each(&listed, "name"),
        ["t/deep/er", "t/deep/er/est", "t/deep/er/text-again", "t/deep/up"]
    );
    assert_eq!(each(&listed, "kind"), ["folder", "folder", "file", "link"]);
    assert_eq!(owner.file("ls t/big", 0)["size"], 3 * MIB);
    assert_eq!(owner.file("ls", 0)["kind"], "collection");
    assert!(owner.files("ls t", 0).iter().any(|it| it["name_hex"].is_string()));
}

#[test]
fn a_part_is_placed_as_a_file_or_a_folder_would_be() {
    let owner = Cloud::shared().owner();
    plant_oddities(&owner);
    owner.file("snapshot t --name a/t", 0);
    owner.file("get a/t/private -o one", 0);
    owner.file("get a/t/private -o two/", 0);
    owner.file("get a/t/big -o two", 0);
    owner.files("get a/t/big a/t/link -o three", 0);
    owner.file("get --all -o four", 0);
    for (original, copy) in [("t/private", "one"), ("t/private", "two/private"), ("t", "four/a/t")]
    {
        assert_same(&owner.dir.join(original), &owner.dir.join(copy));
    }
    assert!(["two/big", "three/a/t/big"].iter().all(|it| owner.read(it) == owner.read("t/big")));
    assert!(owner.dir.join("three/a/t/link").is_symlink());
    owner.assert_holds("a/t/sparse", &owner.read("t/sparse"));
    owner.run("get a/t/deep -o -").expect(1).says("not a file");
    owner.run("get a/t/big/none -o five").expect(1).says("has nothing at this path");
    owner.run("rm a/t/big").expect(1).says("lies in the collection a/t");
    owner.run("put t/big --name a/t/more").expect(1).says("a file and a folder");
    owner.run("put t/big --name a/t").expect(1).says("it is a collection");
    owner.run("update a/t t").expect(1).says("it is a collection");
    owner.run("append a/t t/big").expect(1).says("it is a collection");
    owner.run("snapshot t --name a").expect(1).says("a file and a folder");
    owner.run("snapshot t/big").expect(1).says("is not a folder");
    owner.file("put t/big", 0);
    owner.run("snapshot t --name big").expect(1).says("not a collection");
}

#[test]
fn a_restore_replaces_only_with_force_and_never_writes_through_a_link() {
    let owner = Cloud::shared().owner();
    ["t/sub/f", "t/g", "t/h"].iter().for_each(|name| owner.write(name, b"new"));
    owner.file("snapshot t", 0);
    owner.shell("mkdir -p out/t away; echo old > away/g; echo old > out/t/h; cd out/t; ln -s ../../away sub; ln -s ../../away/g g");
    owner.run("get t -o out").expect(1).says("t/h exists");
    assert_eq!(owner.read("out/t/h"), b"old\n");
    owner.run("get t -o out --force").expect(1).says("sub is there and is not a folder");
    assert_eq!([owner.read("out/t/h"), owner.read("out/t/g")], [b"new"; 2]);
    assert_eq!((owner.read("away/g"), owner.dir.join("away/f").exists()), (b"old\n".into(), false));
    owner.run("get t -o home/t").expect(1).says("is inside your Holdproof home");
}

#[test]
fn the_home_specials_and_what_is_excluded_stay_out() {
    let owner = Cloud::shared().owner();
    ["keep.tmp", "a/x.tmp", "build/y", "a/build", "a/top", "top"]
        .iter()
        .for_each(|it| owner.write(it, b"1"));
    owner.write("patterns", b"\xEF\xBB\xBF# a comment\r\n*.tmp\r\n!keep.tmp\r\nbuild/\r\n");
    owner.shell("mkfifo pipe; ln home/seed.key seed");
    let output = owner.run("snapshot . --name t --exclude-from patterns --exclude /top --json");
    let output = output.expect(0).says("belongs to the home").says("skipped pipe");
    assert_eq!(each(&output.json()["files"][0]["skipped"], "path"), ["pipe"]);
    let names = each(&owner.files("ls t", 0).into(), "name");
    assert_eq!(names, ["t/a", "t/a/build", "t/a/top", "t/keep.tmp", "t/patterns"]);
    owner.run("snapshot home").expect(1).says("is inside your Holdproof home");
    owner.run("snapshot a --exclude [z-a]").expect(2).says("pattern");
}

#[test]
fn one_file_system_stores_a_mount_as_an_empty_folder() {
    let owner = Cloud::shared().owner();
    owner.shell("mkdir -p t/mount");
    let script = r#"mount -t tmpfs none t/mount; touch t/mount/f; exec "$@""#;
    for (flag, entries) in [("", 2), ("--one-file-system", 1)] {
        let command = owner.command(&format!("snapshot t --json {flag}"));
        let output =
            Output::of(&mut under(&["unshare", "-rm", "sh", "-ec", script, "-"], &command));
        assert_eq!(output.expect(0).json()["files"][0]["entries"], entries);
    }
}

#[test]
fn what_cannot_be_read_makes_a_partial_snapshot_which_pushes_out_no_whole_one() {
    let owner = Cloud::shared().owner();
    owner.grow(1, 6, 100);
    let whole = owner.snapshot("");
    owner.shell("chmod 0 t/d0/f0 t/d1");
    for _ in 0..2 {
        let output =
            owner.run_unprivileged("snapshot t --json").expect(1).says("Permission denied");
        assert_eq!(each(&output.json()["files"][0]["skipped"], "path"), ["d0/f0", "d1"]);
    }
    owner.shell("chmod 700 t/d1");
    assert_eq!(owner.file("snapshots t", 0)["snapshots"][2]["partial"], true);
    owner.run("get t -o out").expect(0).says("partial");
    owner.run(&format!("forget t {whole}")).expect(1).says("only partial");
    owner.file("forget t --keep-last 1", 0);
    assert_eq!(owner.snapshots().len(), 2);
    owner.assert_restores(&whole, &owner.dir.join(&whole));
}

#[test]
fn a_file_that_never_holds_still_is_named_and_left_out() {
    let (owner, done) = (Cloud::shared().owner(), AtomicBool::new(false));
    owner.write("t/restless", &noise(1, 8 * MIB));
    let file = fs::File::options().write(true).open(owner.dir.join("t/restless")).unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                file.write_all_at(b"x", 0).unwrap();
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
        });
        let output = owner.run("snapshot t");
        done.store(true, Ordering::Relaxed);
        output
    });
    output.expect(1).says("left out restless: it changed");
    assert_eq!(owner.files("ls t", 0).len(), 0);
}

#[test]
fn a_long_listing_is_one_json_document() {
    let owner = Cloud::shared().owner();
    owner.shell("mkdir t; cd t; seq -w 17000 | xargs touch");
    owner.file("snapshot t", 0);
    let names = each(&owner.files("ls t", 0).into(), "name");
    assert!(names.into_iter().eq((1..=17_000).map(|number| format!("t/{number:05}"))));
}

#[test]
fn put_suggests_a_snapshot_for_a_large_folder_only() {
    let owner = Cloud::shared().owner();
    owner.grow(1, 100, 10);
    assert!(owner.run("put t --json").expect(0).stderr.contains("holdproof snapshot"));
    assert_eq!(owner.run("put t/d0").expect(0).stderr, "");
}
