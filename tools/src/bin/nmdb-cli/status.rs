//! Commands about the server itself.

use anyhow::{Context, Result};

use crate::Exit;
use crate::session::Session;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the server's role, log position, keys and memory
    Status,
    /// Send an operator's command as JSON, such as '{"command": "status"}'
    Admin {
        #[arg(value_name = "JSON")]
        request: String,
    },
}

pub fn run(command: Command, session: &mut Session) -> Result<Exit> {
    let reply = match command {
        Command::Status => session.client()?.status()?,
        Command::Admin { request } => {
            let request =
                serde_json::from_str(&request).context(r#"the command is not JSON like '{"command": "status"}'"#)?;
            session.client()?.admin(&request)?
        }
    };
    session.print(&reply)?;
    Ok(Exit::Done)
}
