//! Tests of the whole stage through its public API. They share a binary because linking is slow.

// The checker is private, and the mutation test has to hand it functions of its own making.
#[allow(dead_code, reason = "only the proof of motion is called")]
#[path = "../../src/check/mod.rs"]
mod check;
mod generator;
mod support;

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod aarch64;
mod cases;
mod costs;
mod differential;
mod embedding;
mod faults;
mod filetests;
mod gains;
mod limits;
mod mutation;
mod options;
mod profiles;
mod slower_code;
mod snapshots;
mod wrong_code;
