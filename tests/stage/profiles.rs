//! With an exact profile the placement is optimal, and with any other it is still correct.

use crate::differential::seeds;
use crate::generator;
use crate::support::evaluator::{Run, evaluate};
use crate::support::harness::Harness;
use crate::support::target::{self, NO_EGRAPH, NO_VERIFIER};
use crate::support::world::{Ending, Input};
use cranelift_codegen::ir::{Function, Opcode};
use fastrand::Rng;
use lospre::{Budget, Options, Profile, Technique};

const COUNT: u64 = 400;

/// Counts for some blocks and edges, which may be zero, huge or inconsistent.
pub fn arbitrary_profile(func: &Function, rng: &mut Rng) -> Profile {
    let mut profile = Profile::new(func);
    let (density, largest) = (rng.u8(..), rng.u32(..64));
    let mut count =
        || (rng.u8(..) <= density).then(|| rng.u64(..) >> rng.u32(largest..64) >> 1 << rng.u8(..2));
    for block in func.layout.blocks() {
        if let Some(count) = count() {
            profile.set_block_count(block, count);
        }
        for slot in 0..func.block_successors(block).count() {
            if let Some(count) = count() {
                profile.set_edge_count(block, slot, count);
            }
        }
    }
    profile
}

fn exact_profile(func: &Function, run: &Run) -> Profile {
    let (mut profile, counts) = (Profile::new(func), run.edge_counts());
    for block in func.layout.blocks() {
        for slot in 0..func.block_successors(block).count() {
            profile.set_edge_count(
                block,
                slot,
                counts.get(&(block, slot)).copied().unwrap_or(0),
            );
        }
    }
    profile
}

/// Constants, and the arithmetic that lowering folds, are no candidates.
fn is_candidate(opcode: Opcode) -> bool {
    use Opcode::*;
    opcode.can_load()
        || matches!(
            opcode,
            Udiv | Urem | Sdiv | Srem | Sqrt | Fdiv | Fmul | Imul
        )
}

#[test]
fn an_exact_profile_never_costs_executed_candidates() {
    let exact = Options::default()
        .with_budget(Budget::unlimited())
        .with(Technique::RegisterPressure, false)
        .with(Technique::LoopPeeling, false)
        .with(Technique::DivisionSplitting, false)
        .with(Technique::StrengthReduction, false)
        .with(Technique::RemainderFromQuotient, false);
    let mut harnesses =
        [&[], NO_EGRAPH].map(|flags| Harness::new(target::x86_64(&[flags, NO_VERIFIER].concat())));
    let (mut beats_input, mut beats_safe, mut losses) = (0, 0, Vec::new());
    for seed in seeds(COUNT) {
        let (func, input) = (
            generator::function(seed),
            Input::random(&mut Rng::with_seed(seed)),
        );
        let profiled = evaluate(&func, input);
        // A run that ends in the middle of a block has no exact profile.
        if !matches!(profiled.outcome.ending, Ending::Returned(_)) {
            continue;
        }
        let options = exact.clone().with_profile(exact_profile(&func, &profiled));
        let trials = [
            Options::off(),
            options.clone().with_speculation(false),
            options,
        ];
        let [stock, safe, speculative] = trials.map(|options| {
            let staged = harnesses[seed as usize % 2].stage(&func, &options);
            let func = staged
                .unwrap_or_else(|error| panic!("seed {seed}: {error:#}"))
                .0
                .func;
            evaluate(&func, input).count(&func, is_candidate)
        });
        assert!(
            speculative <= stock,
            "seed {seed}: {stock} became {speculative}"
        );
        if speculative > safe {
            losses.push(format!(
                "seed {seed}: {speculative}, and {safe} without speculation"
            ));
        }
        beats_input += u32::from(speculative < stock);
        beats_safe += u32::from(speculative < safe);
    }
    assert!(beats_input > 0 && beats_safe > 0);
    // Each expression is placed optimally, but one at a time: now and then a speculative move
    // hides an equality that a later one would have used.
    let is_rare = losses.len() <= 1 + seeds(COUNT).count() / 500;
    assert!(is_rare, "{}", losses.join("\n"));
}

#[test]
fn reading_a_profile_is_part_of_the_budget() {
    let diamond = |k: usize| {
        format!(
            "brif v1, block{0}, block{1} \n block{0}: \n jump block{1} \n block{1}:\n",
            2 * k,
            2 * k + 1
        )
    };
    let func =
        crate::support::clif::function(&((1..2000).map(diamond).collect::<String>() + "return v1"));
    let mut profile = Profile::new(&func);
    profile.set_block_count(func.layout.entry_block().expect("it has a body"), 100);
    let mut harness = Harness::new(target::x86_64(NO_VERIFIER));
    let mut report = |options: Options| harness.stage(&func, &options).expect("no objection").1;
    let (plain, profiled) = (Options::default(), Options::default().with_profile(profile));
    assert!(report(profiled.clone()).steps > report(plain).steps + 4000);
    let starved = report(profiled.with_budget(Budget::steps(100)));
    assert_eq!(starved.stop, lospre::Stop::WorkLimit);
    assert!(
        starved.steps < 1000 && !starved.times.analysis.is_zero(),
        "{starved:?}"
    );
}
