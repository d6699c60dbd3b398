//! The API and the formats, from another language.

use std::{os::unix::fs::FileExt, process::Command};

use crate::{
    collections::faithful::plant_oddities,
    harness::{Backends, Cloud, MIB, Output, provided, tree::assert_same, unique},
};

#[test]
fn python_audits_a_file_with_stubs_made_from_the_proto_files() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(3 * MIB, "");
    let audit = || {
        let mut python = Command::new(provided("TEST_PYTHON"));
        python.current_dir(env!("CARGO_MANIFEST_DIR")).args(["tests/python/audit.py", "proto"]);
        python.arg(owner.home()).arg(format!("127.0.0.1:{}", cloud.storage.port));
        Output::of(python.env("no_grpc_proxy", "127.0.0.1")).expect(0).text()
    };
    assert_eq!(audit(), "passed\n");
    cloud.store.damage(|object| object.fill(0));
    assert_eq!(audit(), "failed\n");
}

#[test]
fn python_restores_snapshots_from_the_recovery_key_and_the_servers_data() {
    let cloud = Cloud::start_with(Backends { postgres: false, s3: false }, |_| {});
    let owner = cloud.owner();
    owner.store(1000, "");
    plant_oddities(&owner);
    owner.grow(1, 9, 100_000);
    let forgotten = owner.snapshot("--volume-size 1MiB --parity 10%");
    // Enough of each for lists of parts that are nested, and for a listing of several pages.
    owner.shell("rm -r t/d0; mkdir t/many; cd t/many; seq 3000 | xargs touch");
    let holes = std::fs::File::create(owner.dir.join("t/holes")).unwrap();
    (0..300).for_each(|number| holes.write_all_at(b"x", number << 14).unwrap());
    let first = owner.snapshot("");
    owner.grow(2, 3, 100_000);
    let second = owner.snapshot("--compression off");
    owner.file(&format!("forget t {forgotten}"), 0);
    owner.run("key export -o key").expect(0);
    for id in [first, second] {
        let (mut python, out) = (Command::new(provided("TEST_PYTHON")), owner.dir.join(unique()));
        python.current_dir(env!("CARGO_MANIFEST_DIR")).args(["tests/python/restore.py", "proto"]);
        python.arg(owner.dir.join("key")).arg(&cloud.storage.dir).args(["t", &id]).arg(&out);
        Output::of(&mut python).expect(0);
        assert_same(&owner.dir.join(id), &out);
    }
}
