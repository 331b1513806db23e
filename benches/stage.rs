//! The stage on the small functions of `tests/cases`, beside stock Cranelift.

#[path = "common/isa.rs"]
mod isa;

use cranelift_codegen::Context;
use divan::Bencher;
use lospre::{Options, Stage};

fn main() {
    divan::main();
}

const CASES: [&str; 4] = [
    "a1_invariant_remainder",
    "a5_movable_load",
    "b2_rarely_clobbered",
    "b3_top_tested",
];

/// Times `work` on a case, with one stage for all samples, as an embedder has.
fn measure(bencher: Bencher, case: &str, mut work: impl FnMut(&mut Stage, &mut Context)) {
    let path = format!("{}/tests/cases/{case}.clif", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    let func = cranelift_reader::parse_functions(&text).unwrap().remove(0);
    let mut stage = Stage::new(isa::host("speed").unwrap()).unwrap();
    bencher
        .with_inputs(|| Context::for_function(func.clone()))
        .bench_local_refs(|ctx| work(&mut stage, ctx));
}

fn optimize(bencher: Bencher, case: &str, options: &Options) {
    measure(bencher, case, |stage, ctx| {
        divan::black_box(stage.optimize(ctx, options).unwrap());
    });
}

#[divan::bench(args = CASES)]
fn optimize_off(bencher: Bencher, case: &str) {
    optimize(bencher, case, &Options::off());
}

#[divan::bench(args = CASES)]
fn optimize_on(bencher: Bencher, case: &str) {
    optimize(bencher, case, &Options::default());
}

#[divan::bench(args = CASES)]
fn optimize_checked(bencher: Bencher, case: &str) {
    optimize(bencher, case, &Options::default().with_checker(true));
}

#[divan::bench(args = CASES)]
fn compile_stock(bencher: Bencher, case: &str) {
    let isa = isa::host("speed").unwrap();
    measure(bencher, case, |_, ctx| {
        ctx.compile(&*isa, &mut Default::default()).unwrap();
    });
}

#[divan::bench(args = CASES)]
fn compile_with_stage(bencher: Bencher, case: &str) {
    measure(bencher, case, |stage, ctx| {
        stage.optimize(ctx, &Options::default()).unwrap();
        let isa = stage.lowering_isa();
        ctx.compile(&*isa, &mut Default::default()).unwrap();
    });
}
