//! Why a command stopped, and the exit status that says so.

use std::fmt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    /// A file or a flag is wrong, and the user can put it right. The exit status is 2.
    Input(String),
    /// The input was fine but the work failed. The exit status is 1.
    Failed(String),
}

impl Error {
    pub fn bug(fault: impl fmt::Display) -> Self {
        Self::Failed(format!("{fault}; please report this bug"))
    }
}

impl From<hotroot::BuildError> for Error {
    fn from(error: hotroot::BuildError) -> Self {
        Self::Input(error.to_string())
    }
}
