//! Loads the corpus.

use crate::common::isa;
use anyhow::{Context, Result, ensure};
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::{Builder, OwnedTargetIsa};
use cranelift_reader::ParseOptions;
use std::path::{Path, PathBuf};
use std::{env, fs};

const DUMPS: &str = "demos/wasmtime/corpus";

/// One file: functions as they enter Cranelift.
pub struct Program {
    pub name: String,
    /// The file's target and settings, at `opt_level=speed`.
    pub isa: OwnedTargetIsa,
    pub functions: Vec<Function>,
}

pub fn load(filters: &[String], every: usize) -> Result<Vec<Program>> {
    let folder = folder();
    let mut paths = Vec::new();
    for entry in fs::read_dir(&folder).with_context(|| folder.display().to_string())? {
        let path = entry?.path();
        let name = name(&path);
        if path
            .extension()
            .is_some_and(|extension| extension == "clif")
            && (filters.is_empty() || filters.iter().any(|filter| name.contains(filter)))
        {
            paths.push(path);
        }
    }
    ensure!(
        !paths.is_empty() || !filters.is_empty(),
        "{} holds no .clif file",
        folder.display()
    );
    paths.sort();
    eprintln!("corpus: {} files of {}", paths.len(), folder.display());
    let read = |path: &PathBuf| read(path, every).with_context(|| path.display().to_string());
    paths.iter().map(read).collect()
}

fn folder() -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    match env::var_os("LOSPRE_CORPUS") {
        Some(named) => named.into(),
        None if root.join(DUMPS).is_dir() => root.join(DUMPS),
        None => root.join("tests/cases"),
    }
}

fn name(path: &Path) -> String {
    path.file_stem().unwrap_or_default().display().to_string()
}

fn read(path: &Path, every: usize) -> Result<Program> {
    // Dumps are large, so only the functions that are wanted get parsed.
    const START: &str = "\nfunction ";
    let text = format!("\n{}", fs::read_to_string(path)?);
    let mut parts = text.split(START);
    let header = parts.next().unwrap_or_default();
    let file = cranelift_reader::parse_test(header, ParseOptions::default())?;
    let mut functions = Vec::new();
    for part in parts.step_by(every) {
        let parsed = cranelift_reader::parse_functions(&format!("function {part}"));
        let name = part.split('(').next().unwrap_or_default();
        functions.extend(parsed.with_context(|| format!("in function {name}"))?);
    }
    Ok(Program {
        name: name(path),
        isa: match file.isa_spec.unique_isa() {
            Some(own) => isa::build(&Builder::from_target_isa(own), own.flags(), "speed")?,
            None => isa::host("speed")?,
        },
        functions,
    })
}

pub fn instructions(func: &Function) -> usize {
    let blocks = func.layout.blocks();
    blocks
        .map(|block| func.layout.block_insts(block).count())
        .sum()
}
