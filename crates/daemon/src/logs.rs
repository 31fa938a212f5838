//! The process's log, on standard output.

use std::{error::Error, io::IsTerminal};

use tracing::level_filters::LevelFilter;

/// The form of log lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    /// For people
    Text,
    /// One object a line
    Json,
}

impl LogFormat {
    /// Starts the log. Call it once. With `targets`, each line names the module that wrote it.
    pub fn start(self, level: impl Into<LevelFilter>, targets: bool) {
        let logs = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_target(targets);
        match self {
            Self::Text => logs.with_ansi(std::io::stdout().is_terminal()).init(),
            Self::Json => logs.json().flatten_event(true).init(),
        }
    }
}

/// An error with its chain of causes: hyper's own text alone says "connection error".
pub fn causes(error: &dyn Error) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}
