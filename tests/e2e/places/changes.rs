//! Adopting a folder, and what becomes of each change to it.

use super::{assert_restores, flip, meter::Meter, named, plant, set_up};
use crate::harness::{MIB, noise, tree::each};

#[test]
fn a_place_is_adopted_with_little_sent_and_each_kind_of_damage_names_its_file() {
    let (cloud, owner) = set_up();
    plant(&owner);
    owner.write("place/big/two", &noise(2, 9 * MIB));
    owner.shell("mkdir place/hollow; ln -s a place/link; mkfifo place/pipe");
    let adopted = owner.file("adopt f", 0);
    let size = adopted["size"].as_u64().unwrap();
    assert_eq!(
        (&adopted["entries"], &adopted["added"], size),
        (&10.into(), &10.into(), 11 * MIB as u64 + 14_079)
    );
    assert!(adopted["bytes_sent"].as_u64().unwrap() < size / 100, "{adopted}");
    assert!(cloud.storage.database.number("SELECT MAX(charged) FROM usage") < size as i64 / 50);
    owner.shell("rm place/pipe; cp -a place/ good");
    assert_restores(&owner, "", "good");
    owner.file("verify f", 0);

    let changes: [(&str, &dyn Fn()); 7] = [
        ("big/two", &|| flip(&owner.dir.join("place/big/two"), 5 * MIB as u64)),
        ("c/small", &|| {
            owner.shell("truncate -s -1 place/c/small; touch -r good/c/small place/c/small")
        }),
        ("z", &|| owner.shell("echo >> place/z; touch -r good/z place/z")),
        ("a", &|| owner.shell("rm place/a")),
        ("c/empty", &|| owner.shell("rm place/c/empty")),
        ("c/empty", &|| owner.shell("echo > place/c/empty")),
        ("a", &|| owner.shell("ln -sf $PWD/good/a place/a")),
    ];
    for (name, change) in changes {
        change();
        assert_eq!(owner.file("audit f --full", 3)["verdict"], "failed", "{name}");
        assert_eq!(named(&owner.file("locate f", 3)), [name]);
        // It shares a chunk with each of them but the first.
        owner.assert_holds("f/big/one", &owner.read("good/big/one"));
        owner.shell(&format!("cp -a --remove-destination good/{name} place/{name}"));
        owner.file("audit f --full", 0);
    }

    flip(&owner.dir.join("place/c/small"), 0);
    assert_eq!(named(&owner.file("get f -o rest", 3)), ["c/small"]);
    assert_eq!(owner.read("rest/z"), owner.read("good/z"));
    let repaired = owner.file("repair f --from good", 3);
    assert!(
        named(&repaired) == ["c/small"]
            && repaired["next"].as_str().unwrap().contains("holdproof adopt f --name f")
    );
    for refused in ["snapshot good --name f", "forget f --keep-last 1", "adopt f/big --name f"] {
        owner.file(refused, 1);
    }
    owner.file("rm f", 0);
    assert_eq!(cloud.storage.database.number("SELECT COUNT(*) FROM landmarks"), 0);
}

#[test]
fn a_place_that_is_unmounted_forbidden_or_withdrawn_is_unanswered() {
    let (mut cloud, owner) = set_up();
    plant(&owner);
    owner.file("adopt f", 0);
    let unanswered = |words: &str| {
        let audit = owner.file("audit f --full", 4);
        assert!(
            audit["verdict"] == "unanswered" && audit["reason"].as_str().unwrap().contains(words),
            "{audit}"
        );
        owner.file("locate f", 4);
    };
    owner.shell("mkdir away; mv place/* away; echo > place/not-mounted");
    unanswered("is it mounted?");
    owner.run("adopt f --accept").expect(4).says("is it mounted?");
    owner.shell("rm place/not-mounted; mv away/* place; chmod 0 place/c");
    unanswered("Permission denied");
    assert_eq!(each(&owner.file("adopt f --accept", 4)["skipped"], "path"), ["c"]);
    owner.shell("chmod 755 place/c; chmod 0 place/z; echo new > place/new; chmod 0 place/new");
    unanswered("Permission denied");
    assert_eq!(each(&owner.file("adopt f --accept", 4)["skipped"], "path"), ["z", "new"]);
    owner.shell("chmod 644 place/z place/new");
    assert_eq!(owner.file("adopt f", 0)["added"], 1);
    assert_restores(&owner, "", "place");

    cloud.storage.set("in-place-for", format!("f={}", cloud.auditor.identity().party()));
    cloud.storage.restart();
    unanswered("no longer offered");
    assert!(!owner.verdicts().contains(&"failed".into()));
}

#[test]
fn a_change_is_damage_until_it_is_accepted_and_only_new_files_and_neighbours_are_read() {
    let (cloud, mut owner) = set_up();
    let meter = Meter::start(&cloud, &mut owner);
    // Two files fill a stripe, and four stripes a volume.
    (0..12)
        .for_each(|number| owner.write(&format!("place/old/{number:02}"), &noise(number, 120_000)));
    owner.file("adopt f --volume-size 1MiB --exclude *.tmp", 0);
    assert_eq!((meter.downloaded(), &owner.file("ls", 0)["volumes"]), (12 * 120_000, &2.into()));

    let version = owner.file("ls", 0)["version"].clone();
    assert_eq!(
        (&owner.file("adopt f", 0)["bytes_sent"], &owner.file("ls", 0)["version"]),
        (&0.into(), &version)
    );
    owner.shell("touch place/old/*; echo 12345 > place/new; echo > place/left-out.tmp");
    assert_eq!((&owner.file("adopt f", 0)["added"], meter.downloaded()), (&1.into(), 6));

    flip(&owner.dir.join("place/old/00"), 7);
    owner.shell("touch place/old/00; rm place/old/11; echo 1 > place/newer");
    for _ in 0..2 {
        assert_eq!(named(&owner.file("adopt f", 3)), ["old/00", "old/11"]);
    }
    assert_eq!((meter.downloaded(), &owner.status()["health"]), (2, &"damaged".into()));
    assert_eq!(named(&owner.file("locate f", 3)), ["old/00", "old/11"]);

    let accepted = owner.file("adopt f --accept", 0);
    assert_eq!(each(&accepted["accepted_files"], "path"), ["old/00", "old/11"]);
    assert_eq!((meter.downloaded(), &owner.status()["health"]), (3 * 120_000, &"intact".into()));
    assert!(owner.audits().iter().any(|it| it["accepted_files"] == 2));

    // The neighbours are still audited, and another home can carry on.
    let other = owner.second_home(&cloud, 0);
    owner.shell("rm place/left-out.tmp; mv place/old/10 aside");
    assert_eq!(named(&other.file("locate f", 3)), ["old/10"]);
    owner.shell("mv aside place/old/10; rm place/new; mkdir place/new; echo 2 > place/new/in");
    assert_eq!(named(&other.file("adopt f", 3)), ["new"]);
    other.file("adopt f --accept", 0);
    assert_eq!(named(&owner.file("adopt f --exclude newer", 3)), ["newer"]);
    owner.file("adopt f --exclude *.tmp", 0);
    assert_restores(&owner, "", "place");
}

#[test]
fn with_a_local_copy_nothing_is_downloaded_and_each_difference_is_named() {
    let (cloud, mut owner) = set_up();
    let meter = Meter::start(&cloud, &mut owner);
    plant(&owner);
    owner.shell("cp -r place/ mine; mv place/a place/b; echo >> place/z");
    flip(&owner.dir.join("place/big/one"), MIB as u64);
    assert_eq!(named(&owner.file("adopt f --from mine", 3)), ["a", "b", "big/one", "z"]);
    assert!(owner.files("ls", 0).is_empty());

    owner.shell("rm place/b; cp -r mine/. place");
    owner.file("adopt f --from mine", 0);
    // Here the copy has what the baseline has, so none of it is sent.
    flip(&owner.dir.join("place/big/one"), 0);
    owner.shell("touch place/big/one");
    assert_eq!(named(&owner.file("adopt f --from mine --accept", 3)), ["big/one"]);
    assert_eq!(owner.status()["health"], "damaged");
    flip(&owner.dir.join("place/big/one"), 0);
    owner.shell("rm place/a mine/a");
    owner.file("adopt f --from mine --accept", 0);
    assert_eq!(meter.downloaded(), 0);
    owner.file("audit f --full", 0);
}

#[test]
fn rot_is_not_accepted_along_with_a_change_that_was_meant() {
    // Rot itself moves no stamp. A `chmod` or a move to another disk does, and keeps the time.
    for moves_stamps in [false, true] {
        let (cloud, mut owner) = set_up();
        let meter = Meter::start(&cloud, &mut owner);
        if !moves_stamps {
            meter.freeze_stamps();
        }
        // So small that a sample has every block.
        owner.shell("for name in a b y z; do echo $name > place/$name; done");
        owner.file("adopt f", 0);
        flip(&owner.dir.join("place/z"), 0);
        owner.shell("touch -r place/y time; truncate -s 1 place/y; touch -r time place/y");
        // The first has not heard of any damage, and the second has something else to accept.
        for accepted in [None, Some("a")] {
            accepted.inspect(|name| owner.shell(&format!("rm place/{name}")));
            let adopted = owner.file("adopt f --accept", 3);
            assert_eq!(named(&adopted), ["y", "z"]);
            assert_eq!(each(&adopted["accepted_files"], "path"), Vec::from_iter(accepted));
        }
        assert_eq!(each(&owner.file("adopt f --accept", 0)["accepted_files"], "path"), ["y", "z"]);
        assert_restores(&owner, "", "place");
    }
}

#[test]
fn a_neighbour_that_cannot_be_read_is_not_named_and_holds_up_what_was_accepted() {
    let (_cloud, owner) = set_up();
    owner.shell("echo 1 > place/a; echo 2 > place/b");
    owner.file("adopt f", 0);
    owner.shell("rm place/a; chmod 0 place/b");
    assert_eq!(named(&owner.file("locate f", 3)), ["a"]);
    owner.run("adopt f --accept").expect(3).says("run this again once");
    owner.shell("chmod 644 place/b");
    owner.file("adopt f", 0);
    assert_eq!(owner.status()["health"], "intact");
}
