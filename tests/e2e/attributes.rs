//! Modes and times, of files and of folders.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt},
    time::{Duration, UNIX_EPOCH},
};

use crate::harness::{Cloud, Owner};

fn set(owner: &Owner, path: &str, (mode, time): (u32, i64)) {
    let file = File::open(owner.dir.join(path)).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(time as u64)).unwrap();
    file.set_permissions(Permissions::from_mode(mode)).unwrap();
}

fn of(owner: &Owner, path: &str) -> (u32, i64) {
    fs::metadata(owner.dir.join(path)).map(|it| (it.mode() & 0o7777, it.mtime())).unwrap()
}

/// Each entry's field, as one line.
fn all(owner: &Owner, words: &str, field: &str) -> String {
    let values = owner.files(words, 0).into_iter().map(|it| it[field].to_string().replace('"', ""));
    Vec::from_iter(values).join(" ")
}

#[test]
fn an_update_takes_a_new_mode_or_time_and_sends_nothing() {
    let cloud = Cloud::shared();
    for flags in ["--parity 10%", "--scheme capdp", "--scheme zss", "--scheme bls"] {
        let owner = cloud.owner();
        let content = owner.store(5000, flags);
        for attributes in [(0o600, of(&owner, "f").1), (0o600, 1000)] {
            set(&owner, "f", attributes);
            owner.run("put f").expect(0).says("unchanged").says("keeps the modes and times");
            let updated = owner.file("update f f", 0);
            assert_eq!(
                (&updated["result"], &updated["bytes_sent"]),
                (&"updated".into(), &0.into())
            );
            owner.file("get f -o out --force", 0);
            assert_eq!(of(&owner, "out"), attributes);
        }
        owner.pipe("update f -", &content).expect(0).says("unchanged");
        assert_eq!(owner.file("update f f", 0)["version"], 3);
        owner.file("audit f --full", 0);
    }
    let owner = cloud.owner();
    owner.store(1000, "--scheme sampling");
    set(&owner, "f", (0o600, 1000));
    owner.run("update f f").expect(0).says("unchanged").says("keeps the modes and times");
}

const FOLDERS: [(&str, (u32, i64)); 5] = [
    ("/private/empty", (0o710, 1000)),
    ("/private", (0o700, 2000)),
    ("/read-only", (0o555, 3000)),
    ("/shared", (0o3775, 4000)),
    ("", (0o750, 5000)),
];

fn stored_tree(owner: Owner, files: usize) -> Owner {
    for folder in ["private", "read-only", "shared"] {
        (0..files).for_each(|number| owner.write(&format!("d/{folder}/{number}"), b"content"));
    }
    fs::create_dir(owner.dir.join("d/private/empty")).unwrap();
    FOLDERS.iter().for_each(|(path, attributes)| set(&owner, &format!("d{path}"), *attributes));
    assert_eq!(owner.files("put d", 0).len(), 3 * files + 1);
    owner
}

#[track_caller]
fn assert_like_d(owner: &Owner, copy: &str) {
    for (path, _) in FOLDERS {
        assert_eq!(of(owner, &format!("{copy}{path}")), of(owner, &format!("d{path}")), "{path}");
    }
}

#[test]
fn folders_come_back_with_their_modes_and_times() {
    let cloud = Cloud::shared();
    // One by one, and in a batch.
    for files in [1, 4] {
        let owner = stored_tree(cloud.owner(), files);
        assert_eq!(owner.files("ls", 0).len(), 3 * files + 1);
        owner.file("append d/private/0 d/shared/0", 0);
        owner.files("get d -o new", 0);
        assert_like_d(&owner, "new");

        owner.write("there/d/other", b"");
        ["there", "there/d"].iter().for_each(|path| set(&owner, path, (0o711, 9)));
        owner.files("get d -o there", 0);
        assert_eq!([of(&owner, "there").0, of(&owner, "there/d").0], [0o711; 2]);
        owner.run_unprivileged("get d -o there --force").expect(0);
        assert_like_d(&owner, "there/d");
        assert_eq!(of(&owner, "there").0, 0o711);

        owner.run("key export -o key").expect(0);
        let invite = cloud.invite(holdproof_runtime::Role::Owner);
        owner.files(&format!("init --home second --recover key --invite {}", invite.display()), 0);
        owner.files("get --all --home second -o all", 0);
        assert_like_d(&owner, "all/d");
    }
}

#[test]
fn a_second_get_finishes_the_folders_of_the_first() {
    let cloud = Cloud::shared();
    let owner = stored_tree(cloud.owner(), 2);
    owner.run_unprivileged("get d/read-only/0 d/shared/0 -o out").expect(0);
    // As one that was interrupted leaves it.
    set(&owner, "out/d/shared", (0o3775, 9));
    owner.run_unprivileged("get d/read-only/1 d/shared/1 d/private -o out").expect(0);
    assert_like_d(&owner, "out/d");
}

#[test]
fn an_update_takes_the_modes_and_times_of_folders() {
    let cloud = Cloud::shared();
    let owner = stored_tree(cloud.owner(), 2);
    assert_eq!(all(&owner, "update d d", "version"), "1 1 1 1 1 1 1");
    // A time needs one file to carry it, and a file that has changed will do.
    set(&owner, "d/private", (0o700, 2001));
    set(&owner, "d/shared", (0o3775, 1));
    owner.write("d/shared/1", b"new content");
    let results = all(&owner, "update d d", "result");
    assert_eq!(results, "unchanged ".repeat(6) + "updated");
    assert_eq!(all(&owner, "ls", "version"), "2 1 1 1 1 1 2");
    owner.files("get d -o one", 0);
    assert_like_d(&owner, "one");

    // A mode does not depend on any one file, and an update of a part keeps what lies above.
    set(&owner, "d/shared", (0o700, 1));
    assert_eq!(all(&owner, "update d/shared d/shared", "result"), "updated updated");
    owner.files("rm d/shared/0 d/private d/read-only", 0);
    owner.files("get d -o two", 0);
    assert_eq!([of(&owner, "two"), of(&owner, "two/shared")], [(0o750, 5000), (0o700, 1)]);
}
