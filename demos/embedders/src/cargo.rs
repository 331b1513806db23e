//! Builds a patched JIT.

use crate::jit::Jit;
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::env;
use std::path::PathBuf;
use std::process::{Command, Stdio};

pub struct Versions {
    pub jit: String,
    pub cranelift: String,
}

fn cargo(subcommand: &str, jit: &Jit) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command
        .arg(subcommand)
        .arg("--manifest-path")
        .arg(jit.folder().join("Cargo.toml"));
    command.args(["--no-default-features", "--features", jit.features]);
    command
}

fn cargo_test(jit: &Jit) -> Command {
    let mut command = cargo("test", jit);
    // Cranelift 0.136 and some JITs ask for a newer Rust than they need.
    command.args(["--release", "--ignore-rust-version"]);
    command
}

/// Runs the unit and integration tests. Examples in documentation would be built for each run.
pub fn tests(jit: &Jit) -> Command {
    let mut command = cargo_test(jit);
    command.arg("--tests");
    command
}

pub fn build_tests(jit: &Jit) -> Result<()> {
    output(tests(jit).arg("--no-run")).map(drop)
}

/// Returns the executables.
pub fn build_benchmarks(jit: &Jit) -> Result<Vec<PathBuf>> {
    let mut command = cargo_test(jit);
    // The JIT's own code is optimised only here, since its tests would take minutes to build.
    command.arg(format!(
        "--config=profile.release.package.{}.opt-level=3",
        jit.name
    ));
    command
        .args(jit.targets)
        .args(["--no-run", "--message-format=json-render-diagnostics"]);
    let mut executables = Vec::new();
    for line in output(&mut command)?.lines() {
        let message: Value = serde_json::from_str(line)?;
        // Cargo also builds the package's programs, for its tests to call.
        if message["target"]["kind"][0] != "bin" {
            executables.extend(message["executable"].as_str().map(PathBuf::from));
        }
    }
    executables.sort();
    Ok(executables)
}

pub fn versions(jit: &Jit) -> Result<Versions> {
    let tree = output(cargo("tree", jit).args(["--edges=normal", "--prefix=none"]))?;
    let version = |name: &str| {
        let mut lines = tree.lines();
        let rest = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(" v"));
        let version = rest.and_then(|rest| rest.split(' ').next());
        version
            .map(str::to_owned)
            .with_context(|| format!("`cargo tree` does not list {name}"))
    };
    Ok(Versions {
        jit: version(jit.name)?,
        cranelift: version("cranelift-codegen")?,
    })
}

fn output(command: &mut Command) -> Result<String> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .context("cargo did not start")?;
    ensure!(output.status.success(), "cargo failed");
    Ok(String::from_utf8(output.stdout)?)
}
