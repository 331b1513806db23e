//! What the tests share.

mod arithmetic;
pub mod clif;
pub mod evaluator;
pub mod harness;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod native;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
pub mod signals;
pub mod target;
pub mod world;
