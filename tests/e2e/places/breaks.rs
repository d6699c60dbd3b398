//! Adoptions that break off, and a server that loses what it was given.

use super::{assert_restores, flip, meter::Meter, named, plant, set_up};
use crate::harness::{MIB, noise, tree::each};

#[test]
fn an_adoption_carries_on_after_a_break_and_one_that_is_refused_leaves_nothing_under_audit() {
    let (cloud, mut owner) = set_up();
    let meter = Meter::start(&cloud, &mut owner);
    let grow = |folder: &str| {
        (0..6).for_each(|it| owner.write(&format!("place/{folder}/{it}"), &noise(it, MIB + 1)))
    };
    grow("a");
    owner.shell("cd place; sha1sum a/* > $OLDPWD/sums");
    meter.breaking("Upload", 12, || owner.file("adopt f --volume-size 1MiB --check sums", 4));
    owner.run("audit f").expect(4).says("unfinished");
    owner.run("status f").expect(4).says("unfinished");
    meter.downloaded();
    // What has changed since the break was never the baseline.
    owner.shell("echo >> place/a/0; cd place; sha1sum a/* > $OLDPWD/sums");
    assert_eq!(owner.file("adopt f --check sums", 0)["added"], 7);
    assert!((2 * MIB..6 * MIB).contains(&meter.downloaded()));
    owner.file("audit f --full", 0);
    assert_restores(&owner, "", "place");

    grow("b");
    owner.shell("cd place; sha1sum a/* b/* > $OLDPWD/sums; echo >> b/5");
    assert_eq!(named(&owner.file("adopt f --check sums", 3)), ["b/5"]);
    owner.shell("rm -r place/b");
    owner.file("audit f --full", 0);
    assert_restores(&owner, "", "place");
}

#[test]
fn a_place_that_is_unmounted_during_an_adoption_changes_no_baseline() {
    let (cloud, mut owner) = set_up();
    let meter = Meter::start(&cloud, &mut owner);
    owner.shell("mkdir place/a place/b away; echo 1 > place/a/1; echo 2 > place/b/2");
    for flags in ["", "", "--accept"] {
        let (place, away) = (cloud.path("place"), owner.dir.join("away"));
        let hide = move |name| std::fs::rename(place.join(name), away.join(name)).unwrap();
        meter.before_a_folder(move || ["a", "b"].into_iter().for_each(hide));
        owner.run(&format!("adopt f {flags}")).expect(4).says("is it mounted?");
        owner.shell("mv away/* place");
        assert_eq!(owner.file("adopt f", 0)["entries"], 4);
    }
    assert!(!owner.verdicts().contains(&"failed".into()));
}

#[test]
fn adopting_again_makes_up_for_lost_recipes_and_with_accept_for_a_lost_listing_or_index() {
    let (cloud, owner) = set_up();
    plant(&owner);
    // After the adopted chunks come the listing, the index and the head, each twice.
    for lost in [3..5, 5..7] {
        owner.file("adopt f", 0);
        owner.rows()[lost].iter().for_each(|row| cloud.store.delete(&cloud.object(*row)));
        owner.drop_cache();
        owner.file("repair f", 3);
        owner.run("adopt f").expect(3).says("lost some of the list");
        assert_eq!(each(&owner.file("adopt f --accept", 0)["accepted_files"], "path"), [""]);
        owner.file("verify f", 0);
        owner.shell("mv place/c/empty .");
        assert_eq!(named(&owner.file("locate f", 3)), ["c/empty"]);
        owner.shell("mv empty place/c");
        owner.file("rm f", 0);
    }

    owner.file("adopt f", 0);
    cloud.store.damage_in(cloud.object(owner.rows()[0]), |recipe| recipe[60] ^= 1);
    assert!(named(&owner.file("repair f", 3)).is_empty());
    assert!(each(&owner.file("adopt f", 0)["accepted_files"], "path").is_empty());
    assert_eq!(owner.status()["health"], "intact");
}

#[test]
fn a_checksum_from_before_a_break_counts_only_for_the_pieces_that_it_was_made_from() {
    let (cloud, mut owner) = set_up();
    let meter = Meter::start(&cloud, &mut owner);
    meter.freeze_stamps();
    owner.write("place/a", &noise(1, MIB + 1));
    owner.write("place/b", &noise(2, 8 * MIB));
    owner.shell("cd place; sha1sum * > $OLDPWD/sha1; md5sum * > $OLDPWD/md5");
    let adopt =
        |list, code| owner.file(&format!("adopt f --volume-size 1MiB --check {list}"), code);
    // The first run leaves the right SHA-1 with the file's end, and the second adopts a rotten start.
    meter.breaking("Upload", 12, || adopt("sha1", 4));
    flip(&owner.dir.join("place/a"), 0);
    meter.breaking("Upload", 9, || adopt("md5", 4));
    assert_eq!(named(&adopt("sha1", 3)), ["a"]);
    assert!(owner.files("ls", 0).is_empty());
}

#[test]
fn what_was_accepted_is_reported_wherever_the_run_breaks_off() {
    let (cloud, mut owner) = set_up();
    let meter = Meter::start(&cloud, &mut owner);
    owner.shell("echo 1 > place/a; echo 2 > place/b");
    owner.file("adopt f", 0);
    owner.shell("rm place/a");
    let report = (0..50)
        .map(|calls| meter.breaking("", calls, || owner.run("adopt f --accept --json")))
        .find(|_| owner.file("ls", 0)["size"] == 2);
    let report = report.unwrap().says("tidying up after it failed").json();
    assert_eq!(each(&report["files"][0]["accepted_files"], "path"), ["a"]);
}
