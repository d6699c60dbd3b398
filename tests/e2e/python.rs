//! The API from another language.

use std::process::Command;

use crate::harness::{Cloud, MIB, Output, provided};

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
