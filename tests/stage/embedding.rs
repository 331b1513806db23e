//! What an embedder relies on: other targets, threads, modules, and functions of unusual make.

use crate::differential::{random_options, seeds};
use crate::generator;
use crate::support::clif::{function, insts, parse, with_opcode};
use crate::support::harness::{Harness, Route, has_big_endian_access};
use crate::support::target::{self, NO_EGRAPH, NO_VERIFIER};
use crate::support::world::Input;
use cranelift_codegen::Context;
use cranelift_codegen::ir::{BlockCall, Function, Opcode};
use fastrand::Rng;
use lospre::{Error, Options, Stage};
use std::collections::HashMap;

fn assert_compiles_for(triple: &str, features: &[&str]) {
    let mut harness = Harness::new(target::named(triple, features, NO_VERIFIER));
    let (mut changed, count) = (0, seeds(60).count());
    for seed in seeds(60) {
        let func = generator::function(seed);
        let options = random_options(&mut Rng::with_seed(seed));
        let explain = |error| panic!("seed {seed}: {error:#}");
        let mut pair = harness.optimize(&func, &options).unwrap_or_else(explain);
        let mut stock = Context::for_function(pair.stock);
        // Each backend lacks some of what the generator emits, and then panics or refuses.
        let lower = std::panic::AssertUnwindSafe(|| harness.lower(&mut stock, Route::Compile));
        if let Ok(Ok(_)) = std::panic::catch_unwind(lower) {
            if let Err(error) = harness.lower(&mut pair.staged, Route::Compile) {
                explain(error);
            }
            changed += usize::from(pair.report.changed());
        }
    }
    assert!(
        3 * changed > count,
        "only {changed} functions were changed and compiled"
    );
}

#[test]
fn output_compiles_for_aarch64() {
    assert_compiles_for("aarch64-unknown-linux-gnu", &[]);
}

#[test]
fn output_compiles_for_riscv64() {
    assert_compiles_for("riscv64gc-unknown-linux-gnu", &["has_v"]);
}

#[test]
fn output_compiles_for_s390x() {
    assert_compiles_for("s390x-unknown-linux-gnu", &[]);
}

#[test]
fn output_depends_on_neither_the_thread_nor_earlier_functions() {
    fn output(stage: &mut Stage, seed: u64) -> String {
        let mut context = Context::for_function(generator::function(seed));
        let report = stage.optimize(&mut context, &random_options(&mut Rng::with_seed(seed)));
        let report = report.expect("the function is valid");
        format!(
            "{}{:?} in {} steps",
            context.func, report.moves, report.steps
        )
    }
    let new_stage = || Stage::new(target::x86_64(NO_VERIFIER)).expect("the ISA has a twin");
    let fresh: Vec<_> = seeds(100)
        .map(|seed| output(&mut new_stage(), seed))
        .collect();
    // Moving the stage into the thread also shows that it is `Send`.
    let mut reused = new_stage();
    let backwards = move || {
        seeds(100)
            .rev()
            .map(|seed| output(&mut reused, seed))
            .collect()
    };
    let backwards: Vec<_> = std::thread::spawn(backwards).join().expect("no panic");
    for (fresh, reused) in fresh.iter().zip(backwards.iter().rev()) {
        assert!(fresh == reused, "fresh:\n{fresh}\nreused:\n{reused}");
    }
}

#[test]
fn generated_functions_are_valid_and_an_invalid_one_is_refused() {
    let isa = target::x86_64(&[]);
    for func in seeds(200).map(generator::function) {
        cranelift_codegen::verify_function(&func, &*isa)
            .unwrap_or_else(|error| panic!("{error}\n{func}"));
    }
    let mut context = Context::for_function(function("v5 = ireduce.i32 v2 \n return v5"));
    let result =
        Stage::new(isa).and_then(|mut stage| stage.optimize(&mut context, &Options::default()));
    assert!(matches!(result, Err(Error::Codegen(_))), "{result:?}");
}

#[test]
fn nan_canonicalisation_runs_once_and_its_result_holds() {
    let flags = [("enable_nan_canonicalization", "true")];
    let func =
        function("v5 = fcvt_from_sint.f64 v2 \n v6 = sqrt v5 \n v7 = bitcast.i64 v6 \n return v7");
    let mut harness = Harness::new(target::x86_64(&flags));
    let mut pair = harness
        .optimize(&func, &Options::default())
        .expect("no objection");
    harness
        .lower(&mut pair.staged, Route::Compile)
        .expect("it compiles");
    assert_eq!(with_opcode(&pair.staged.func, Opcode::Fcmp).count(), 1);
}

/// Makes all equal destinations share one list, as `JumpTableData::new` and `clone_inst` can.
fn share_destinations(func: &mut Function) {
    func.dfg.resolve_all_aliases();
    let mut first = HashMap::<String, BlockCall>::new();
    for inst in insts(func).collect::<Vec<_>>() {
        let dfg = &mut func.dfg;
        for call in
            dfg.insts[inst].branch_destination_mut(&mut dfg.jump_tables, &mut dfg.exception_tables)
        {
            *call = *first
                .entry(call.display(&dfg.value_lists).to_string())
                .or_insert(*call);
        }
    }
}

/// The e-graph is off, because it mishandles shared lists itself.
fn assert_survives_chaos(functions: impl Iterator<Item = (u64, Function)>) -> u32 {
    let mut harness = Harness::runnable(NO_EGRAPH);
    let mut moved = 0;
    for (seed, func) in functions {
        let rng = &mut Rng::with_seed(seed);
        let inputs = [(); 6].map(|()| Input::random(rng));
        let result = harness
            .optimize(&func, &Options::default().with_chaos(seed))
            .and_then(|pair| {
                moved += pair.report.moves.expressions;
                harness.compare(&pair, &inputs, Route::Lower)
            });
        result.unwrap_or_else(|error| panic!("seed {seed}: {error:#}\n{func}"));
    }
    moved
}

#[test]
fn branches_may_share_their_argument_lists() {
    let shared = |seed| {
        let mut func = generator::function(seed);
        share_destinations(&mut func);
        (seed, func)
    };
    let functions = seeds(150)
        .map(shared)
        .filter(|(_, func)| !has_big_endian_access(func));
    assert!(assert_survives_chaos(functions) > 0);
}

#[test]
fn branches_may_share_a_jump_table() {
    let mut func = function(
        "v5 = ireduce.i32 v1
            brif v2, block1, block2
        block1:
            v6 = udiv v2, v3
            store notrap v6, v0
            br_table v5, block3(v1), [block3(v2), block4]
        block2:
            br_table v5, block3(v1), [block3(v2), block4]
        block3(v7: i64):
            v8 = udiv v2, v3
            v9 = iadd v7, v8
            return v9
        block4:
            return v3",
    );
    let branches: Vec<_> = with_opcode(&func, Opcode::BrTable).collect();
    func.dfg.insts[branches[1]] = func.dfg.insts[branches[0]];
    assert_survives_chaos((0..32).map(|seed| (seed, func.clone())));
}

#[test]
fn degenerate_functions_pass_through() {
    let mut harness = Harness::new(target::x86_64(&[]));
    for body in [
        "block0: \n trap user1",
        "block0: \n jump block1 \n block1: \n jump block1",
        "block0: \n return \n block1(v0: i64): \n v1 = udiv v0, v0 \n jump block1(v1)",
        "fn0 = colocated %f() tail \n block0: \n return_call fn0()",
    ] {
        let func = parse(&format!("function %f() tail {{ \n {body} \n }}"));
        for options in [
            Options::default(),
            Options::default().with_chaos(1).with_remarks(true),
        ] {
            let pair = harness.optimize(&func, &options).expect("no objection");
            assert_eq!(pair.report.moves.expressions, 0);
        }
    }
}

#[cfg(feature = "module")]
mod module {
    use super::*;
    use crate::support::clif::do_loop;
    use cranelift_codegen::isa::OwnedTargetIsa;
    use cranelift_module::{Linkage, Module, default_libcall_names};
    use cranelift_object::{ObjectBuilder, ObjectModule};

    fn define(module_isa: impl FnOnce(&Stage) -> OwnedTargetIsa) -> Result<lospre::Report, Error> {
        let mut stage = Stage::new(target::x86_64(&[]))?;
        let builder = ObjectBuilder::new(module_isa(&stage), "test", default_libcall_names());
        let mut module = ObjectModule::new(builder.expect("the target has an object format"));
        let func = do_loop("", "v19 = urem v2, v3");
        let id = module.declare_function("test", Linkage::Export, &func.signature);
        let mut context = Context::for_function(func.clone());
        let result = stage.define_function(
            &mut module,
            id.expect("a new name"),
            &mut context,
            &Options::default(),
        );
        assert_eq!(
            result.is_err(),
            context.func == func,
            "only a refused function is untouched"
        );
        result
    }

    #[test]
    fn define_function_takes_a_module_with_the_lowering_isa() {
        assert!(
            define(Stage::lowering_isa)
                .expect("the module is fit")
                .changed()
        );
    }

    #[test]
    fn define_function_refuses_a_module_that_would_run_the_egraph() {
        let error = define(|_| target::x86_64(&[])).expect_err("the module is unfit");
        assert!(matches!(error, Error::ModuleIsa(_)));
        assert!(error.to_string().contains("lowering_isa"), "{error}");
    }
}
