//! Storing, listing, fetching and removing.

use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

use crate::harness::{Cloud, MIB, Output, binary, eventually, noise};

#[test]
fn files_of_every_awkward_size_come_back_and_pass() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let sizes = [0, 1, 4067, 4068, 4069, MIB / 2, MIB, 2 * MIB - 1, 2 * MIB + 1, 5 * MIB];
    for size in sizes {
        owner.write(&format!("in/{size}"), &noise(1, size));
    }
    for file in owner.files("put in", 0) {
        assert_eq!(file["name"], format!("in/{}", file["size"]));
        assert_eq!((&file["scheme"], &file["version"]), (&"algebraic".into(), &1.into()));
        assert!(file["bytes_sent"].as_u64() > file["size"].as_u64());
        assert_eq!(
            (file["id"].as_str().unwrap().len(), &file["deduplicated"]),
            (32, &false.into())
        );
    }
    assert_eq!(owner.files("get in -o out", 0).len(), sizes.len());
    for size in sizes {
        assert!(owner.read(&format!("out/{size}")) == noise(1, size), "{size}");
    }
    for audit in owner.files("audit --all --full", 0) {
        assert_eq!(
            (&audit["verdict"], &audit["guarantee"]),
            (&"passed".into(), &"every byte".into())
        );
        assert_eq!(audit["blocks_checked"], audit["blocks_total"]);
    }
    let sampled = owner.file(&format!("audit in/{}", 5 * MIB), 0);
    assert_eq!(sampled["guarantee"], "finds 1% loss with 99% probability");
    assert_eq!(sampled["proof_bytes"], 4112);
    assert!(sampled["blocks_checked"].as_u64().unwrap() < 460);
}

#[test]
fn standard_input_goes_in_and_standard_output_comes_out() {
    let cloud = Cloud::shared();
    let (owner, content) = (cloud.owner(), noise(2, 3 * MIB));
    owner.run("put -").expect(2).says("--name");
    owner.pipe("put - --name dump", &content).expect(0).says("stored");
    owner.pipe("put - --name dump", &content).expect(0).says("unchanged");
    owner.assert_holds("dump", &content);

    let mut reader = owner.spawn("get dump -o -");
    drop(reader.stdout.take());
    assert_eq!(Output::wait(reader).expect(0).stderr, "", "a closed pipe is no error");
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let listing = owner.command("ls").stdout(full).stderr(Stdio::piped()).spawn().unwrap();
    Output::wait(listing).expect(1).says("standard output");
}

#[test]
fn repeated_chunks_are_stored_and_audited_once() {
    let cloud = Cloud::start();
    let (owner, zeros) = (cloud.owner(), vec![0; 16 * MIB]);
    owner.write("f", &zeros);
    assert!(owner.file("put f", 0)["bytes_sent"].as_u64().unwrap() < 3 * MIB as u64);
    assert_eq!(cloud.store.list().len(), 1);
    assert_eq!(owner.file("audit f --full", 0)["blocks_total"], 513);
    owner.assert_holds("f", &zeros);
}

#[test]
fn a_taken_name_keeps_its_content() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let mut content = owner.store(3 * MIB, "");
    let id = owner.file("ls", 0)["id"].clone();
    let again = owner.file("put f", 0);
    assert_eq!(
        (&again["id"], &again["bytes_sent"], &again["version"]),
        (&id, &0.into(), &1.into())
    );
    let original = content.clone();
    content[3 * MIB - 1] ^= 1;
    for other in [&content[..], &original[..3 * MIB - 1], &[&original[..], b"x"].concat()] {
        owner.write("f", other);
        owner.run("put f").expect(1).says("holdproof update");
    }
    owner.run("put f --name f/inner").expect(1).says("a file and a folder");
    owner.assert_holds("f", &original);
}

#[test]
fn get_places_files_as_cp_would_and_never_replaces_unasked() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.write("a/b/run.sh", b"one");
    owner.write("c/run.sh", b"two");
    let script = owner.dir.join("a/b/run.sh");
    fs::set_permissions(&script, fs::Permissions::from_mode(0o750)).unwrap();
    owner.files("put a c", 0);

    owner.file("get a/b/run.sh -o copy", 0);
    let (copy, original) =
        (fs::metadata(owner.dir.join("copy")).unwrap(), fs::metadata(script).unwrap());
    assert_eq!(copy.permissions(), original.permissions());
    assert!(
        original.modified().unwrap().duration_since(copy.modified().unwrap()).unwrap().as_millis()
            < 1
    );
    owner.run("get c/run.sh -o copy").expect(1).says("--force");
    assert_eq!(owner.read("copy"), b"one");
    owner.file("get c/run.sh -o copy --force", 0);
    assert_eq!(owner.read("copy"), b"two");

    for (words, path) in [
        ("get a/b -o new", "new/run.sh"),
        ("get a/b/ -o new", "new/b/run.sh"),
        ("get a/b/run.sh -o slash/", "slash/run.sh"),
        ("get a/b/run.sh c/run.sh -o both", "both/a/b/run.sh"),
        ("get --all -o all", "all/a/b/run.sh"),
    ] {
        owner.files(words, 0);
        assert_eq!(owner.read(path), b"one", "{words}");
    }
    owner.run("get --all -o -").expect(2);
    owner.run("get c -o - --json").expect(2);
    owner.run("get nothing -o x").expect(1).says("holdproof ls");
}

#[test]
fn rm_frees_the_objects_and_the_name() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.write("ff", b"a neighbour");
    owner.file("put ff", 0);
    owner.store(3 * MIB, "");
    owner.file("delegate f --every 1s", 0);
    let id = owner.file("rm f", 0)["id"].clone();
    assert_eq!(owner.file("ls", 0)["name"], "ff");
    eventually("the objects are collected", || cloud.store.list().len() == 1);
    assert_eq!(cloud.auditor.database.number("SELECT COUNT(*) FROM watched"), 0);
    owner.assert_holds("ff", b"a neighbour");
    assert_ne!(owner.file("put f", 0)["id"], id);
}

#[test]
fn commands_that_need_no_home_and_wrong_usage() {
    let run = |words: &str| Output::of(binary("holdproof").args(words.split(' ')));
    assert_eq!(run("schemes --json").expect(0).json()["schemes"][0]["name"], "algebraic");
    run("completions bash").expect(0).says("--full-every");
    let pasted = run("init --home /nonexistent --invite holdproof-invite-v1:hunter2").expect(1);
    assert!(!pasted.says("not its text").stderr.contains("hunter2"));
    run("ls --home /nonexistent").expect(1).says("holdproof init");
    for wrong in
        ["audit", "rm", "audit f --all", "audit f --damage 0.5", "delegate f --every 0s", "frob"]
    {
        run(wrong).expect(2);
    }
}
