//! Finds programs that follow the convention of the Sightglass suite.

use super::workload::{STREAMS, Workload, files_under};
use std::path::Path;
use wasmtime::error::Context;
use wasmtime::{Result, ensure};

/// The module at `path`, or every `.wasm` file below it.
pub fn find(path: &Path) -> Result<Vec<Workload>> {
    let absolute = path
        .canonicalize()
        .with_context(|| format!("cannot read {}", path.display()))?;
    if !absolute.is_dir() {
        return Ok(vec![workload(&absolute)]);
    }
    let workloads: Vec<_> = files_under(&absolute)?
        .iter()
        .filter(|file| file.extension().is_some_and(|ending| ending == "wasm"))
        .map(|file| workload(&absolute.join(file)))
        .collect();
    ensure!(
        !workloads.is_empty(),
        "{} holds no .wasm file",
        path.display()
    );
    Ok(workloads)
}

fn workload(module: &Path) -> Workload {
    let folder = module.parent().expect("an absolute file has a folder");
    let stem = module.file_stem().unwrap_or_default().to_string_lossy();
    let name = match folder.file_name() {
        Some(name) if stem == "benchmark" => name.to_string_lossy(),
        _ => stem.clone(),
    };
    Workload {
        name: name.into_owned(),
        module: module.to_owned(),
        inputs: folder.to_owned(),
        args: Vec::new(),
        expected: STREAMS.map(|stream| {
            [&stem, "default"]
                .map(|prefix| folder.join(format!("{prefix}.{stream}.expected")))
                .into_iter()
                .find(|path| path.is_file())
        }),
    }
}
