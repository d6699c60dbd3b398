//! Data that is audited where it lies. The place is called `f`, and so is its collection.

mod breaks;
mod bucket;
mod changes;
mod checks;
mod guards;
mod meter;
mod watched;

use std::{fs, os::unix::fs::FileExt, path::Path};

use serde_json::Value;

use crate::harness::{Backends, Cloud, MIB, Output, Owner, noise, tree::each};

/// The owner has the place as `place`. The server sees it on a read-only mount, and is not root there.
pub(crate) fn set_up() -> (Cloud, Owner) {
    let cloud =
        Cloud::start_with(Backends { s3: false, ..Backends::from_environment() }, |cloud| {
            let place = cloud.path("place").display().to_string();
            fs::create_dir(&place).unwrap();
            let mount = format!(
                "mount --bind -o ro {place} {place} && ! touch {place}/x 2>/dev/null && \
             exec setpriv --bounding-set=-all --inh-caps=-all \"$@\""
            );
            cloud.storage.wrapper =
                ["unshare", "--map-root-user", "--mount", "sh", "-c", &mount, "sh"]
                    .map(String::from)
                    .into();
            cloud.storage.set("in-place", format!("f={place}"));
            cloud.storage.set("in-place-for", "f=*");
            cloud.auditor.set("webhook-hosts", "127.0.0.1");
            cloud.auditor.set("alert-delay", "1s");
        });
    let owner = cloud.owner();
    std::os::unix::fs::symlink(cloud.path("place"), owner.dir.join("place")).unwrap();
    (cloud, owner)
}

/// Five files in three chunks. Each shares one with another.
pub(crate) fn plant(owner: &Owner) {
    for (name, size) in
        [("a", 5000), ("big/one", 2 * MIB + 9), ("c/empty", 0), ("c/small", 70), ("z", 9000)]
    {
        owner.write(&format!("place/{name}"), &noise(size as u64, size));
    }
}

/// Flips a bit, and puts the time back.
fn flip(path: &Path, at: u64) {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    let modified = file.metadata().unwrap().modified().unwrap();
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 1], at).unwrap();
    file.set_modified(modified).unwrap();
}

fn named(entry: &Value) -> Vec<String> {
    each(&entry["damaged_files"], "path")
}

#[track_caller]
fn assert_restores(owner: &Owner, flags: &str, like: &str) {
    let out = crate::harness::unique();
    owner.file(&format!("get f -o {out} {flags}"), 0);
    let mut diff = std::process::Command::new("diff");
    Output::of(
        diff.args(["-r", "--no-dereference", &format!("{like}/"), &out]).current_dir(&owner.dir),
    )
    .expect(0);
}
