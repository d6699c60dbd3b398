//! The tutorial, as a reader would type it: each command in turn, in one shell.

use std::{fs, process::Command};

use crate::harness::{Output, programs, provided};

const TUTORIAL: &str = include_str!("../../docs/tutorial.md");
const MARK: &str = "=== exit ";

/// Each command of the `console` blocks, with the lines that are shown after it.
fn steps(page: &str) -> Vec<(&str, Vec<&str>)> {
    let blocks = page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut steps = Vec::<(&str, Vec<&str>)>::new();
    for line in blocks.flat_map(str::lines).filter(|line| *line != "...") {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, Vec::new())),
            None => steps.last_mut().unwrap().1.push(line),
        }
    }
    steps
}

/// Without the ids, counts, sizes and times that differ from run to run.
fn steady(line: &str) -> Vec<&str> {
    let is_figure = |word: &&str| {
        let is_id = word.len() >= 16 && word.bytes().all(|it| it.is_ascii_hexdigit());
        word.starts_with(|it: char| it.is_ascii_digit()) || is_id
    };
    let words = line.split([' ', ',', ';', '(', ')']).map(|word| word.trim_end_matches('.'));
    words.filter(|word| !is_figure(word) && !["", "B", "KiB", "MiB", "ms"].contains(word)).collect()
}

#[test]
fn every_command_says_what_the_tutorial_shows() {
    let (steps, folder) = (steps(TUTORIAL), tempfile::tempdir().unwrap());
    let typed =
        steps.iter().map(|(it, _)| format!("{it}\ncode=$?; echo \"{MARK}$code\"; (exit $code)\n"));
    let script =
        format!("exec 2>&1\ntrap 'kill $(jobs -p) 2>/dev/null' EXIT\n{}", String::from_iter(typed));
    let mut shell = Command::new("timeout");
    shell
        .args(["240", "bash", "-c", &script])
        .env_clear()
        .current_dir(&folder)
        .env("HOME", folder.path());
    let said =
        Output::of(shell.env("PATH", format!("{}:{}", programs().display(), provided("PATH"))))
            .text();

    let mut lines = said.lines();
    for (at, (command, shown)) in steps.iter().enumerate() {
        let printed = Vec::from_iter(lines.clone().take_while(|line| !line.starts_with(MARK)));
        let code = lines.nth(printed.len()).map(|line| &line[MARK.len()..]);
        match steps.get(at + 1) {
            Some(("echo $?", shown)) => assert_eq!(code, Some(shown[0]), "{command}\n{said}"),
            _ => assert_eq!(code, Some("0"), "{command}\n{said}"),
        }
        let mut rest = printed.iter().map(|line| steady(line));
        for line in shown {
            assert!(
                rest.any(|it| it == steady(line)),
                "`{command}` did not say {line:?}:\n{printed:#?}"
            );
        }
    }
    assert!(steps.iter().any(|(it, _)| it.starts_with("holdproof repair")));
    let [original, restored] = ["records", "restored"]
        .map(|it| fs::read(folder.path().join(it).join("deed.tif")).unwrap());
    assert!(original == restored);
}

#[test]
fn the_readme_shows_only_lines_that_the_tutorial_has() {
    let known =
        Vec::from_iter(steps(TUTORIAL).into_iter().flat_map(|(_, shown)| shown).map(steady));
    let shown = Vec::from_iter(
        steps(include_str!("../../README.md")).into_iter().flat_map(|(_, shown)| shown),
    );
    assert!(!shown.is_empty());
    for line in shown {
        assert!(known.contains(&steady(line)), "{line}");
    }
}
