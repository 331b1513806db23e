//! What the runner adds to a JIT to measure it. A user of the stage needs none of this.

pub mod journal;
mod mode;
mod serve;

pub use mode::Mode;
pub use serve::{MARKERS, connect, serve, serve_batched};
