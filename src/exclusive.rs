//! Makes a `Send` value `Sync`, by giving no access through a shared reference.

use std::sync::{Mutex, PoisonError};

/// The mutex is never locked. It is safe Rust's only way to say this.
#[derive(Default)]
pub(crate) struct Exclusive<T>(Mutex<T>);

impl<T> Exclusive<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(crate) fn get(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}
