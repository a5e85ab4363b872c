//! The one way in which an optimiser fails.

/// An argument that no plan can be made from. The message names it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidInput(String);

pub(crate) fn require(holds: bool, otherwise: &str) -> Result<(), InvalidInput> {
    if holds { Ok(()) } else { Err(InvalidInput(otherwise.to_owned())) }
}

pub(crate) fn positive(name: &str, value: f64) -> Result<(), InvalidInput> {
    if value.is_finite() && value > 0.0 {
        return Ok(());
    }
    Err(InvalidInput(format!("{name} must be above zero, not {value}")))
}

pub(crate) fn non_negative(name: &str, value: f64) -> Result<(), InvalidInput> {
    if value.is_finite() && value >= 0.0 {
        return Ok(());
    }
    Err(InvalidInput(format!("{name} must be zero or more, not {value}")))
}
