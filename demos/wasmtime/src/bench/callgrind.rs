//! Counts executed instructions, by running compiled code in a child process under valgrind.

use super::pair::Pair;
use super::workload::Workload;
use crate::engine::{Artifact, Memory};
use crate::wasi::{self, MARKERS};
use clap::Args;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};
use wasmtime::error::Context;
use wasmtime::{Engine, Result, ensure};

/// What valgrind cannot execute.
const UNSUPPORTED_ON_X86: &[&str] = &[
    "has_avx512bitalg",
    "has_avx512dq",
    "has_avx512f",
    "has_avx512vbmi",
    "has_avx512vl",
    "has_avx512vnni",
    "has_avx_vnni",
];

/// The child's command line.
#[derive(Args)]
pub struct Arguments {
    memory: Memory,
    elf: PathBuf,
    name: String,
    module: PathBuf,
    inputs: PathBuf,
    args: Vec<String>,
}

/// The child.
pub fn main(arguments: &Arguments) -> Result<ExitCode> {
    let workload = Workload {
        name: arguments.name.clone(),
        module: arguments.module.clone(),
        inputs: arguments.inputs.clone(),
        args: arguments.args.clone(),
        expected: [None, None],
    };
    // SAFETY: only `count` starts this hidden command, on a file that `measure` has just written.
    let artifact = unsafe { Artifact::read(&arguments.elf) }?;
    workload.run(&wasi::Command::link(&engine(arguments.memory)?, &artifact)?)?;
    Ok(ExitCode::SUCCESS)
}

/// An engine whose code valgrind can run.
pub fn engine(memory: Memory) -> Result<Engine> {
    let mut config = memory.config();
    if cfg!(target_arch = "x86_64") {
        for flag in UNSUPPORTED_ON_X86 {
            // SAFETY: code that does without a processor feature runs anywhere.
            unsafe { config.cranelift_flag_set(flag, "false") };
        }
    }
    Engine::new(&config)
}

pub fn ensure_installed() -> Result<()> {
    let version = Command::new("valgrind").arg("--version").output();
    version.context("`--instructions` needs valgrind")?;
    Ok(())
}

/// Counts both builds at once: unlike times, counts do not disturb each other.
pub fn count(workload: &Workload, memory: Memory, off: &Path, on: &Path) -> Result<Pair> {
    let (off, on) = rayon::join(
        || count_one(workload, memory, off),
        || count_one(workload, memory, on),
    );
    Ok(Pair { off: off?, on: on? })
}

fn count_one(workload: &Workload, memory: Memory, elf: &Path) -> Result<f64> {
    let scratch = tempfile::tempdir()?;
    let [start, end] = MARKERS;
    let child = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind", "--dump-instr=yes"])
        .arg(format!(
            "--callgrind-out-file={}/out",
            scratch.path().display()
        ))
        .args([
            format!("--zero-before={start}"),
            format!("--dump-before={end}"),
        ])
        .arg(env::current_exe()?)
        .args(["counted", "--", &memory.to_string()])
        .arg(elf)
        .arg(&workload.name)
        .args([&workload.module, &workload.inputs])
        .args(&workload.args)
        .output()?;
    let complaint = String::from_utf8_lossy(&child.stderr);
    ensure!(child.status.success(), "under valgrind: {complaint}");
    let profile = fs::read_to_string(scratch.path().join("out.1"))
        .context("callgrind did not see the measurement end")?;
    fs::write(elf.with_extension("callgrind"), &profile)?;
    let total = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals:"));
    Ok(total.context("callgrind gave no total")?.trim().parse()?)
}
