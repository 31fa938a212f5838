//! What a sidecar or an agent tells a cache's configuration: `Keep-Alive: hitlane.WORD.VALUE`.
//!
//! Both caches let their rules read that header and pass it to no origin, so no rule has to remove it.

/// The word in a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// With a hint that names former owners.
    Peek,
    /// With a hint that names the owner.
    Through,
    /// With the clients' token, on a purge. Only nginx passes that to its agent.
    Purge,
    /// With a ticket. The cache is to tell its agent how it is set up.
    Hello,
    /// With a ticket. nginx is to take a miss to its agent.
    Ticket,
    /// With a ticket. nginx is to store its agent's response in place of a cached error.
    Clear,
    /// With the secret in Varnish's configuration. `Hitlane-Fill-Step` says what to do.
    Agent,
}

impl Command {
    fn word(self) -> &'static str {
        match self {
            Self::Peek => "peek",
            Self::Through => "through",
            Self::Purge => "purge",
            Self::Hello => "hello",
            Self::Ticket => "ticket",
            Self::Clear => "clear",
            Self::Agent => "agent",
        }
    }

    /// The header line.
    pub fn line(self, value: &str) -> String {
        format!("Keep-Alive: {}\r\n", self.with(value))
    }

    /// The header's value.
    pub fn with(self, value: &str) -> String {
        format!("hitlane.{}.{value}", self.word())
    }

    /// Reads the header's value.
    pub fn read(text: &[u8]) -> Option<(Self, &str)> {
        use Command::*;
        let text = str::from_utf8(text).ok()?.strip_prefix("hitlane.")?;
        let (word, value) = text.split_once('.')?;
        let mut all = [Peek, Through, Purge, Hello, Ticket, Clear, Agent].into_iter();
        Some((all.find(|it| it.word() == word)?, value))
    }
}
