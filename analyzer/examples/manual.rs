//! Writes the man pages and shell completions under the `share` folder that it is given.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use tracemalloc::cli::Cli;

fn main() -> anyhow::Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("usage: manual SHARE_FOLDER")?);
    fs::create_dir_all(share.join("man/man1"))?;
    clap_mangen::generate_to(Cli::command(), share.join("man/man1"))?;
    for (shell, folder, name) in [
        (Shell::Bash, "bash-completion/completions", "analyze"),
        (Shell::Zsh, "zsh/vendor-completions", "_analyze"),
        (Shell::Fish, "fish/vendor_completions.d", "analyze.fish"),
    ] {
        fs::create_dir_all(share.join(folder))?;
        let mut file = fs::File::create(share.join(folder).join(name))?;
        clap_complete::generate(shell, &mut Cli::command(), "analyze", &mut file);
    }
    Ok(())
}
