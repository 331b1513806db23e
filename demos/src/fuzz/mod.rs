//! Mutates the demo's programs at random. Every front end must refuse a mutant with a line number or
//! emit CLIF that verifies, before and after the stage, and never panic.
//!
//! `LOSPRE_FUZZ_PROGRAMS=1000000` gives a long run, and `LOSPRE_FUZZ_SEED` the first seed.

mod execution;
mod mutants;

use crate::jit::host_isa;
use crate::lang::{FrontEnd, translate};
use clap::ValueEnum;
use cranelift_codegen::Context;
use lospre::{Options, Stage, Stop};
use mutants::mutant;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};

/// `count` seeds, unless the environment asks for others.
fn seeds(count: u64) -> Range<u64> {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = setting("LOSPRE_FUZZ_SEED", 0);
    first..first + setting("LOSPRE_FUZZ_PROGRAMS", count)
}

fn is_accepted(text: &str, stage: &mut Stage) -> bool {
    let front_ends = FrontEnd::value_variants().iter();
    let refusals = Vec::from_iter(front_ends.map(|&front_end| refusal(text, front_end, stage)));
    let agree = refusals.iter().all(|refusal| *refusal == refusals[0]);
    assert!(agree, "the front ends disagree: {refusals:?}");
    refusals[0].is_none()
}

fn refusal(text: &str, front_end: FrontEnd, stage: &mut Stage) -> Option<String> {
    let isa = &*stage.lowering_isa();
    let outcome = translate("mutant", text, isa, front_end);
    match &outcome {
        Ok(program) => {
            for function in &program.functions {
                let mut context = Context::for_function(function.func.clone());
                context.verify(isa).unwrap();
                let report = stage
                    .optimize(&mut context, &Options::default().with_checker(true))
                    .unwrap();
                assert!(!matches!(report.stop, Stop::Objection(_)), "{report}");
                cranelift_codegen::verify_function(&context.func, isa).unwrap();
            }
        }
        Err(error) => {
            let line: usize = error
                .to_string()
                .split(':')
                .nth(1)
                .unwrap()
                .parse()
                .unwrap();
            assert!((1..=text.split('\n').count()).contains(&line), "{error}");
        }
    }
    outcome.err().map(|error| error.to_string())
}

#[test]
fn mutants_are_refused_or_verify() {
    let seeds = seeds(2000);
    let count = seeds.end - seeds.start;
    let mut stage = Stage::new(host_isa(true).unwrap()).unwrap();
    let accepted = seeds.filter(|&seed| {
        let text = mutant(seed);
        panic::catch_unwind(AssertUnwindSafe(|| is_accepted(&text, &mut stage)))
            .unwrap_or_else(|_| panic!("seed {seed} fails:\n{text}"))
    });
    let accepted = accepted.count() as u64;
    println!("{accepted} of {count} mutants were accepted");
    assert!(accepted >= count / 50, "too few mutants reach the verifier");
}
