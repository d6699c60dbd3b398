use proptest::prelude::*;

use super::{fuzz::Tree, *};

fn tree(files: &[(&str, &str)]) -> Tree {
    files.iter().map(|(path, content)| (path.to_string(), content.as_bytes().into())).collect()
}

fn sum(algorithm: Algorithm, content: &str) -> String {
    hex::encode(algorithm.of(content.as_bytes()))
}

fn md5(content: &str) -> String {
    sum(Algorithm::Md5, content)
}

fn named(rule: Rule, tree: &Tree) -> Vec<String> {
    fuzz::check(rule, tree).unwrap()
}

fn by_list(list: impl AsRef<[u8]>, tree: &Tree) -> Vec<String> {
    named(Rule::of_list(Path::new("/any/SUMS"), list.as_ref()).unwrap(), tree)
}

fn by_bags(tree: &Tree) -> Vec<String> {
    named(Rule::Bags(HashMap::new()), tree)
}

#[test]
fn each_algorithm_gives_its_published_hash_of_abc() {
    for start in [
        "900150983cd2",
        "a9993e364706",
        "23097d223405",
        "ba7816bf8f01",
        "cb00753f45a3",
        "ddaf35a19361",
    ]
    .into_iter()
    .zip(["MD5", "SHA1", "sha224", "SHA2-256", "SHA-384", "sha512"])
    {
        assert!(sum(Algorithm::named(start.1.as_bytes()).unwrap(), "abc").starts_with(start.0));
    }
}

#[test]
fn a_list_is_read_however_it_was_made_and_saved() {
    let (good, bad) =
        (tree(&[("a, b", "1"), ("sub/é (2)", "22")]), tree(&[("a, b", "1"), ("sub/é (2)", "23")]));
    let [a, b] = ["1", "22"].map(md5);
    let [long_a, long_b] = ["1", "22"].map(|it| sum(Algorithm::Sha256, it));
    let lists = [
        format!("{a}  a, b\n{long_b}  sub/é (2)\n"),
        format!(
            "# made by hand\n\n{} *./a, b  \n; more\n  {b} .\\sub\\e\u{301} (2)",
            a.to_uppercase()
        ),
        format!("MD5 (a, b) = {a}\nSHA2-256(sub/é (2))= {long_b}\n"),
        format!("{a}  sub/a, b\n{b}  sub/sub/é (2)\n"),
        format!("{a}\tC:\\scans\\a, b\n{b}\tC:\\scans\\sub\\é (2)\n"),
        format!(
            "%%%% HASHDEEP-1.0\n%%%% size,md5,tiger,sha256,filename\n## $ hashdeep -r /x\n\
             1,{a},00,{long_a},/x/a, b\n2,{b},00,{long_b},/x/sub/é (2)\n"
        ),
    ];
    for list in lists {
        let (marked, crlf) = (format!("\u{FEFF}{list}"), list.replace('\n', "\r\n"));
        let mut saved = vec![
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            crlf.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            list.replace('\n', "\r").into_bytes(),
            crlf.clone().into_bytes(),
            marked.clone().into_bytes(),
        ];
        saved.extend(list.chars().map(u8::try_from).collect::<Result<Vec<u8>, _>>());
        for bytes in saved {
            assert_eq!(
                (by_list(&bytes, &good), by_list(&bytes, &bad)),
                (vec![], vec!["sub/é (2)".into()]),
                "{list}"
            );
        }
    }
}

#[test]
fn a_list_names_what_is_absent_unlisted_or_listed_in_two_ways_and_not_itself() {
    let (one, two) = (md5("1"), md5("2"));
    let list =
        format!("{one}  gone\n{one}  twice\n{two}  twice\n{one}  SUMS\n\\{one}  new\\nline\\\\\n");
    let files = [
        ("SUMS", &list[..]),
        ("old/SUMS", "other"),
        ("twice", "1"),
        ("new\nline\\", "1"),
        ("extra", ""),
    ];
    assert_eq!(by_list(&list, &tree(&files)), ["extra", "gone", "old/SUMS", "twice"]);
    let list = format!("{}  a\n", sum(Algorithm::Sha256, "1"));
    assert_eq!(by_list(&list, &tree(&[("a", &list)])), ["a"]);
    let sized = format!("%%%% size,md5,filename\n2,{one},a\n");
    assert_eq!(by_list(sized, &tree(&[("a", "1")])), ["a"]);
    // One line does not vouch for two files whose names are only alike.
    assert_eq!(by_list(format!("{one}  é\n"), &tree(&[("é", "1"), ("e\u{301}", "1")])).len(), 1);
}

#[test]
fn a_line_that_is_no_checksum_is_refused_by_its_number() {
    let (one, long) = (md5("1"), sum(Algorithm::Sha512, "1"));
    for line in [
        format!("{one}0  a"),
        one.clone(),
        format!("BLAKE2b (a) = {long}"),
        format!("SHA1 (a) = {one}"),
    ] {
        assert!(
            list::parse(format!("{one}  a\n\n{line}\n").as_bytes())
                .unwrap_err()
                .starts_with("line 3 ")
        );
    }
    assert!(list::parse(b"# nothing\n").is_err());
}

fn bag(version: &str, changes: &[(&str, Option<&str>)]) -> Tree {
    let declaration = format!("BagIt-Version: {version}\r\nTag-File-Character-Encoding: UTF-8");
    let manifest = format!("{} data/a%0Ab\n{}  ./data/5%25\n", md5("1"), md5("22"));
    let mut files = tree(&[
        ("bagit.txt", &declaration),
        ("manifest-md5.txt", &manifest),
        ("bag-info.txt", "Note: a\n  Payload-Oxum: 0.0\nPayload-Oxum : 3.2\n"),
        ("data/a\nb", "1"),
        ("data/5%", "22"),
    ]);
    for (path, content) in changes {
        files.retain(|it| it.0 != *path);
        files.extend(content.iter().flat_map(|it| tree(&[(path, it)])));
    }
    files
}

#[test]
fn a_bag_is_valid_or_the_file_at_fault_is_named() {
    let (one, sha1) = (md5("1"), format!("{} data/a%0Ab", sum(Algorithm::Sha1, "1")));
    let with = |line: &str| format!("{one} data/a%0Ab\n{} data/5%25\n{line}", md5("22"));
    let (again, outside, tags) = (
        with(&format!("{one} data/a%0Ab")),
        with(&format!("{one} data/../../x")),
        format!("{one} notes"),
    );
    // A change, and what is named in versions 0.97 and 1.0.
    let cases = [
        (("notes", Some("any")), ["", ""]),
        (("bag-info.txt", None), ["", ""]),
        (("data/5%", Some("23")), ["data/5%"; 2]),
        (("data/5%", None), ["data/5%"; 2]),
        (("data/bagit.txt", Some("")), ["data/bagit.txt"; 2]),
        (("bagit.txt", None), ["bagit.txt"; 2]),
        (
            ("bagit.txt", Some("\u{FEFF}BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8")),
            ["bagit.txt"; 2],
        ),
        (("bagit.txt", Some("BagIt-Version: 1.0")), ["bagit.txt"; 2]),
        (("manifest-md5.txt", None), ["bagit.txt"; 2]),
        (("manifest-md5.txt", Some(&again)), ["", "manifest-md5.txt"]),
        (("manifest-md5.txt", Some(&outside)), ["manifest-md5.txt"; 2]),
        (("manifest-sha1.txt", Some(&sha1)), ["", "data/5%"]),
        (("tagmanifest-md5.txt", Some(&tags)), ["notes"; 2]),
        (("bag-info.txt", Some("Payload-Oxum: 3.3")), ["bag-info.txt"; 2]),
        (("fetch.txt", Some("https://example.org/5 2 data/5%25")), ["", ""]),
        (("fetch.txt", Some("https://example.org/x - ../x")), ["fetch.txt"; 2]),
    ];
    for (change, names) in cases {
        assert_eq!(
            ["0.97", "1.0"].map(|it| by_bags(&bag(it, &[change])).join(" ")),
            names,
            "{change:?}"
        );
    }
    assert_eq!(by_bags(&bag("0.92", &[])), ["bagit.txt"]);
    assert_eq!(
        by_bags(&bag(
            "0.93",
            &[("bag-info.txt", None), ("package-info.txt", Some("Payload-Oxum: 1.1"))]
        )),
        ["package-info.txt"]
    );
}

#[test]
fn in_a_folder_of_bags_each_is_checked_and_nothing_lies_outside_one() {
    let under = |folder: &str, files: Tree| {
        Vec::from_iter(files.into_iter().map(|it| (format!("{folder}/{}", it.0), it.1)))
    };
    let all = [
        under("a", bag("1.0", &[])),
        under("b/c", bag("0.96", &[("data/5%", Some("23"))])),
        tree(&[("stray", "")]),
    ];
    assert_eq!(by_bags(&all.concat()), ["b/c/data/5%", "stray"]);
    assert_eq!(by_bags(&tree(&[("a", ""), ("b", "")])), ["bagit.txt"]);
}

#[test]
fn restics_files_are_held_to_their_names() {
    let [one, two] = ["1", "2"].map(|it| format!("data/00/{}", sum(Algorithm::Sha256, it)));
    let files = tree(&[("config", "any"), (&one, "1"), (&two, "3"), ("index/odd", "")]);
    assert_eq!(named(Rule::Restic(false), &files), [&two, "index/odd"]);
    assert_eq!(named(Rule::Restic(false), &tree(&[("config", "")])), [""]);
}

proptest! {
    #[test]
    fn no_list_and_no_tag_file_causes_a_panic(
        text in "([0-9a-f]{32}|MD5|%%%% size,md5,filename|data|\\.|é|%|25|0A|[ ,/()=*:\\\\\r\n\\x00])*",
        name in prop::sample::select(&["bagit.txt", "manifest-md5.txt", "bag-info.txt", "fetch.txt"][..]),
    ) {
        let files = bag("1.0", &[(name, Some(&text))]);
        prop_assert!(!by_bags(&files).is_empty() || ["bag-info.txt", "fetch.txt"].contains(&name));
        if let Ok(rule) = Rule::of_list(Path::new("x"), text.as_bytes()) {
            prop_assert!(!named(rule, &files).is_empty());
        }
    }
}
