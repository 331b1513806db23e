//! Counts executed machine instructions with valgrind, as virtual machines often lack counters.
//!
//! One child process runs all the code, already compiled, and says where it put each function.

use crate::loader::Loader;
use crate::workload::Workload;
use anyhow::{Context as _, Result, ensure};
use cranelift_codegen::isa::OwnedTargetIsa;
use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

/// The file with a workload on each line. The code for line `n` is in the file `n`.
const WORKLOADS: &str = "workloads";

pub fn ensure_installed() -> Result<()> {
    let version = Command::new("valgrind").arg("--version").output();
    version.context("counting instructions needs valgrind; `--time-only` does without")?;
    Ok(())
}

/// The instructions of one call of each function, without those of its callback.
pub fn count(runs: &[(&[u8], Workload)]) -> Result<Vec<u64>> {
    let folder = tempfile::tempdir()?;
    let mut workloads = String::new();
    for (index, (code, workload)) in runs.iter().enumerate() {
        fs::write(folder.path().join(index.to_string()), code)?;
        workloads += &format!("{workload}\n");
    }
    fs::write(folder.path().join(WORKLOADS), workloads)?;
    let profile = folder.path().join("profile");
    let child = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind", "--dump-instr=yes"])
        .args([
            "--dump-line=no",
            "--compress-pos=no",
            "--compress-strings=no",
        ])
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(env::current_exe()?)
        .args(["--bench", "--run-for-counting"])
        .arg(folder.path())
        .output()?;
    let complaint = String::from_utf8_lossy(&child.stderr);
    ensure!(child.status.success(), "under valgrind: {complaint}");

    let executed = executions(&fs::read_to_string(profile)?)?;
    let starts = String::from_utf8(child.stdout)?;
    let total = |(start, (code, _)): (&str, &(&[u8], Workload))| {
        let start: usize = start.parse()?;
        let counts = executed.range(start..start + code.len());
        let total = counts.map(|(_, count)| count).sum();
        ensure!(total > 0, "valgrind saw nothing run at {start:#x}");
        Ok(total)
    };
    starts.lines().zip(runs).map(total).collect()
}

/// How often the instruction at each address ran, in the code that belongs to no file.
fn executions(profile: &str) -> Result<BTreeMap<usize, u64>> {
    let (mut counts, mut is_generated) = (BTreeMap::new(), false);
    let mut lines = profile.lines();
    while let Some(line) = lines.next() {
        if let Some(object) = line.strip_prefix("ob=") {
            is_generated = object == "???";
        } else if line.starts_with("calls=") {
            // The next line has the callee's instructions.
            lines.next();
        } else if is_generated && let Some(cost) = line.strip_prefix("0x") {
            let (address, count) = cost.split_once(' ').context("a line without a count")?;
            let address = usize::from_str_radix(address, 16)?;
            *counts.entry(address).or_default() += count.trim().parse::<u64>()?;
        }
    }
    Ok(counts)
}

/// The child's work.
pub fn run_for_counting(folder: &Path, isa: &OwnedTargetIsa) -> Result<()> {
    // Nothing is freed, so no address serves twice.
    let mut loader = Loader::new(isa);
    let workloads = fs::read_to_string(folder.join(WORKLOADS))?;
    let mut memory = Box::new(*Workload::default().initial_memory());
    for (index, line) in workloads.lines().enumerate() {
        let workload: Workload = line.parse()?;
        let entry = loader.load(&fs::read(folder.join(index.to_string()))?, 0)?;
        memory.copy_from_slice(workload.initial_memory());
        workload.run(entry, &mut memory, 1);
        println!("{}", entry as usize);
    }
    Ok(())
}
