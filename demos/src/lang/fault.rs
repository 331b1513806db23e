//! How the front end refuses a program.

/// A fault in the source text.
#[derive(Debug)]
pub struct Fault {
    pub line: u32,
    pub message: String,
}

pub type Result<T> = std::result::Result<T, Fault>;

pub fn fault<T>(line: u32, message: impl Into<String>) -> Result<T> {
    let message = message.into();
    Err(Fault { line, message })
}
