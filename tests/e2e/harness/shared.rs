//! One deployment for all the tests that damage nothing.

use std::{
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::LazyLock,
};

use holdproof_runtime::Role;

use super::{Cloud, Owner};

/// A static is never dropped. So a shell cleans up when its input closes, however this process ends.
static CLOUD: LazyLock<(Cloud, Child)> = LazyLock::new(|| {
    let mut cloud = Cloud::start();
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"trap '' INT; cat; kill -9 "$@"; rm -rf "$0""#]).arg(cloud.dir.path());
    shell.args(cloud.services().map(|service| service.pid().to_string()));
    (
        cloud,
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
    )
});

/// It gives a test owners of its own, and no way to the services, their databases or their store.
/// Deduplicated content would be shared with other tests, so it does not belong here.
pub(crate) struct Shared(&'static Cloud);

impl Cloud {
    pub(crate) fn shared() -> Shared {
        Shared(&CLOUD.0)
    }
}

impl Shared {
    pub(crate) fn owner(&self) -> Owner {
        self.0.owner()
    }

    pub(crate) fn newcomer(&self) -> Owner {
        self.0.newcomer()
    }

    pub(crate) fn invite(&self, role: Role) -> PathBuf {
        self.0.invite(role)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        for service in [&self.0.keys, &self.0.storage, &self.0.auditor] {
            service.check_log();
        }
    }
}
