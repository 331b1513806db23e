//! A program's profiles in one file: a JSON object from each function's name to the bytes of its
//! [`Profile`], which carry their own version and the function's fingerprint.

use crate::lang::Program;
use crate::{input, output};
use anyhow::{Context, Result};
use lospre::{Counters, Profile};
use std::collections::BTreeMap;
use std::path::Path;

type Saved = BTreeMap<String, Vec<u8>>;

pub fn save(path: &Path, program: &Program, counters: &[&Counters]) -> Result<()> {
    let names = program.functions.iter().map(|item| item.name.clone());
    let profiles = counters
        .iter()
        .map(|counters| counters.profile().to_bytes());
    let saved: Saved = names.zip(profiles).collect();
    output::write(path, &(serde_json::to_string(&saved)? + "\n"))
}

/// A profile for each of the program's functions.
pub fn load(path: &Path, program: &Program) -> Result<Vec<Profile>> {
    let saved: Saved = serde_json::from_str(&input::read(path)?.text)
        .context("it is cut short, or was not written by --save-profile")?;
    let profiles = program.functions.iter().map(|function| {
        let name = &function.name;
        let bytes = saved.get(name).with_context(|| {
            format!("it has no counts for `{name}`, so it is from another program")
        })?;
        Profile::from_bytes(bytes)
            .and_then(|profile| profile.completed(&function.func))
            .with_context(|| format!("the counts for `{name}` are unusable"))
    });
    profiles.collect()
}
