//! Why a message cannot be read.

use hitlane_routing::table::TableError;

/// Why a message is not a table or a report.
#[derive(Debug, thiserror::Error)]
pub enum WireError {
    /// It is not the protocol buffer that it claims to be.
    #[error(transparent)]
    Protobuf(#[from] prost::DecodeError),
    /// A part is missing or cannot be read.
    #[error("{field}: {problem}")]
    Field {
        /// Which part.
        field: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// It can be read, but contradicts itself.
    #[error(transparent)]
    Table(#[from] TableError),
}

impl WireError {
    pub(crate) fn field(field: &'static str, problem: impl ToString) -> Self {
        Self::Field {
            field,
            problem: problem.to_string().chars().take(400).collect(),
        }
    }
}
