//! Input from pipes and commands that fail, and output that cannot be written.

use std::{fs::File, process::Stdio};

use crate::harness::{Cloud, MIB, Output, Owner, binary, noise, provided};

fn exec(owner: &Owner, words: &str, script: &str) -> Output {
    let mut command = owner.command(&format!("{words} --exec -- sh -c"));
    Output::of(command.args([script, ""]).env("PATH", provided("PATH")))
}

#[test]
fn a_commands_output_is_stored_only_if_it_succeeds() {
    let cloud = Cloud::shared();
    let (owner, content) = (cloud.owner(), noise(1, 3 * MIB));
    owner.write("f", &content);
    // The last closes its output well before it fails.
    let failures = [
        ("cat f; echo broken >&2; exit 3", "broken"),
        ("cat f; kill -9 $$", "signal: 9"),
        ("cat f; exec >&-; sleep 0.3; exit 7", "exit status: 7"),
    ];
    for flags in ["--name db", "--name counted --scheme sampling"] {
        for (script, cause) in failures {
            exec(&owner, &format!("put {flags}"), script)
                .expect(1)
                .says(cause)
                .says("was not stored");
        }
    }
    assert!(owner.files("ls", 0).is_empty());
    exec(&owner, "put --name db", "cat f").expect(0).says("stored");
    exec(&owner, "put --name db", "cat f").expect(0).says("unchanged");
    for words in ["update db", "append db"] {
        for (script, cause) in failures {
            exec(&owner, words, &format!("echo new; {script}")).expect(1).says(cause);
        }
    }
    owner.run("update db --exec -- ./absent").expect(1).says("cannot run ./absent");
    exec(&owner, "update nothing", "touch ran").expect(1).says("holdproof ls");
    assert!(!owner.dir.join("ran").exists());
    owner.assert_holds("db", &content);

    exec(&owner, "update db", "printf one").expect(0).says("updated");
    exec(&owner, "append db", "printf ', two'").expect(0);
    owner.assert_holds("db", b"one, two");
    for wrong in [
        "put --exec -- true",
        "put --name x --exec",
        "update db f f",
        "update db --exec echo --json",
    ] {
        owner.run(wrong).expect(2);
    }
}

#[test]
fn a_command_whose_output_is_not_wanted_is_ended() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.store(1000, "");
    let script = "sleep 60 2>&-; echo ran on >&2";
    let said = exec(&owner, "put --name f/inner", script).expect(1).says("a file and a folder");
    assert!(!said.stderr.contains("ran on"));
}

#[test]
fn empty_input_is_taken_with_a_warning() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.write("empty", b"");
    owner.store(1000, "");
    for words in ["update f -", "update f empty", "edit f --at 0 --remove 1000 --insert -"] {
        let said =
            owner.pipe(&format!("{words} --json"), b"").expect(0).says("warning: f: the input");
        assert!(said.json()["files"][0]["warnings"].to_string().contains("has replaced 1000 B"));
        owner.assert_holds("f", b"");
        assert_eq!(owner.run("update f f").expect(0).stderr, "");
    }
    for words in ["put - --name new", "append f -"] {
        owner.pipe(words, b"").expect(0).says("the input was empty");
    }
    for words in ["put empty", "update empty empty", "edit f --at 0 --remove 1000"] {
        assert_eq!(owner.run(words).expect(0).stderr, "");
    }
}

#[test]
fn a_result_that_was_not_written_is_never_exit_0() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("delegate f", 0);
    owner.file("evidence export f -o bundle", 0);
    let of_owner = [
        "schemes",
        "schemes --json",
        "plan --blocks 1000",
        "completions bash",
        "key export -o KEY",
        "evidence verify bundle",
        "dashboard",
        "ls",
        "history f --csv",
        "get f -o -",
        "put --help",
    ];
    for (case, writable) in [("/dev/full", true), ("/dev/null", false)] {
        let mut commands =
            Vec::from(of_owner.map(|it| owner.command(&it.replace("KEY", &case[5..]))));
        for program in ["", "-keys", "-storage", "-auditor", "-local"] {
            commands.push(binary(&format!("holdproof{program}")));
            commands.last_mut().unwrap().arg("--version");
        }
        for mut command in commands {
            let out = File::options().read(!writable).write(writable).open(case).unwrap();
            let output = Output::wait(command.stdout(out).stderr(Stdio::piped()).spawn().unwrap());
            assert_eq!(output.code, Some(1), "{command:?} {}", output.stderr);
            output.says("standard output");
        }
    }
}
