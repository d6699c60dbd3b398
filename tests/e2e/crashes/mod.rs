//! A seeded run of commands, each with a fault injected at a random point.
//!
//! `TEST_FAULTS` is how many faults, and `TEST_SEED` picks them. The seed fixes the commands, the
//! faults and the calls that they hit; the instant within a call is up to the machine. `TEST_PERIOD` is the
//! seconds between the auditor's audits of each file.

mod collection;
mod copies;
mod faults;
mod places;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::PathBuf,
};

use holdproof_records::{Table, Version};

use self::faults::Stage;
use crate::harness::{Dice, MIB, eventually, files_under, log::literal, noise};

const MOST_FILES: usize = 6;

struct File {
    content: Vec<u8>,
    changes: bool,
    /// Whether this run has ever damaged it on purpose.
    hurt: bool,
}

struct Run {
    stage: Stage,
    dice: Dice,
    period: u64,
    /// All that has been acknowledged, and not removed.
    files: BTreeMap<String, File>,
    /// Those of the collection, each with a copy of its folder.
    snapshots: BTreeMap<String, PathBuf>,
    /// The content of the file that has copies.
    copied: Vec<u8>,
    /// The ids of all files that have had tokens.
    counted: HashSet<String>,
}

#[test]
fn nothing_is_lost_blamed_spent_twice_or_left_behind() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (faults, seed) = (setting("TEST_FAULTS", 45), setting("TEST_SEED", 1));
    let mut run = Run {
        stage: Stage::new(seed),
        dice: Dice::new(!seed),
        period: setting("TEST_PERIOD", 1),
        files: BTreeMap::new(),
        snapshots: BTreeMap::new(),
        copied: noise(0, 2 * MIB),
        counted: HashSet::new(),
    };
    run.snapshot_or_forget(0);
    run.put_copies();
    run.adopt_places();
    for round in 1.. {
        if run.stage.injected() >= faults as usize {
            break;
        }
        run.step(round);
    }
    println!("{}", run.stage.tally());
    run.check_collection();
    run.check_copies();
    run.check_places();
    run.check_files();
    run.check_tokens();
    run.check_store();
}

impl Run {
    fn step(&mut self, round: u64) {
        let names: Vec<String> = self.files.keys().cloned().collect();
        let chosen = (!names.is_empty()).then(|| self.dice.pick(&names));
        match (self.dice.below(19), chosen) {
            (17.., _) => self.hurt_place(round),
            (15.., _) => self.grow_place(round),
            (13.., _) => self.heal(),
            (11.., _) => self.update_copies(round),
            (7.., _) => self.snapshot_or_forget(round),
            (0, _) => self.put_and_remove_folder(round),
            (1 | 2, _) | (_, None) if names.len() < MOST_FILES => self.put(round),
            (3, Some(name)) if self.files[&name].changes => self.update(&name, round),
            (4, Some(name)) if self.files[&name].changes => self.repair(&name),
            (3 | 5, Some(name)) => {
                _ = self.stage.finish("audit", &format!("audit {name}"), &[0, 4])
            }
            (4, Some(name)) => self.stage.inject_into_the_auditors(
                "the auditor's audit",
                2,
                &self.delegation(&name),
            ),
            (_, name) => self.remove(&name.unwrap()),
        }
    }

    fn put(&mut self, round: u64) {
        let scheme = self.dice.pick(&[
            "algebraic",
            "algebraic",
            "capdp",
            "sampling",
            "secdpos",
            "zss",
            "bls",
        ]);
        let scheme = if self.counted.is_empty() { "sampling" } else { scheme };
        let changes = !["sampling", "secdpos"].contains(&scheme);
        let size = self.dice.below(if scheme == "algebraic" { 5 * MIB } else { MIB / 16 }) + 64;
        let (name, content) = (format!("f{round}"), noise(round, size));
        self.stage.owner.write(&name, &content);
        let words = format!("put {name} --scheme {scheme}");
        let acknowledged = self.stage.inject("put", &words, &[0, 4]);
        let held = self.download(&name);
        assert!(
            held.as_ref().map_or(!acknowledged, |held| *held == content),
            "{name} is half there"
        );
        // It has fewer steps, and counted with the first it would draw the faults to the early ones.
        self.stage.finish("put, repeated", &words, &[0, 4]);
        let id = self.stage.owner.file(&format!("ls {name}"), 0)["id"].as_str().unwrap().to_owned();
        self.counted.extend((!changes).then_some(id));
        self.files.insert(name.clone(), File { content, changes, hurt: false });
        self.stage.finish("delegate", &self.delegation(&name), &[0, 4]);
    }

    fn put_and_remove_folder(&mut self, round: u64) {
        let contents: Vec<Vec<u8>> = (0..9).map(|i| noise(round << 8 | i, 2000)).collect();
        for (i, content) in contents.iter().enumerate() {
            self.stage.owner.write(&format!("d/{i}"), content);
        }
        self.stage.finish("put of a folder", "put d", &[0, 4]);
        self.stage.calmly("get d -o out/ --force");
        assert!((0..9).map(|i| self.stage.owner.read(&format!("out/d/{i}"))).eq(contents));
        self.stage.calmly("rm d");
    }

    fn update(&mut self, name: &str, round: u64) {
        let (old, mut new) = (self.files[name].content.clone(), self.files[name].content.clone());
        let at = self.dice.below(old.len() + 1);
        new.splice(
            at..old.len().min(at + self.dice.below(9000)),
            noise(round, 1 + self.dice.below(9000)),
        );
        self.stage.owner.write(name, &new);
        let words = format!("update {name} {name}");
        let acknowledged = self.stage.inject("update", &words, &[0, 4]);
        let held = self.download(name).unwrap();
        assert!(held == new || (held == old && !acknowledged), "{name} is neither version");
        self.stage.finish("update", &words, &[0, 4]);
        self.files.get_mut(name).unwrap().content = new;
    }

    fn repair(&mut self, name: &str) {
        self.check_never_blamed(name);
        let (cloud, row) = (&self.stage.cloud, self.table(name).rows()[0]);
        let object = cloud.object(row);
        match self.dice.below(2) {
            0 => cloud.store.delete(&object),
            _ => cloud.store.write(&object, vec![0; cloud.store.read(&object).len()]),
        }
        self.files.get_mut(name).unwrap().hurt = true;
        self.stage.inject("audit of a damaged file", &format!("audit {name} --full"), &[3, 4]);
        self.stage.finish("repair", &format!("repair {name} --from {name}"), &[0, 3, 4]);
        assert!(self.download(name).unwrap() == self.files[name].content);
    }

    fn remove(&mut self, name: &str) {
        self.check_never_blamed(name);
        assert!(self.download(name).unwrap() == self.files.remove(name).unwrap().content);
        self.remove_under_a_fault(name);
    }

    fn remove_under_a_fault(&mut self, name: &str) {
        self.stage.inject("rm", &format!("rm {name}"), &[0, 4]);
        if self.is_listed(name) {
            self.stage.calmly(&format!("rm {name}"));
        }
    }

    fn delegation(&self, name: &str) -> String {
        let Self { period, files, .. } = self;
        match files.get(name).is_none_or(|it| it.changes) {
            true => format!("delegate {name} --every {period}s --full-every {}s", 3 * period),
            false => format!("delegate {name} --every {period}s"),
        }
    }

    fn is_listed(&self, name: &str) -> bool {
        self.stage.owner.files("ls", 0).iter().any(|file| file["name"] == name)
    }

    fn download(&self, name: &str) -> Option<Vec<u8>> {
        self.is_listed(name).then(|| self.stage.calmly(&format!("get {name} -o -")).stdout)
    }

    fn table(&self, name: &str) -> Table {
        let catalog = self.stage.owner.catalog();
        let file = format!(
            "file = (SELECT id FROM files WHERE name = {})",
            literal(&catalog, name.as_bytes())
        );
        let version = Version::decode(
            &catalog.blobs(&format!("SELECT version FROM watched WHERE {file}"))[0],
        )
        .unwrap();
        Table::from_pages(
            version.commit(),
            catalog.blobs(&format!("SELECT content FROM watched_pages WHERE {file}")),
        )
        .unwrap()
    }

    /// `history` also checks that no two passes in a log answer one challenge.
    fn check_never_blamed(&self, name: &str) {
        let history = self.stage.calmly(&format!("history {name} --json")).json();
        let failed = history["files"][0]["audits"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["verdict"] == "failed");
        assert!(self.files[name].hurt || failed.is_none(), "{name} is intact, and has {failed:?}");
    }

    fn check_files(&self) {
        for (name, file) in &self.files {
            assert!(self.download(name).unwrap() == file.content, "{name} differs");
            self.check_never_blamed(name);
            let health = || {
                self.stage.owner.run(&format!("status {name} --json")).json()["files"][0]["health"]
                    .clone()
            };
            eventually("it is intact", || health() == "intact");
        }
        assert_eq!(self.stage.owner.files("ls", 0).len(), self.files.len());
    }

    /// A token may be asked again while it is open: by the same verifier, before its next.
    fn check_tokens(&self) {
        let (mut open, mut seen) = (HashMap::new(), HashSet::new());
        for (verifier, file, seed) in self.stage.challenges() {
            if self.counted.contains(&file.to_string()) {
                let again = open.insert((verifier, file), seed) == Some(seed);
                assert!(again || seen.insert(seed), "a token of {file} was used twice");
            }
        }
        assert!(!seen.is_empty());
        println!("{} tokens", seen.len());
    }

    fn check_store(&mut self) {
        let needed: usize = self.files.keys().map(|name| self.table(name).distinct().count()).sum();
        let storage = &mut self.stage.cloud.storage;
        storage.set("keep-unfinished", "1s");
        storage.restart();
        eventually("only the files' own objects are left", || {
            let counts = ["chunks", "garbage"]
                .map(|table| storage.database.number(&format!("SELECT COUNT(*) FROM {table}")));
            counts == [needed as i64, 0]
                && files_under(&storage.dir.join("objects/v1")).len() == needed
        });
        for name in self.files.keys() {
            self.stage.calmly(&format!("verify {name}"));
            self.stage.calmly(&format!("rm {name}"));
        }
        for storage in [&self.stage.cloud.storage, &self.stage.second.service] {
            assert_eq!(storage.database.numbers("SELECT charged FROM usage"), [0]);
        }
    }
}
