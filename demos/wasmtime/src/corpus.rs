//! Writes functions, as they enter Cranelift, in the form that `cranelift-reader` parses.

use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use std::io::{self, Write};
use std::path::PathBuf;

/// Adds a WebAssembly function to a CLIF file. Trampolines, which have no source, are left out.
pub fn append(file: &mut String, func: &Function, isa: &dyn TargetIsa) {
    if func.srclocs.is_empty() {
        return;
    }
    if file.is_empty() {
        *file = header(isa);
    }
    *file += &format!("\n{}", func.display());
}

/// Writes one function to a new file in the temporary folder.
pub fn save_reproducer(func: &Function, isa: &dyn TargetIsa) -> io::Result<PathBuf> {
    let (mut file, path) = tempfile::Builder::new()
        .prefix("lospre-fault-")
        .suffix(".clif")
        .tempfile()?
        .keep()?;
    file.write_all(format!("{}\n{}", header(isa), func.display()).as_bytes())?;
    Ok(path)
}

fn header(isa: &dyn TargetIsa) -> String {
    let mut text = String::new();
    for flag in isa.flags().iter() {
        text += &format!("set {}={}\n", flag.name, flag.value_string());
    }
    text += &format!("target {}", isa.triple());
    for flag in isa.isa_flags() {
        text += &format!(" {}={}", flag.name, flag.value_string());
    }
    text + "\n"
}
