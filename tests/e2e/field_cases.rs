//! The inputs that trip up other backup tools.

use std::{
    ffi::OsStr,
    fs,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, PermissionsExt, symlink},
    },
    sync::atomic::{AtomicU8, Ordering::Relaxed},
    time::{Duration, UNIX_EPOCH},
};

use holdproof_runtime::Role;

use crate::harness::{
    Cloud, MIB, Output, binary, clock, eventually, files_under, noise, relay::Relay,
};

#[test]
fn odd_names_come_back_exactly_and_are_shown_as_text() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let names: [&[u8]; 6] = [b"x\xFE", b"x\xFF", b"line\nbreak", b"\x1b[31mred", b"<b>&", b"-dash"];
    fs::create_dir_all(owner.dir.join("in/empty/emptier")).unwrap();
    for name in names {
        fs::write(owner.dir.join("in").join(OsStr::from_bytes(name)), name).unwrap();
    }
    let stored = owner.files("put in/", 0);
    assert_eq!(stored.iter().filter(|file| file["name_hex"].is_string()).count(), 2);
    owner.files("get in -o out", 0);
    for name in names {
        assert_eq!(fs::read(owner.dir.join("out").join(OsStr::from_bytes(name))).unwrap(), name);
    }
    assert!(owner.dir.join("out/empty/emptier").is_dir());
    let listing = owner.run("ls").expect(0).says(r"in/x\xFE").says(r"line\nbreak").text();
    assert_eq!((listing.lines().count(), listing.contains('\x1b')), (7, false));
    owner.files("audit in", 0);
}

#[test]
fn nothing_is_written_outside_the_target() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.write("d/sub/file", b"content");
    for name in ["../escape", "/etc/escape", "a/../../escape"] {
        owner.run(&format!("put d/sub/file --name {name}")).expect(1).says("`..`");
    }
    owner.files("put d", 0);
    for folder in ["out/d", "outside"] {
        fs::create_dir_all(owner.dir.join(folder)).unwrap();
    }
    symlink(owner.dir.join("outside"), owner.dir.join("out/d/sub")).unwrap();
    owner.run("get d -o out --force").expect(1).says("not a folder");
    assert!(files_under(&owner.dir.join("outside")).is_empty());

    rustix::fs::mkfifoat(rustix::fs::CWD, owner.dir.join("fifo"), rustix::fs::Mode::RWXU).unwrap();
    owner.run("get d/sub/file -o fifo --force").expect(1).says("not a file");
}

#[test]
fn links_pipes_and_missing_paths_are_named_and_the_rest_is_stored() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.write("d/good", b"good");
    owner.write("other/d", b"same last part");
    symlink("good", owner.dir.join("d/link")).unwrap();
    symlink(".", owner.dir.join("d/loop")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, owner.dir.join("d/fifo"), rustix::fs::Mode::RWXU)
        .unwrap();
    let files = owner.files("put d missing other/d", 1);
    let skipped = files.iter().filter(|file| file["error"].is_string());
    let skipped: Vec<&str> = skipped.map(|file| file["name"].as_str().unwrap()).collect();
    assert_eq!(skipped, ["d/fifo", "d/link", "d/loop", "missing", "other/d"]);
    assert_eq!(owner.file("ls", 0)["name"], "d/good");
}

#[test]
fn a_file_that_keeps_changing_is_not_stored() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    owner.write("f", &noise(1, 2 * MIB));
    // Each attempt makes a call while it has the file open, and each call changes the file's start.
    let relay = Relay::start(&cloud.storage, &[owner.identity()]);
    owner.redirect(Role::Storage, &relay.url);
    let (file, calls) =
        (fs::File::options().write(true).open(owner.dir.join("f")).unwrap(), AtomicU8::new(0));
    relay.on(move |call| {
        let count = calls.fetch_add(1, Relaxed);
        file.write_all_at(&[count], 0).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(count.into())).unwrap();
        call.pass()
    });
    owner.run("put f").expect(1).says("changed while it was being read");
    assert!(owner.files("ls", 0).is_empty());
}

#[test]
fn an_invite_works_once_however_it_was_saved() {
    let mut cloud = Cloud::start();
    let invite = fs::read_to_string(cloud.invite(Role::Owner)).unwrap();
    let wrapped = format!("\u{FEFF}\r\n{}\r\n{}\r\n\r\n", &invite[..76], &invite[76..]);
    let utf16: Vec<u8> = wrapped.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (owner, second) = (cloud.newcomer(), cloud.newcomer());
    owner.pipe("init --invite -", &invite.as_bytes()[..900]).expect(1).says("cut short");
    cloud.keys.stop();
    owner.pipe("init --invite -", &utf16).expect(4).says("the key server at");
    cloud.keys.start();
    owner.pipe("init --invite -", &utf16).expect(0);
    second.pipe("init --invite -", invite.as_bytes()).expect(1).says("has been used");

    let seed = owner.read("home/seed.key");
    let another = cloud.invite(Role::Owner);
    owner.run(&format!("init --invite {}", another.display())).expect(1).says("already has keys");
    assert_eq!(owner.read("home/seed.key"), seed);
    second.run(&format!("init --invite {}", another.display())).expect(0);
    for file in files_under(&owner.home()) {
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o077, 0, "{file:?}");
    }
}

#[test]
fn an_expired_invite_or_one_for_a_service_makes_no_owner() {
    let cloud = Cloud::start();
    let owner = cloud.newcomer();
    let for_auditor = cloud.invite(Role::Auditor);
    owner
        .run(&format!("init --invite {}", for_auditor.display()))
        .expect(1)
        .says("for the auditor");
    let mut invite = binary("holdproof-keys");
    let invite =
        Output::of(invite.args(["invite", "--valid-for", "1s", "--dir"]).arg(&cloud.keys.dir))
            .expect(0);
    let made = std::time::Instant::now();
    eventually("it has expired", || made.elapsed().as_secs() >= 2);
    owner.pipe("init --invite -", &invite.stdout).expect(1).says("expired");
}

#[test]
fn a_file_or_folder_that_cannot_be_read_is_named_and_the_rest_is_stored() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    (0..9).for_each(|i| owner.write(&format!("d/{i}"), b"content"));
    owner.write("d/shut/inside", b"content");
    owner.write("d/listed/file", b"content");
    owner.write("d/listed/folder/inside", b"content");
    let set_modes = |modes: [u32; 3]| {
        std::iter::zip(["d/4", "d/shut", "d/listed"], modes).for_each(|(it, mode)| {
            fs::set_permissions(owner.dir.join(it), fs::Permissions::from_mode(mode)).unwrap()
        })
    };
    set_modes([0, 0, 0o400]);
    let [text, json] = ["put d", "--json put ./d"].map(|words| owner.run_unprivileged(words));
    set_modes([0o700; 3]);
    text.expect(1).says("d/4: Permission denied").says("d/shut: Permission denied");
    let said = json.expect(1).json();
    let denied = said["files"].as_array().unwrap().iter();
    let denied = denied.filter(|it| it["error"].to_string().contains("Permission denied"));
    let mut names: Vec<_> = denied.map(|it| it["name"].as_str().unwrap()).collect();
    names.sort();
    // What cannot even be looked at goes by its path, and the rest by the name that it would have.
    assert_eq!(names, ["./d/listed/file", "./d/listed/folder", "d/4", "d/shut"]);
    assert_eq!(owner.files("ls", 0).len(), 8);
}

#[test]
fn one_file_of_ten_that_cannot_be_checked_is_counted_and_named() {
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    (0..10).for_each(|i| owner.write(&format!("d/{i}"), &noise(1, if i == 6 { 900 } else { 9 })));
    owner.files("put d", 0);
    let object = cloud.storage.dir.join("objects").join(cloud.store.list()[0].as_ref());
    fs::remove_file(&object).unwrap();
    fs::create_dir(&object).unwrap();
    for command in ["audit", "verify"] {
        owner
            .run(&format!("{command} d"))
            .expect(4)
            .says("unanswered  d/6")
            .says("Of 10 files: 1 not checked");
    }
}

#[test]
fn clocks_an_hour_apart_are_skew_and_never_damage() {
    let mut cloud = Cloud::start();
    let mut owner = cloud.owner();
    cloud.storage.env.extend(clock(3600));
    cloud.storage.restart();
    owner.env = clock(-3600);
    let content = owner.store(1000, "");
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(2);
    owner.run("audit f").expect(0).says("clock skew: the server's is 2h");
    owner.run("status f").expect(0).says("intact").says("clock skew: the auditor's is 1h");
    owner.run("history f").expect(0);
    owner.assert_holds("f", &content);
    assert!(cloud.auditor.log().contains("clock skew"));
}

#[test]
fn every_file_of_keys_reads_the_same_after_windows_has_saved_it() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let content = owner.store(1000, "");
    owner.write("passphrase", b"open sesame\n");
    owner.run("key export -o key").expect(0);
    owner.run("key export -o sealed --passphrase-file passphrase").expect(0);
    let home = ["identity.toml", "seed.key", "ca.pem", "tls.pem", "revoked"]
        .map(|it| format!("home/{it}"));
    for name in home.iter().map(String::as_str).chain(["key", "sealed", "passphrase"]) {
        let text = format!("\u{FEFF}\n{}\n\n", String::from_utf8(owner.read(name)).unwrap())
            .replace('\n', "\r\n");
        owner.write(name, &text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>());
    }
    owner.assert_holds("f", &content);
    for key in ["key", "sealed"] {
        let invite = cloud.invite(Role::Owner);
        owner.file(
            &format!(
                "init --invite {} --recover {key} --passphrase-file passphrase --home {key}-home",
                invite.display()
            ),
            0,
        );
    }
}
