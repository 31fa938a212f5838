//! A mistake in a resource.

/// A field of a resource that is wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct FieldError {
    /// The field's path, such as `spec.selection.spread`.
    pub field: String,
    /// What is wrong with it.
    pub problem: String,
}

impl FieldError {
    /// For the field with this path.
    pub fn new(field: impl Into<String>, problem: impl ToString) -> Self {
        Self {
            field: field.into(),
            problem: problem.to_string(),
        }
    }

    /// The error, unless `holds`.
    pub(crate) fn unless(holds: bool, field: &str, problem: &str) -> Result<(), Self> {
        if holds {
            Ok(())
        } else {
            Err(Self::new(field, problem))
        }
    }
}
