//! Tests that need no CLIF reader, and so run on every Cranelift.

#[cfg(any(feature = "module", cranelift_since = "137"))]
mod jit;
mod support;

#[cfg(cranelift_since = "137")]
mod optimizing_isa;
#[cfg(feature = "module")]
mod optimizing_module;
mod threads;
