//! Ends the process from inside compiled code, which cannot be unwound.

use crate::output;
use anyhow::Result;
use std::fmt;
use std::sync::{Mutex, PoisonError};

type Task = Box<dyn FnOnce() -> Result<()> + Send>;

static LAST_TASK: Mutex<Option<Task>> = Mutex::new(None);

/// Has `task` done if a trap or a closed pipe ends the program.
pub fn before_early_exit(task: impl FnOnce() -> Result<()> + Send + 'static) {
    *LAST_TASK.lock().unwrap_or_else(PoisonError::into_inner) = Some(Box::new(task));
}

/// Ends the process as `main` does after an error.
pub fn fail(message: fmt::Arguments) -> ! {
    output::complain("error", message);
    with_code(1)
}

pub fn with_code(code: i32) -> ! {
    let mut task = LAST_TASK.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(Err(error)) = task.take().map(|task| task()) {
        output::complain("error", format_args!("{error:#}"));
        std::process::exit(1)
    }
    std::process::exit(code)
}
