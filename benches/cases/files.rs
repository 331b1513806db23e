//! Cases that are written as CLIF in a folder of `tests`.
//!
//! A function whose name ends in `_placed` is the twin of the one before it. A line such as
//! `; call: integers, 0, 1000` gives the arguments of all the file's functions.

use crate::Case;
use crate::workload::Workload;
use anyhow::{Context as _, Result, ensure};
use std::fs;
use std::path::Path;

pub const CALL_PREFIX: &str = "; call: ";

pub fn read(folder: &str) -> Result<Vec<Case>> {
    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests");
    let mut cases = Vec::new();
    for entry in fs::read_dir(tests.join(folder))? {
        let path = entry?.path();
        if path
            .extension()
            .is_some_and(|extension| extension == "clif")
        {
            let parsed = parse(&fs::read_to_string(&path)?);
            cases.extend(parsed.with_context(|| path.display().to_string())?);
        }
    }
    cases.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(cases)
}

fn parse(text: &str) -> Result<Vec<Case>> {
    let call = text.lines().find_map(|line| line.strip_prefix(CALL_PREFIX));
    let workload: Workload = call.map(str::parse).transpose()?.unwrap_or_default();
    let mut cases: Vec<Case> = Vec::new();
    for func in cranelift_reader::parse_functions(text)? {
        let name = func.name.to_string().replace('%', "");
        ensure!(
            func.signature.params.len() == workload.0.len(),
            "`{name}` cannot be called with `{workload}`: add or mend a line `{CALL_PREFIX}...`"
        );
        match cases.last_mut() {
            Some(case) if name.ends_with("_placed") => case.placed = Some(func),
            _ => cases.push(Case {
                name,
                plain: func,
                placed: None,
                workload: workload.clone(),
            }),
        }
    }
    Ok(cases)
}
