//! Wasmtime's settings, and compiling a program ahead of running it.

use clap::ValueEnum;
use object::{Object, ObjectSymbol, SymbolKind};
use std::path::Path;
use std::{fmt, fs};
use wasmtime::error::Context;
use wasmtime::{Config, Engine, OptLevel, Result};

/// How linear memories and the GC heap are kept in bounds.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Memory {
    /// Wasmtime's default: a fixed 4 GiB reservation with guard pages, and no checks.
    Guard,
    /// Bounds checks, a 64 KiB guard, and a base that may move when the memory grows.
    Movable,
    /// Movable, with no guard and no signal handlers: every check is a branch.
    Explicit,
}

impl Memory {
    /// Wasmtime's defaults but for this memory setting, compiling on the calling thread.
    pub fn config(self) -> Config {
        let mut config = Config::new();
        config
            .cranelift_opt_level(OptLevel::Speed)
            .parallel_compilation(false)
            .wasm_function_references(true)
            .wasm_gc(true)
            .wasm_exceptions(true);
        match self {
            Self::Guard => &mut config,
            Self::Movable => config.memory_reservation(0).memory_guard_size(64 << 10),
            Self::Explicit => config
                .memory_reservation(0)
                .memory_guard_size(0)
                .signals_based_traps(false),
        };
        config
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value().expect("no variant is skipped");
        f.write_str(value.get_name())
    }
}

/// Reads a module or component, in binary or text form.
pub fn read_wasm(path: &Path) -> Result<Vec<u8>> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let wasm = wat::parse_bytes(&bytes)
        .with_context(|| format!("{} is not WebAssembly", path.display()))?;
    Ok(wasm.into_owned())
}

/// Machine code, as the ELF file that Wasmtime makes of a module or component.
pub struct Artifact(Vec<u8>);

impl Artifact {
    pub fn compile(engine: &Engine, wasm: &[u8]) -> Result<Self> {
        const COMPONENT_LAYER: &[u8] = &[1, 0];
        Ok(Self(if wasm.get(6..8) == Some(COMPONENT_LAYER) {
            engine.precompile_component(wasm)?
        } else {
            engine.precompile_module(wasm)?
        }))
    }

    /// # Safety
    ///
    /// The file must hold the [`bytes`](Self::bytes) of an artifact: its code runs unchecked.
    pub unsafe fn read(path: &Path) -> Result<Self> {
        Ok(Self(fs::read(path)?))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The size of the machine code in bytes.
    pub fn code_size(&self) -> Result<u64> {
        let elf = object::read::elf::ElfFile64::<object::Endianness>::parse(self.bytes())?;
        // The section's own size is rounded up to whole pages.
        let functions = elf
            .symbols()
            .filter(|symbol| symbol.kind() == SymbolKind::Text);
        let ends = functions.map(|function| function.address() + function.size());
        Ok(ends.max().unwrap_or(0))
    }
}
