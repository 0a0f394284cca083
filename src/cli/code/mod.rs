//! `flexfs code …`: the codes on their own, without a pool.

#[derive(clap::Args)]
pub struct CodeArgs {}

impl CodeArgs {
    pub fn run(self) -> anyhow::Result<()> {
        anyhow::bail!("no subcommand given")
    }
}
