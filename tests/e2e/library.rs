//! The owner as a library.

#[allow(dead_code)]
#[path = "../../common/client/examples/round_trip.rs"]
mod example;

use std::{fs, path::Path, time::Duration};

use holdproof_client::{
    Auditing, Config, Edit, Error, ErrorKind, File, Input, Name, Outcome, Owner, PutOptions,
    RecoveryKey, Registry, Strength, Target, Terms, Tokens, Verdict,
};
use holdproof_runtime::Role;

use crate::harness::{
    Cloud, MIB, block_on,
    embedded::{Embedded, status},
    eventually, noise,
    relay::{self, Relay},
};

#[test]
fn the_example_stores_audits_and_fetches_in_a_home_that_the_command_line_opens() {
    let cloud = Cloud::shared();
    let (owner, content) = (cloud.newcomer(), noise(1, 2 * MIB));
    owner.write("f", &content);
    let paths =
        [owner.home(), cloud.invite(Role::Owner), owner.dir.join("f"), owner.dir.join("copy")];
    block_on(example::round_trip(paths)).unwrap();
    assert!(owner.read("copy") == content);
    assert_eq!(owner.file("status example", 0)["audits_passed"], 1);
    owner.assert_holds("example", &content);
}

#[test]
fn a_file_that_was_looked_up_long_ago_is_acted_on_as_it_is_now() {
    let cloud = Embedded::start(Registry::standard());
    let owner = cloud.enrol(&cloud.config(Registry::standard()));
    let file = cloud.put(&owner, "f", b"one", "algebraic").unwrap();
    block_on(file.delegate(&Terms::every(Duration::from_secs(3600)))).unwrap();
    assert!(matches!(status(&owner, &file).auditing, Auditing::Scheduled { .. }));

    let edit = Edit { insert: Some(Input::Path(cloud.write(b", two"))), ..Edit::default() };
    assert_eq!(block_on(file.edit(edit, |_| {})).unwrap().outcome, Outcome::Updated);
    assert_eq!(block_on(file.audit(Strength::FULL)).unwrap().audit.version, 2);
    assert!(block_on(file.revoke()).unwrap());
    assert_eq!(status(&owner, &file).auditing, Auditing::No);
    assert!(block_on(file.remove()).unwrap().auditor_not_told.is_none());
    assert!(matches!(block_on(file.audit(Strength::FULL)), Err(Error::Gone)));
}

#[test]
fn damage_and_mistakes_come_as_values() {
    let cloud = Embedded::start(Registry::standard());
    let config = cloud.config(Registry::standard());
    assert!(matches!(block_on(Owner::open(&config)), Err(Error::NoKeys(_))));
    let (owner, content) = (cloud.enrol(&config), noise(1, 5000));
    let file = cloud.put(&owner, "f", &content, "algebraic").unwrap();
    assert!(matches!(cloud.put(&owner, "f", b"other", "algebraic"), Err(Error::NameTaken)));
    assert_eq!(cloud.put(&owner, "g", b"", "none").err().unwrap().kind(), ErrorKind::Usage);

    fs::remove_file(&cloud.objects()[0]).unwrap();
    let checked = block_on(file.locate()).unwrap();
    assert_eq!((checked.verdict, checked.damaged.first()), (Verdict::Failed, Some(&(0..5000))));
    let copy = cloud.path();
    let error = block_on(file.get(Target::new(&copy), Default::default())).unwrap_err();
    assert!(error.kind() == ErrorKind::Damage && !copy.exists(), "{error}");
    assert!(matches!(block_on(file.repair(Some(&cloud.write(b"other")))), Err(Error::Differs)));
    let repaired = block_on(file.repair(Some(&cloud.write(&content)))).unwrap();
    assert_eq!((repaired.checked.verdict, repaired.chunks), (Verdict::Passed, 1));
}

#[test]
fn options_out_of_range_are_refused_before_anything_is_done() {
    fn refused<T>(result: Result<T, Error>) {
        let error = result.err().unwrap();
        assert!(matches!(error, Error::OutOfRange(_)), "{error}");
        assert_eq!(error.kind(), ErrorKind::Usage);
    }
    let (cloud, hour) = (Embedded::start(Registry::standard()), Duration::from_secs(3600));
    let (config, invite) = (cloud.config(Registry::standard()), cloud.invite());
    let mut endless = config.clone();
    endless.timeout = Duration::MAX;
    refused(block_on(Owner::init(&endless, &invite)));
    let owner = block_on(Owner::init(&config, &invite)).unwrap();
    refused(block_on(Owner::open(&endless)));

    let file = cloud.put(&owner, "f", &noise(1, MIB), "secdpos").unwrap();
    for count in [0, Tokens::MOST + 1] {
        let (name, mut options) = (Name::new(b"g").unwrap(), PutOptions::default());
        (options.dedup, options.tokens.count) = (true, Some(count));
        refused(block_on(owner.put(&name, Input::Path(cloud.write(&noise(2, MIB))), &options)));
        refused(block_on(file.renew(options.tokens, None)));
    }
    for period in [Duration::ZERO, Duration::from_millis(999), Duration::MAX] {
        refused(block_on(file.delegate(&Terms::every(period))));
        let mut terms = Terms::every(hour);
        terms.full_every = Some(period);
        refused(block_on(file.delegate(&terms)));
    }
    for passphrase in ["", "two\nlines"] {
        let (key, path) = (RecoveryKey::of(&config).unwrap(), cloud.path());
        refused(key.write(&path, || Ok(Some(passphrase.to_owned().into()))));
        assert!(!path.exists());
    }
    assert_eq!(block_on(owner.files_and_uploads(None)).unwrap().len(), 1);
    assert_eq!(status(&owner, &file).auditing, Auditing::No);
    assert_eq!(block_on(file.verify()).unwrap().verdict, Verdict::Passed);
}

#[test]
fn a_file_that_outlives_its_owner_still_asks_for_revocations() {
    let cloud = Embedded::start(Registry::standard());
    let config = cloud.config(Registry::standard());
    let _kept = cloud.put(&cloud.enrol(&config), "f", b"one", "algebraic").unwrap();
    let list = config.home.join("revoked");
    fs::remove_file(&list).unwrap();
    eventually("the list has been fetched again", || list.exists());
}

#[test]
fn the_auditor_hears_of_an_edit_whose_receipt_was_lost_by_a_file_older_than_its_delegation() {
    let cloud = Cloud::start();
    let user = cloud.owner();
    user.store(1000, "");
    user.write("more", b"more");
    let (relay, mut config) =
        (Relay::start(&cloud.storage, &[user.identity()]), Config::new(user.home()));
    config.storage_url = Some(relay.url.parse().unwrap());
    let owner = block_on(Owner::open(&config)).unwrap();
    let file = block_on(owner.file(&Name::new(b"f").unwrap())).unwrap();
    block_on(file.delegate(&Terms::every(Duration::from_secs(3600)))).unwrap();

    let edit = Edit { insert: Some(Input::Path(user.dir.join("more"))), ..Edit::default() };
    relay.on(|call| async move {
        let commits = call.method == "CommitVersion";
        let reply = call.pass().await;
        if commits { relay::lost() } else { reply }
    });
    assert!(matches!(block_on(file.edit(edit.clone(), |_| {})), Err(Error::Unreachable(_))));
    relay.on(|call| call.pass());
    assert_eq!(block_on(file.edit(edit, |_| {})).unwrap().file.version, 2);
    assert_eq!(user.catalog().number("SELECT told FROM files"), 2);
}

/// A program can spawn these. It is enough that this compiles.
#[allow(dead_code)]
fn operations_are_send(owner: &Owner, file: &File, config: &Config, name: &Name, path: &Path) {
    fn send(_: impl Future + Send) {}
    send(Owner::init(config, path));
    send(owner.put(name, Input::Stdin, &PutOptions::default()));
    send(owner.put_all(Vec::new(), None, &PutOptions::default(), &mut |_, _| {}));
    send(owner.update(name, Input::Stdin, &mut |_, _| {}));
    send(owner.status(&[], &mut |_, _| {}));
    send(owner.recover(&mut |_, _| {}));
    send(owner.audit_published(path, Strength::FULL));
    send(file.audit(Strength::FULL));
    send(file.get(Target::new(path), Default::default()));
    send(file.edit(Default::default(), |_| {}));
    send(file.repair(None));
    send(file.verify());
    send(file.renew(Default::default(), None));
    send(file.delegate(&Terms::every(Default::default())));
    send(file.revoke());
    send(file.history(1));
    send(file.publish(Target::new(path)));
    send(file.export_evidence(Target::new(path)));
    send(file.remove());
}
