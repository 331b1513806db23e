//! Reads what JITs write: dumps without settings, logs, and the CLIF of other Cranelifts.
//!
//! `split` cuts a file into units of one function each, with `log` for those inside log records.
//! A `unit` is parsed on its own, so a bad one costs no other. `names` and `upgrade` rewrite its
//! text for Cranelift's reader, and never move anything to another line.

mod expand;
mod log;
mod names;
mod needs;
mod split;
mod subject;
mod target;
mod unit;
mod upgrade;
mod versions;
mod words;

pub use subject::{Loaded, Setup, Subject, source};
pub use target::{Setting, Target};
