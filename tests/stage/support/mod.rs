//! What the tests share.

mod arithmetic;
pub mod clif;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod code_tables;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
pub mod emulated;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod emulated_stub;
pub mod evaluator;
pub mod harness;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod native;
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
pub mod signals;
pub mod target;
pub mod version;
pub mod world;
pub mod writer;
