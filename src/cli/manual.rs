//! Shell completions and manual pages, made from the commands' own help.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::{Arguments, print};

#[derive(clap::Args)]
pub struct CompletionsArgs {
    /// The shell that is to read them
    shell: clap_complete::Shell,
}

impl CompletionsArgs {
    pub fn run(self) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::command(), "flexfs", &mut script);
        print(&String::from_utf8(script)?, false)
    }
}

#[derive(clap::Args)]
pub struct ManArgs {
    /// It is made if it is absent
    dir: PathBuf,
}

impl ManArgs {
    pub fn run(self) -> Result<()> {
        std::fs::create_dir_all(&self.dir)
            .and_then(|()| clap_mangen::generate_to(Arguments::command(), &self.dir))
            .with_context(|| format!("cannot write the manual pages to {:?}", self.dir))
    }
}
