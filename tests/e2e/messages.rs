//! The help of every command, and what the owner's main commands say, word for word.
//!
//! After a change that is meant, run these with `INSTA_UPDATE=always`, and read the difference.

use std::{fmt::Write, fs};

use holdproof_runtime::Role;

use crate::harness::{Cloud, Output, Owner, binary, noise};

/// That of a command, and of each under it.
fn help(program: &str, words: &[&str]) -> String {
    let text = Output::of(binary(program).args(words).arg("--help")).expect(0).text();
    // The owner's first page has a heading for each task.
    let is_by_task = program == "holdproof" && words.is_empty();
    let sections = text.split("\n\n").take_while(|it| !it.starts_with("Options"));
    let sections = sections.filter(|it| is_by_task || it.starts_with("Commands:"));
    let listed = sections.flat_map(|it| it.lines().skip(1)).filter(|line| !line.starts_with("   "));
    let names = listed.filter_map(|line| line.split_whitespace().next()).filter(|it| *it != "help");
    let below: String = names.map(|name| help(program, &[words, &[name]].concat())).collect();
    // The options of every command are pinned once.
    let own = text.split("\nOptions for every command:").next().filter(|_| !words.is_empty());
    format!(
        "$ {} --help\n{}\n{below}",
        [&[program], words].concat().join(" "),
        own.unwrap_or(&text)
    )
}

#[test]
fn the_help_stays_as_it_is() {
    for suffix in ["", "-auditor", "-keys", "-local", "-storage"] {
        let program = format!("holdproof{suffix}");
        insta::assert_snapshot!(program.as_str(), help(&program, &[]));
    }
}

/// Commands and all that they print, without what differs from run to run.
struct Transcript<'a>(&'a Owner, String);

impl Transcript<'_> {
    fn run(&mut self, commands: &str) {
        for words in commands.lines().map(str::trim) {
            let output = self.0.run(words);
            writeln!(self.1, "$ holdproof {words}").unwrap();
            let stderr = output.stderr.lines().map(|line| format!("! {line}"));
            for line in output.text().lines().map(String::from).chain(stderr) {
                writeln!(
                    self.1,
                    "{}",
                    steady(&line.replace(self.0.dir.to_str().unwrap(), "[dir]"))
                )
                .unwrap();
            }
            writeln!(self.1, "exit {}\n", output.code.unwrap()).unwrap();
        }
    }
}

fn steady(line: &str) -> String {
    let words: Vec<&str> = line.split(' ').collect();
    let steady = |(i, word): (usize, &&str)| {
        let core = word.trim_matches(['"', ',', '.', ':', ';', '(', ')']);
        let (before, after) = (words[i.saturating_sub(1)], words.get(i + 1).unwrap_or(&""));
        let label = match core {
            _ if core.len() >= 16 && core.bytes().all(|byte| byte.is_ascii_hexdigit()) => "[id]",
            _ if core.starts_with("20") && core.ends_with('Z') => "[time]",
            _ if core.starts_with("https://") => "[url]",
            _ if ["ms)", "ago;"].contains(after) || before == "\"elapsed_ms\":" => "[n]",
            _ if words[0] == "exported" && *after == "KiB," => "[n]",
            _ => return word.to_string(),
        };
        word.replace(core, label)
    };
    words.iter().enumerate().map(steady).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_main_messages_stay_as_they_are() {
    let mut cloud = Cloud::start();
    let owner = cloud.newcomer();
    let mut said = Transcript(&owner, String::new());
    fs::copy(cloud.invite(Role::Owner), owner.dir.join("invite")).unwrap();
    for (name, size) in [("f", 50_000), ("g", 100), ("d/a", 1000), ("d/b", 0)] {
        owner.write(name, &noise(1, size));
    }
    said.run(
        "ls
        init --invite invite
        init --invite invite
        key export -o key
        key export -o key
        put f
        put f --json
        put f --scheme sampling --parity 10%
        put g --name f
        put g --name f/g
        put g --name ../g
        put g --tokens 5
        put g --scheme nothing
        put g --scheme secdpos --parity 10%
        put -
        audit f
        audit f --full --json
        get f -o copy
        get f -o copy
        get nothing -o copy",
    );
    fs::copy(cloud.invite(Role::Owner), owner.dir.join("invite")).unwrap();
    said.run("init --invite invite --recover key --home second");
    cloud.store.flip_a_bit();
    said.run(
        "audit f
        status
        locate f
        verify f --json
        get f -o copy --force
        get f -o copy --force --salvage
        evidence export f -o evidence
        evidence verify evidence
        evidence verify g
        repair f
        repair f --from g
        repair f --from f
        status --json
        history f --limit 2
        put d missing
        put g --scheme sampling --tokens 4
        ls
        audit g
        renew g f --tokens 4
        append f g
        append g g
        append d g
        edit f --at 1MiB --remove 1
        update f f
        update d g
        publish f -o publication
        audit --public g",
    );
    fs::rename(owner.dir.join("d/b"), owner.dir.join("d/c")).unwrap();
    said.run(
        "update d d
        delegate d/a --every 1h --full-every 7d
        revoke d/c",
    );
    cloud.auditor.stop();
    said.run(
        "status d/a
        rm d/a",
    );
    cloud.storage.stop();
    said.run(
        "audit f
        get f -o again
        plan --size 1GiB
        schemes",
    );
    insta::assert_snapshot!("owner", said.1);
}

#[test]
fn the_messages_about_collections_stay_as_they_are() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let mut said = Transcript(&owner, String::new());
    owner.grow(1, 3, 30_000);
    owner.shell(
        "mkfifo t/pipe; ln -s d0 t/link; find t -exec touch -h -d 2001-01-01 {} +; chmod -R go= t",
    );
    said.run(
        "snapshot t --dry-run
        snapshot t --scheme capdp
        snapshot t --compression 20
        snapshot t/d0/f0
        snapshot t
        ls
        ls t
        get t/d1 -o part
        get t/d1/f1 -o part
        get t/none -o part
        get t --snapshot 1999-01-01 -o part
        forget t latest",
    );
    let content = *owner.all_rows().iter().max_by_key(|row| row.len).unwrap();
    owner.shell("mv t/d0 t/d1 t/pipe .; echo new > t/new");
    said.run("snapshot t --parity 5%\nsnapshots t\ndiff t latest latest\naudit t");
    cloud.store.delete(&cloud.object(content));
    said.run(
        "locate t
        get t -o all
        repair t --from t
        forget t --keep-last 1 --dry-run
        forget t --keep-last 1
        verify t
        rm t",
    );
    insta::assert_snapshot!("collections", said.1);
}
