//! The paper's algorithms, on dense indices and free of Cranelift types.

mod meter;

pub use meter::{Exhausted, Meter};
