//! The screen of `analyze --help`, which lists the commands by purpose.

use clap::Subcommand;

use crate::output::text::wrapped;

const GROUPS: [(&str, &[&str]); 6] = [
    ("Get the answer", &["why", "frag", "report"]),
    ("Record", &["record", "snapshot", "lib"]),
    ("Leave it on in production", &["watch", "control", "keep"]),
    ("Look closer", &["sites", "sizes", "lifetimes", "timeline", "heapmap", "dump"]),
    ("Compare", &["replay", "diff", "check"]),
    ("Take the data elsewhere", &["export", "query", "symbolize"]),
];
const NAME_WIDTH: usize = 11;
const TEXT_WIDTH: usize = 100 - 2 - NAME_WIDTH;

/// clap has no headings for subcommands, so this fills in their part of its template.
pub(super) fn template() -> String {
    let commands = super::Command::augment_subcommands(clap::Command::new("analyze"));
    let mut text = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (heading, names) in GROUPS {
        text += &format!("\n{heading}:\n");
        for name in names {
            let about = commands.find_subcommand(name).and_then(|it| it.get_about());
            let lines = wrapped(&about.map(ToString::to_string).unwrap_or_default(), TEXT_WIDTH);
            let about = lines.join(&format!("\n  {:NAME_WIDTH$}", ""));
            text += &format!("  {name:NAME_WIDTH$}{about}\n");
        }
    }
    text + "\nOptions:\n{options}{after-help}"
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_is_in_one_group() {
        let top = crate::cli::Cli::command();
        let shown = top.get_subcommands().filter(|it| !it.is_hide_set());
        let mut names = Vec::from_iter(shown.map(|it| it.get_name()));
        let mut grouped = Vec::from_iter(GROUPS.iter().flat_map(|group| group.1).copied());
        names.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(names, grouped);
    }
}
