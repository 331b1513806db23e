//! Runs a JIT's own tests, without the stage and with it.

use crate::cargo;
use crate::jit::Jit;
use crate::tally::{self, Tally, Watch};
use anyhow::{Context, Result, ensure};
use probe::Mode;
use std::collections::BTreeSet;

pub struct Comparison {
    pub stock: Outcome,
    pub stage: Outcome,
    /// What the stage did.
    pub tally: Tally,
}

/// A test's name, after the number of its executable.
type Test = (usize, String);

#[derive(Default)]
pub struct Outcome {
    pub passed: BTreeSet<Test>,
    /// The tests that were announced, less those that their authors ignore.
    pub total: usize,
}

impl Outcome {
    fn parse(output: &str) -> Self {
        let mut outcome = Self::default();
        let mut executable = 0;
        for line in output.lines() {
            let words: Vec<_> = line.split(' ').collect();
            match words[..] {
                ["running", count, "test" | "tests"] => {
                    executable += 1;
                    outcome.total += count.parse().unwrap_or(0);
                }
                ["test", name, .., "...", "ok"] => {
                    outcome.passed.insert((executable, name.to_owned()));
                }
                ["test", _, "...", "ignored" | "ignored,", ..] => outcome.total -= 1,
                _ => {}
            }
        }
        outcome
    }
}

impl Comparison {
    /// Objections, and the tests that only pass without the stage. A crash loses all that follow.
    pub fn faults(&self) -> Vec<String> {
        let lost = self.stock.passed.difference(&self.stage.passed);
        let lost = lost.map(|(_, name)| format!("{name} passes only without the stage"));
        let objections = self.tally.objections.iter();
        objections
            .map(|reason| format!("the checker objects: {reason}"))
            .chain(lost)
            .collect()
    }
}

pub fn compare(jit: &Jit) -> Result<Comparison> {
    cargo::build_tests(jit)?;
    let (stock, _) = run(jit, false)?;
    ensure!(
        !stock.passed.is_empty(),
        "no test passes with stock Cranelift"
    );
    let (stage, tally) = run(jit, true)?;
    Ok(Comparison {
        stock,
        stage,
        tally,
    })
}

fn run(jit: &Jit, stage: bool) -> Result<(Outcome, Tally)> {
    let mode = Mode {
        stage,
        checked: true,
    };
    eprintln!("Testing {} {}", jit.name, tally::describe(mode));
    let mut command = cargo::tests(jit);
    command.args(["--no-fail-fast", "--", "--color=never"]);
    let watch = Watch::new(&mut command, mode)?;
    let output = command.output()?;
    let report = String::from_utf8_lossy(&output.stdout);
    if !output.status.success() {
        let failures = report.lines().filter(|line| !line.ends_with("... ok"));
        failures.for_each(|line| eprintln!("{line}"));
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
    }
    let tally = watch.tally().context(tally::describe(mode))?;
    Ok((Outcome::parse(&report), tally))
}

#[cfg(test)]
mod tests {
    use super::*;

    const STOCK: &str = "running 4 tests\ntest a ... ok\ntest b - should panic ... ok\n\
        test c ... ignored, slow\ntest d ... FAILED\nrunning 1 test\ntest a ... ok\n";

    fn faults(stage: &str, objections: &[&str]) -> Vec<String> {
        let objections = objections.iter().map(|&reason| reason.to_owned()).collect();
        let comparison = Comparison {
            stock: Outcome::parse(STOCK),
            stage: Outcome::parse(stage),
            tally: Tally {
                objections,
                ..Tally::default()
            },
        };
        comparison.faults()
    }

    #[test]
    fn counts_the_tests_of_every_executable() {
        let outcome = Outcome::parse(STOCK);
        assert_eq!((outcome.passed.len(), outcome.total), (3, 4));
    }

    #[test]
    fn a_test_that_stock_fails_too_is_no_fault() {
        assert!(faults(STOCK, &[]).is_empty());
    }

    #[test]
    fn a_crash_is_a_fault() {
        let crashed = "running 4 tests\ntest a ... ok\nrunning 1 test\ntest a ... ok\n";
        assert_eq!(faults(crashed, &[]), ["b passes only without the stage"]);
    }

    #[test]
    fn an_objection_is_a_fault_though_every_test_passes() {
        assert_eq!(faults(STOCK, &["v1"]), ["the checker objects: v1"]);
    }
}
