//! `--check`, bags, and PREMIS, against the programs that people use with them.

use std::{os::unix::fs::FileExt, process::Command};

use super::{flip, named, plant, set_up};
use crate::harness::{Cloud, Output, Owner, provided};

fn bagit(owner: &Owner, words: &str) -> Output {
    let mut python = Command::new(provided("TEST_PYTHON"));
    Output::of(
        python.args(["-m", "bagit", "--quiet"]).args(words.split(' ')).current_dir(&owner.dir),
    )
}

#[test]
fn lists_from_the_real_tools_are_held_to_by_adopt_and_by_snapshot() {
    let (_cloud, owner) = set_up();
    owner.shell("mkdir place/sub; echo 1 > place/a; echo 2 > 'place/sub/b, é'; echo 3 > 'place/back\\slash'");
    let holes = std::fs::File::create(owner.dir.join("place/holes")).unwrap();
    holes.write_all_at(b"x", 100_000).and_then(|()| holes.set_len(300_000)).unwrap();
    let lists = [
        "cd place; find . -type f | xargs -d '\\n' md5sum",
        "find place/ -type f | xargs -d '\\n' sha1sum -b | sed 's/$/\\r/' | iconv -t utf-16",
        "cd place; find * -type f | xargs -d '\\n' sha512sum --tag",
        "LC_ALL=C.UTF-8 hashdeep -r place/",
    ];
    for (number, list) in lists.iter().enumerate() {
        owner.shell(&format!("({list}) > list{number}"));
        owner.file(&format!("adopt f --check list{number}"), 0);
        owner.file(&format!("snapshot place --name t --check list{number}"), 0);
    }

    flip(&owner.dir.join("place/holes"), 5);
    owner.shell("mv place/a place/renamed");
    let versions = || Vec::from_iter(owner.files("ls", 0).iter().map(|it| it["version"].clone()));
    let before = versions();
    for command in [
        "adopt f --accept",
        "adopt f --name new",
        "snapshot place --name t",
        "snapshot place --name new",
    ] {
        assert_eq!(
            named(&owner.file(&format!("{command} --check list3"), 3)),
            ["a", "holes", "renamed"],
            "{command}"
        );
    }
    assert_eq!(versions(), before);
    owner.write("list", b"# a heading\nnot a checksum\n");
    owner.run("adopt f --check list").expect(1).says("line 2 is not");
}

#[test]
fn bags_are_checked_as_they_are_adopted_and_those_that_get_writes_are_valid() {
    let (_cloud, owner) = set_up();
    plant(&owner);
    owner.shell("cd place; mkdir one; mv a c z one; echo > 'one/100% é'; echo > $'one/line\\nend'");
    bagit(&owner, "--md5 --sha256 place/one place/big").expect(0);
    flip(&owner.dir.join("place/one/data/z"), 0);
    assert_eq!(named(&owner.file("adopt f --check bagit", 3)), ["one/data/z"]);
    assert_eq!(named(&owner.file("snapshot place --check bagit", 3)), ["one/data/z"]);
    flip(&owner.dir.join("place/one/data/z"), 0);
    owner.shell("ln -s z place/one/data/link");
    owner.file("adopt f --check bagit", 0);

    owner.file("put place/one/data/z", 0);
    for (number, (name, inside)) in
        [("f", "one/data/z"), ("f/one/data", "z"), ("f/one/data/z", "z"), ("z", "z")]
            .into_iter()
            .enumerate()
    {
        let got = owner.run(&format!("get {name} -o bag{number} --bag")).expect(0);
        assert_eq!(got.stderr.contains("cannot hold a symbolic link"), number < 2);
        bagit(&owner, &format!("--validate bag{number}")).expect(0);
        assert_eq!(
            owner.read(&format!("bag{number}/data/{inside}")),
            owner.read("place/one/data/z")
        );
        owner.file(&format!("snapshot bag{number} --check bagit --dry-run"), 0);
    }
    owner.run("get f -o bag0 --bag").expect(1).says("not empty");
    owner.shell("rm place/one/data/a");
    owner.run("get f -o short --bag").expect(3).says("has not been made a bag");
    assert!(!owner.dir.join("short/bagit.txt").exists());
}

#[test]
fn a_tag_file_of_many_short_lines_takes_little_memory() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.write("bag/a", b"1");
    bagit(&owner, "--md5 bag").expect(0);
    owner.shell("rm bag/tagmanifest*");
    owner.write("bag/bag-info.txt", &b"a\n".repeat(4 << 20));
    let (output, peak) = owner.run_measured("snapshot bag --check bagit --dry-run");
    output.expect(0);
    assert!(peak < 128 << 20, "{peak}");
}

#[test]
fn a_list_or_a_tag_file_past_its_limit_is_refused_in_little_memory() {
    let (_cloud, owner) = set_up();
    owner.write("place/a", b"1");
    bagit(&owner, "--md5 place").expect(0);
    owner.shell("cp -RH place bag");
    for (spoil, check, words) in [
        ("truncate -s 257M list", "list", "more than 256 MiB"),
        ("yes | head -n 4001001 > list", "list", "more than 4000000 lines"),
        ("truncate -s 257M place/manifest-md5.txt", "bagit", "more than 256 MiB"),
        ("yes | head -n 4001001 > place/manifest-md5.txt", "bagit", "4 million files"),
        ("yes | head -n 4001001 > place/fetch.txt", "bagit", "4 million files"),
        ("truncate -s 17M place/bag-info.txt", "bagit", "more than 16 MiB"),
    ] {
        owner.shell(&format!("rm -f place/fetch.txt; cp bag/*.txt place; {spoil}"));
        for command in ["snapshot place", "adopt f"] {
            let (output, peak) = owner.run_measured(&format!("{command} --check {check}"));
            output.expect(1).says(words);
            assert!(peak < 128 << 20, "{command} after {spoil}: {peak}");
        }
    }
    for name in ["place", "f"] {
        assert_eq!(owner.file(&format!("snapshots {name}"), 0)["snapshots"], serde_json::json!([]));
    }
}

#[test]
fn premis_has_each_check_and_repair_and_a_name_stays_text() {
    const NAME: &str = "<event>&amp;]]>\u{1}\u{FFFF}";
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(1000, &format!("--name {NAME}"));
    owner.file("audit --all", 0);
    cloud.store.flip_a_bit();
    owner.file(&format!("repair {NAME} --from f"), 0);
    owner.write("log.xml", &owner.run(&format!("history {NAME} --premis")).expect(0).stdout);
    let texts = |element: &str| {
        let path = format!(
            "//*[local-name() = '{element}' and namespace-uri() = 'http://www.loc.gov/premis/v3']/text()"
        );
        let mut xmllint = Command::new("xmllint");
        let found = Output::of(
            xmllint.args(["--nonet", "--xpath", &path, "log.xml"]).current_dir(&owner.dir),
        );
        Vec::from_iter(found.expect(0).text().lines().map(String::from))
    };
    assert_eq!(texts("eventType"), ["fixity check", "fixity check", "repair", "fixity check"]);
    assert_eq!(texts("eventOutcome"), ["success", "fail", "success", "success"]);
    assert!(texts("originalName")[0].starts_with("&lt;event&gt;&amp;amp;]]&gt;"));
    owner.run("history f --premis --json").expect(2);
}
