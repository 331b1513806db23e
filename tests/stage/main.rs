//! Tests of the whole stage through its public API. They share a binary because linking is slow.

mod generator;
mod support;

mod cases;
mod differential;
mod embedding;
mod filetests;
mod limits;
mod options;
mod profiles;
mod slower_code;
mod snapshots;
mod wrong_code;
