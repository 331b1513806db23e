//! What the comparisons measure twice.

/// A figure with the stage off and on.
#[derive(Clone, Copy)]
pub struct Pair {
    pub off: f64,
    pub on: f64,
}
