//! Random trees, edits, snapshots and forgetting, through the library.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use holdproof_client::{ForgetOptions, Name, Registry, Share, SnapshotOptions, Target, Verdict};
use proptest::{collection::vec, prelude::*, sample::Index, test_runner::TestRunner};
use rustix::fs::{XattrFlags, setxattr};

use crate::harness::{
    block_on,
    embedded::Embedded,
    noise,
    tree::{assert_same, copy_exactly},
};

/// Each acts on some entry of the tree, and makes any new one in some folder of it.
#[derive(Clone, Debug)]
enum Edit {
    Write { seed: u64, len: usize },
    Overwrite { at: u64, len: usize },
    Insert(Index),
    Resize(u64),
    Folder,
    Symlink,
    HardLink,
    Move,
    Remove,
    Mode(u32),
    Time(u32),
    Attribute(Vec<u8>),
}

fn edit() -> impl Strategy<Value = (Edit, Index, Index, Vec<u8>)> {
    let len = || prop_oneof![0..100usize, 60_000..70_000usize, 0..1_500_000usize];
    let edit = prop_oneof![
        5 => (0..3u64, len()).prop_map(|(seed, len)| Edit::Write { seed, len }),
        2 => (0..3_000_000u64, len()).prop_map(|(at, len)| Edit::Overwrite { at, len }),
        1 => any::<Index>().prop_map(Edit::Insert),
        1 => (0..3_000_000u64).prop_map(Edit::Resize),
        3 => Just(Edit::Folder),
        1 => Just(Edit::Symlink),
        2 => Just(Edit::HardLink),
        2 => Just(Edit::Move),
        2 => Just(Edit::Remove),
        1 => (0..0o10000u32).prop_map(Edit::Mode),
        1 => any::<u32>().prop_map(Edit::Time),
        1 => vec(any::<u8>(), 0..50).prop_map(Edit::Attribute),
    ];
    // Bytes on both sides of `/` in the order of names, and some that are no text.
    let name = vec(prop::sample::select(&b".-0aA \n\xff"[..]), 1..3);
    (edit, any::<Index>(), any::<Index>(), name)
}

fn entries(root: &Path) -> Vec<PathBuf> {
    let below = fs::read_dir(root).into_iter().flatten().filter(|_| !root.is_symlink());
    let mut all = Vec::from_iter(below.flat_map(|entry| entries(&entry.unwrap().path())));
    all.push(root.into());
    all.sort();
    all
}

/// One that does not fit the entry that it picks fails, and is as good as any other.
fn apply(
    root: &Path,
    (edit, old, folder, name): &(Edit, Index, Index, Vec<u8>),
) -> std::io::Result<()> {
    let (all, name) = (entries(root), [b"n", &name[..]].concat());
    let folders = Vec::from_iter(all.iter().filter(|it| it.is_dir()));
    let (old, new) = (old.get(&all), folder.get(&folders).join(OsStr::from_bytes(&name)));
    let open = || File::options().write(true).open(old);
    match edit {
        Edit::Write { seed, len } => fs::write(new, noise(*seed, *len)),
        Edit::Overwrite { at, len } => open()?.write_all_at(&vec![b'x'; *len], *at),
        Edit::Insert(at) => {
            let mut content = fs::read(old)?;
            content.insert(at.index(content.len() + 1), 1);
            fs::write(old, content)
        }
        Edit::Resize(len) => open()?.set_len(*len),
        Edit::Folder => fs::create_dir(new),
        Edit::Symlink => symlink(Path::new("nowhere").join(OsStr::from_bytes(&name)), new),
        Edit::HardLink => fs::hard_link(old, new),
        Edit::Move => fs::rename(old, new),
        Edit::Remove if old == root => Ok(()),
        Edit::Remove => fs::remove_file(old).or_else(|_| fs::remove_dir_all(old)),
        Edit::Mode(mode) => fs::set_permissions(old, Permissions::from_mode(mode | 0o700)),
        Edit::Time(n) => {
            File::open(old)?.set_modified(UNIX_EPOCH + Duration::new((*n).into(), n / 5))
        }
        Edit::Attribute(value) => Ok(setxattr(old, "user.a", value, XattrFlags::empty())?),
    }
}

#[test]
fn random_trees_and_edits_round_trip() {
    let cloud = Embedded::start(Registry::standard());
    let (owner, name) =
        (cloud.enrol(&cloud.config(Registry::standard())), Name::new(b"t").unwrap());
    let rounds = vec((vec(edit(), 0..16), any::<Option<Index>>()), 1..5);
    let cases = std::env::var("PROPTEST_CASES").map_or(12, |cases| cases.parse().unwrap());
    let config = ProptestConfig {
        cases,
        max_shrink_iters: 200,
        failure_persistence: None,
        ..Default::default()
    };
    let run = TestRunner::new(config).run(&(rounds, any::<bool>()), |(rounds, has_parity)| {
        let (root, mut options, mut kept) = (cloud.path(), SnapshotOptions::default(), Vec::new());
        (options.volume_size, options.parity) =
            (Some(1 << 20), has_parity.then_some(Share::percent(10)));
        fs::create_dir(&root)?;
        if let Ok(left) = block_on(owner.file(&name)) {
            block_on(left.remove())?;
        }
        for (edits, forgets) in rounds {
            edits.iter().for_each(|edit| _ = apply(&root, edit));
            let (taken, copy) =
                (block_on(owner.snapshot(&root, Some(name.clone()), &options))?, cloud.path());
            prop_assert_eq!(taken.snapshot.entries, entries(&root).len() as u64 - 1);
            copy_exactly(&root, &copy);
            kept.push((taken.snapshot.id.to_string(), copy));
            if let Some(which) = forgets.filter(|_| kept.len() > 1) {
                let mut options = ForgetOptions::default();
                options.snapshots.push(kept.remove(which.index(kept.len())).0);
                block_on(block_on(owner.file(&name))?.collection().unwrap().forget(&options))?
                    .bytes_freed?;
            }
        }
        let file = block_on(owner.file(&name))?;
        for (id, copy) in kept {
            let (out, collection) = (cloud.path(), file.collection().unwrap());
            let failed = &mut |_: &[u8], error| panic!("{error}");
            let got =
                block_on(collection.get(&id, b"", Target::new(&out), Default::default(), failed))?;
            prop_assert_eq!(got.verdict, Verdict::Passed);
            assert_same(&copy, &out);
        }
        prop_assert_eq!(block_on(file.locate())?.verdict, Verdict::Passed);
        Ok(())
    });
    run.unwrap();
}
