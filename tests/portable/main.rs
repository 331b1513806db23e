//! Tests that need no CLIF reader, and so run on every Cranelift.

#[cfg(any(feature = "module", cranelift_since = "137"))]
mod jit;
mod support;

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod folding;
mod memory_flags;
#[cfg(cranelift_since = "137")]
mod optimizing_isa;
#[cfg(feature = "module")]
mod optimizing_module;
mod saved_profile;
mod threads;
#[cfg(cranelift_since = "138")]
mod volatile;
