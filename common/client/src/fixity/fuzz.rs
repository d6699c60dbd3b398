//! For tests, and for `tests/fuzz`: checking a tree that is in memory.
#![cfg_attr(not(feature = "fuzz"), allow(dead_code, unreachable_pub))]

use std::{collections::BTreeMap, path::Path};

use super::{
    Checker, Rule,
    hash::{Algorithm, Hashing},
};
use crate::error::Error;

const PAYLOAD: [(&str, &str); 2] = [("data/a b", "1"), ("data/sub/é%", "22")];
const TAG_FILES: [&str; 6] = [
    "bagit.txt",
    "manifest-md5.txt",
    "bag-info.txt",
    "fetch.txt",
    "manifest-sha1.txt",
    "tagmanifest-md5.txt",
];

pub(super) type Tree = Vec<(String, Vec<u8>)>;

/// The paths that a check names.
pub(super) fn check(rule: Rule, tree: &Tree) -> Result<Vec<String>, Error> {
    let (mut checker, mut folders) = (Checker::new(rule), BTreeMap::<_, Vec<&[u8]>>::new());
    for (path, _) in tree {
        for at in (0..path.len()).filter(|at| *at == 0 || path.as_bytes()[at - 1] == b'/') {
            let (names, name) = (folders.entry(&path[..at.max(1) - 1]).or_default(), &path[at..]);
            names
                .extend(name.split('/').next().map(str::as_bytes).filter(|it| !names.contains(it)));
        }
    }
    for (folder, names) in folders {
        let mut read = |path: &[u8], _| {
            Ok(tree.iter().find(|it| it.0.as_bytes() == path).map(|it| it.1.clone()))
        };
        checker.enter(folder.as_bytes(), &names, &mut read)?;
    }
    for (path, content) in tree {
        let mut hashing = Hashing::new(&checker.wants(path.as_bytes()));
        hashing.update(content);
        checker.see(path.as_bytes(), content.len() as u64, &hashing.finish());
    }
    let named = checker.finish().into_list().into_iter();
    Ok(named.map(|it| String::from_utf8_lossy(&it.path).into()).collect())
}

/// Says if `bytes` are a list of checksums that a small tree matches.
pub fn list(bytes: &[u8]) -> bool {
    passes(|| Rule::of_list(Path::new("SUMS"), bytes), Vec::new())
}

/// Says if `bytes` make that tree a valid bag. They are its tag files, each ended by `0xFD`.
pub fn bag(bytes: &[u8]) -> bool {
    let tags = TAG_FILES.into_iter().zip(bytes.split(|byte| *byte == 0xFD));
    passes(
        || Ok(Rule::Bags(Default::default())),
        tags.map(|(name, it)| (name.into(), it.into())).collect(),
    )
}

/// Whatever passes the tree must not pass it with a file changed, missing or added.
fn passes(rule: impl Fn() -> Result<Rule, Error>, mut tree: Tree) -> bool {
    tree.extend(PAYLOAD.map(|(path, content)| (path.into(), content.into())));
    let passes =
        |tree: &Tree| rule().and_then(|rule| check(rule, tree)).is_ok_and(|it| it.is_empty());
    if !passes(&tree) {
        return false;
    }
    for at in tree.len() - PAYLOAD.len()..tree.len() {
        let (mut changed, mut fewer) = (tree.clone(), tree.clone());
        changed[at].1[0] ^= 1;
        fewer.remove(at);
        assert!(!passes(&changed) && !passes(&fewer), "{} is not checked", tree[at].0);
    }
    tree.push(("data/more".into(), b"1".into()));
    assert!(!passes(&tree), "a new file is not named");
    true
}

fn lines(algorithm: Algorithm, line: impl Fn(String, &str, usize) -> String) -> String {
    PAYLOAD
        .map(|(path, it)| line(hex::encode(algorithm.of(it.as_bytes())), path, it.len()))
        .concat()
}

/// Input that [`list`] accepts.
pub fn list_seeds() -> Vec<Vec<u8>> {
    let plain = lines(Algorithm::Md5, |hash, path, _| format!("{hash} *./{path}\r\n"));
    let utf16 = format!("\u{FEFF}# a\n{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let escaped = lines(Algorithm::Sha1, |hash, path, _| format!("\\{hash}  /x\\\\y\\n/{path}\n"));
    let tagged = lines(Algorithm::Sha256, |hash, path, _| format!("SHA256 ({path}) = {hash}\n"));
    let rows = lines(Algorithm::Md5, |hash, path, size| format!("{size},{hash},00,C:\\{path}\n"));
    let hashdeep = format!("%%%% HASHDEEP-1.0\n%%%% size,md5,tiger,filename\n{rows}");
    [plain, escaped, tagged, hashdeep].map(String::into_bytes).into_iter().chain([utf16]).collect()
}

/// Input that [`bag`] accepts.
pub fn bag_seeds() -> Vec<Vec<u8>> {
    let seed = |version| {
        let declared = format!("BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n");
        let [md5, sha1] = [Algorithm::Md5, Algorithm::Sha1]
            .map(|it| lines(it, |hash, path, _| format!("{hash} {}\n", path.replace('%', "%25"))));
        let (info, fetch) =
            ("A: b\n c\nPayload-Oxum: 3.2\n".to_owned(), "http://a 1 data/a b\n".into());
        let tags = format!("{} bag-info.txt\n", hex::encode(Algorithm::Md5.of(info.as_bytes())));
        [declared, md5, info, fetch, sha1, tags].map(String::into_bytes).join(&0xFD)
    };
    ["1.0", "0.97"].map(seed).into()
}
