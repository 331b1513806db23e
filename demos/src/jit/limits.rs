//! How much memory a program may use.

pub const HEAP_MEBIBYTES: usize = 1024;
pub const STACK_MEBIBYTES: usize = 64;
