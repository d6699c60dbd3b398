//! The first page of `--help`, which lists the commands by task.

use std::fmt::Write;

use clap::Command;

const TASKS: [(&str, &[&str]); 8] = [
    ("Set up", &["init", "key", "rejoin", "providers"]),
    (
        "Back up and restore folders",
        &["snapshot", "snapshots", "ls", "diff", "get", "forget", "copy", "rm"],
    ),
    ("Store single files", &["put", "update", "append", "edit"]),
    ("Audit data where it lies", &["adopt", "pause"]),
    (
        "Check that it is all there",
        &["audit", "delegate", "status", "history", "dashboard", "alerts", "revoke"],
    ),
    ("Deal with damage", &["locate", "verify", "repair", "evidence"]),
    ("Choose and tune a scheme", &["schemes", "plan", "renew", "publish"]),
    ("Get help", &["help", "completions"]),
];

/// `clap` has only one heading for all commands.
pub(super) fn by_task(program: Command) -> Command {
    let (heading, literal) =
        (*program.get_styles().get_header(), *program.get_styles().get_literal());
    let mut page = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (task, names) in TASKS {
        _ = writeln!(page, "\n{heading}{task}:{heading:#}");
        for name in names {
            // `clap` adds `help` later.
            let about = program.find_subcommand(name).and_then(Command::get_about);
            let about = about
                .map_or("Print this page, or the help of a command".into(), ToString::to_string);
            _ = writeln!(page, "  {literal}{name:11}{literal:#}  {about}");
        }
    }
    program.help_template(format!(
        "{page}\n{heading}{}:{heading:#}\n{{options}}{{after-help}}",
        super::GLOBAL
    ))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn each_command_is_under_one_task() {
        let mut program = super::super::Cli::command();
        program.build();
        let shown =
            program.get_subcommands().filter(|it| !it.is_hide_set()).map(|it| it.get_name());
        let [mut shown, mut listed] =
            [shown.collect(), super::TASKS.map(|(_, names)| names).concat()];
        shown.sort_unstable();
        listed.sort_unstable();
        assert_eq!(shown, listed);
    }
}
