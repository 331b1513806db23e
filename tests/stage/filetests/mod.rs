//! Cranelift's own test files, from the folder that `LOSPRE_FILETESTS` names.
//!
//! What stock Cranelift compiles must compile after the stage, for each architecture that a file
//! names, and each `; run:` line that passes with stock must pass with the stage.

use crate::support::clif;
use crate::support::harness::{Harness, Route};
use anyhow::{Result, anyhow};
use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::isa::{self, OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use cranelift_reader::{IsaSpec, ParseOptions, TestFile};
use std::panic::{AssertUnwindSafe, catch_unwind};
use trial::TRIALS;

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod run_lines;
mod trial;

#[derive(Default)]
struct Counts {
    files: u32,
    unparsed: u32,
    /// Once for each architecture.
    functions: u32,
    compiled: u32,
    changed: u32,
    run_lines: usize,
    passed: usize,
    failures: Vec<String>,
}

/// An ISA of `builder`'s kind with a file's shared flags.
fn configured(
    builder: &isa::Builder,
    flags: &settings::Flags,
    level: &str,
) -> Option<OwnedTargetIsa> {
    let mut shared = settings::builder();
    for flag in flags.iter() {
        shared.set(flag.name, &flag.value_string()).ok()?;
    }
    for (name, value) in [
        ("opt_level", level),
        ("is_pic", "false"),
        ("enable_verifier", "true"),
    ] {
        shared.set(name, value).ok()?;
    }
    builder.finish(settings::Flags::new(shared)).ok()
}

/// The first target of each architecture in `file`, or the host if it names none.
fn targets(file: &TestFile) -> Vec<OwnedTargetIsa> {
    let mut targets: Vec<OwnedTargetIsa> = Vec::new();
    match &file.isa_spec {
        IsaSpec::None(flags) => {
            let host = cranelift_native::builder().expect("the host is supported");
            targets.extend(configured(&host, flags, "speed"));
        }
        IsaSpec::Some(named) => {
            for isa in named {
                if targets.iter().all(|earlier| earlier.name() != isa.name()) {
                    targets.push(isa.clone());
                }
            }
        }
    }
    targets
}

/// Backends panic on some of what they lack.
fn catching<T>(action: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(action)).unwrap_or_else(|_| Err(anyhow!("panicked")))
}

fn compile_all(name: &str, file: &TestFile, target: &dyn TargetIsa, counts: &mut Counts) {
    let builder = isa::Builder::from_target_isa(target);
    for (func, _) in &file.functions {
        let (mut compiled, mut changed) = (false, false);
        for trial in &TRIALS {
            let (func, options) = (&trial.input(func), trial.options(func));
            let isa =
                configured(&builder, target.flags(), trial.level).expect("the flags were accepted");
            let staged = catching(|| {
                let mut harness = Harness::new(isa.clone());
                let (mut context, report) = harness.stage(func, &options)?;
                harness
                    .lower(&mut context, Route::Compile)
                    .map(|_| report.changed())
            });
            let with_stock = || {
                let mut context = Context::for_function(func.clone());
                let result = context.compile(&*isa, &mut ControlPlane::default());
                Ok(result.map(drop).map_err(|error| error.inner)?)
            };
            match staged {
                Ok(differs) => (compiled, changed) = (true, changed || differs),
                Err(_) if catching(with_stock).is_err() => {}
                Err(error) => {
                    let place = format!("{name}: {} on {}, {trial:?}", func.name, isa.name());
                    counts.failures.push(format!("{place}: {error:#}"));
                }
            }
        }
        counts.functions += 1;
        counts.compiled += u32::from(compiled);
        counts.changed += u32::from(changed);
    }
}

#[test]
#[ignore = "needs LOSPRE_FILETESTS, a folder of Cranelift's CLIF test files"]
fn cranelifts_test_files_compile_and_run() {
    let folder =
        std::env::var_os("LOSPRE_FILETESTS").expect("LOSPRE_FILETESTS should name a folder");
    let mut counts = Counts::default();
    for path in clif::files(folder.as_ref()) {
        let (name, text) = (path.display().to_string(), clif::read(&path));
        counts.files += 1;
        let Ok(file) = cranelift_reader::parse_test(&text, ParseOptions::default()) else {
            println!("{name} does not parse");
            counts.unparsed += 1;
            continue;
        };
        for target in targets(&file) {
            compile_all(&name, &file, &*target, &mut counts);
            #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
            if target.name() == "x64" {
                run_lines::compare(&name, &file, target.flags(), &mut counts);
            }
        }
    }
    let Counts {
        files,
        unparsed,
        functions,
        compiled,
        changed,
        run_lines,
        passed,
        failures,
    } = counts;
    println!("{files} files, of which {unparsed} do not parse");
    println!(
        "{functions} functions by architecture: {compiled} compile, and the stage changed {changed}"
    );
    println!("{run_lines} run lines for the host: {passed} pass with stock");
    println!("{} failures that stock does not have", failures.len());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(compiled > 0);
}
