//! The differential test's cases, compiled for aarch64 and run under qemu.

use crate::differential::{Case, seeds};
use crate::generator;
use crate::support::emulated::Emulator;
use crate::support::harness::{Harness, Route, agree, has_big_endian_access};
use crate::support::target::{self, NO_EGRAPH, NO_VERIFIER};
use crate::support::world::{Ending, Input, Outcome};
use anyhow::{Result, ensure};
use cranelift_codegen::Context;
use cranelift_codegen::ir::Function;
use std::collections::BTreeMap;

const QUICK_COUNT: u64 = 400;

/// Counts by name of what the cases did.
type Tally = BTreeMap<&'static str, u64>;

/// What some case must do, or the test shows nothing about it.
const COVERED: [&str; 6] = [
    "runs: returned",
    "runs: trapped",
    "runs: faulted",
    "runs: unwound",
    "runs with calls",
    "functions with stack maps",
];

fn harness(egraph: bool) -> Harness {
    let flags = [if egraph { &[] } else { NO_EGRAPH }, NO_VERIFIER].concat();
    Harness::new(target::named("aarch64-unknown-linux-gnu", &[], &flags))
}

struct Trial {
    /// Without the e-graph, and with it.
    harnesses: [Harness; 2],
    emulator: Emulator,
    tally: Tally,
}

impl Trial {
    fn count(&mut self, name: &'static str, happened: bool) {
        *self.tally.entry(name).or_default() += u64::from(happened);
    }

    fn check(&mut self, func: &Function, case: &Case) -> Result<()> {
        let harness = usize::from(case.egraph);
        let pair = self.harnesses[harness].optimize(func, &case.options_for(func))?;
        let outcomes = pair.compare_evaluated(&case.inputs)?;
        let runs = case.inputs.into_iter().zip(outcomes);
        let (inputs, expected): (Vec<Input>, Vec<Outcome>) = runs
            .filter(|run| !matches!(run.1.ending, Ending::Endless | Ending::Undefined(_)))
            .unzip();

        // Stock code goes first, so that a fault of Cranelift's own is named as one.
        let stock = matches!(case.route, Route::Compile).then_some(("stock", &pair.stock));
        for (name, func) in stock.into_iter().chain([("staged", &pair.staged.func)]) {
            let mut context = Context::for_function(func.clone());
            let code = self.harnesses[harness].lower(&mut context, case.route)?;
            let outcomes = self.emulator.run(&code, &inputs)?;
            for ((input, emulated), expected) in inputs.iter().zip(outcomes).zip(&expected) {
                ensure!(
                    agree(&emulated, expected),
                    "on {input:?}:\nemulated {name} {emulated:?}\nevaluated stock {expected:?}\n{func}"
                );
            }
            if name == "staged" {
                let has_maps = !code.buffer.user_stack_maps().is_empty();
                self.count("functions with stack maps", has_maps);
            }
        }

        self.count("functions", true);
        self.count("functions changed", pair.report.changed());
        for Outcome { ending, calls, .. } in expected {
            self.count("runs: returned", matches!(ending, Ending::Returned(_)));
            self.count("runs: trapped", matches!(ending, Ending::Trapped(..)));
            self.count("runs: faulted", matches!(ending, Ending::Faulted(..)));
            self.count("runs: unwound", ending == Ending::Unwound);
            self.count("runs with calls", !calls.is_empty());
        }
        Ok(())
    }
}

#[test]
#[ignore = "needs qemu-aarch64"]
fn generated_functions_behave_as_with_stock() {
    let mut trial = Trial {
        harnesses: [false, true].map(harness),
        emulator: Emulator::start().unwrap_or_else(|error| panic!("{error:#}")),
        tally: Tally::new(),
    };
    let count = seeds(QUICK_COUNT).count() as u64;
    // The backend ignores the flag of a big-endian access.
    let functions = (seeds(QUICK_COUNT).start..).map(|seed| (seed, generator::function(seed)));
    let runnable = functions.filter(|(_, func)| !has_big_endian_access(func));
    for (seed, func) in runnable.take(count as usize) {
        let case = Case::new(seed);
        if let Err(error) = trial.check(&func, &case) {
            panic!("seed {seed}: {error:#}\n{case:?}");
        }
    }
    let tally = trial.tally;
    for (name, count) in &tally {
        println!("{count:>9} {name}");
    }
    println!("no difference in {count} functions on aarch64");
    if count >= QUICK_COUNT {
        let changed = tally["functions changed"];
        assert!(2 * changed > count, "too few functions test anything");
        for name in COVERED {
            assert!(tally[name] > 0, "no case has {name}");
        }
    }
}
