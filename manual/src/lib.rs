//! Man pages and shell completions, made from a program's own definition of its arguments.

pub mod usage;

use std::path::Path;
use std::{fs, io, process};

use clap::{Command, CommandFactory};
use clap_complete::Shell;

/// Where each shell looks for completions, below a `share` directory.
const SHELLS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions"),
    (Shell::Fish, "fish/vendor_completions.d"),
    (Shell::Zsh, "zsh/vendor-completions"),
];

/// If the program was run with `--write-manuals SHARE`, writes them below that directory and exits.
pub fn write_if_asked<Arguments: CommandFactory>() {
    let words: Vec<_> = std::env::args_os().collect();
    if let [_, flag, share] = &words[..]
        && flag == "--write-manuals"
    {
        let written = write(Arguments::command(), Path::new(share));
        let written = written.inspect_err(|error| eprintln!("cannot write below {}: {error}", share.display()));
        process::exit(written.is_err().into());
    }
}

fn write(mut command: Command, share: &Path) -> io::Result<()> {
    let directory = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(command.clone(), directory("man/man1")?)?;
    let name = command.get_name().to_owned();
    for (shell, place) in SHELLS {
        clap_complete::generate_to(shell, &mut command, &name, directory(place)?)?;
    }
    Ok(())
}
