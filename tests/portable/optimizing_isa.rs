//! `optimizing_isa`, as an embedder uses it.

use crate::jit::{
    CANONICAL_NAN, CANONICAL_NANS, OTHER_NAN, call, code, declare, float_sums, invalid, jit, staged,
};
use crate::support::{SPEED, host, remainders};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::incremental_cache::compute_cache_key;
use cranelift_codegen::{CodegenError, Context};
use cranelift_module::Module;
use lospre::{Error, Options, Profile, optimizing_isa};

#[test]
fn compiling_gives_the_stages_code_on_every_thread() {
    let expected = staged(remainders(), SPEED, &Options::default());
    assert_ne!(expected, staged(remainders(), SPEED, &Options::off()));
    let isa = optimizing_isa(host(SPEED), Options::default()).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut ctx = Context::for_function(remainders());
                let compiled = ctx.compile(&*isa, &mut ControlPlane::default()).unwrap();
                assert!(compiled.create_unwind_info(&*isa).unwrap().is_some());
                assert_eq!(code(&ctx), expected);
            });
        }
    });
}

#[test]
fn a_module_on_it_canonicalises_nans_once() {
    let mut module = jit(optimizing_isa(host(CANONICAL_NANS), Options::default()).unwrap());
    let (id, mut ctx) = declare(&mut module, float_sums());
    module.define_function(id, &mut ctx).unwrap();
    let expected = staged(float_sums(), CANONICAL_NANS, &Options::default());
    assert_eq!(code(&ctx), expected);
    assert_eq!(call(&mut module, id, [OTHER_NAN, 0, 1]), CANONICAL_NAN);
}

#[test]
fn cache_keys_differ_from_stock_and_between_options() {
    let wrap = |options| optimizing_isa(host(SPEED), options).unwrap();
    let isas = [
        wrap(Options::default()),
        wrap(Options::default().with_load_motion(false)),
        host(SPEED),
        host(&[]),
        wrap(Options::default()),
    ];
    let [key, others @ .., again] = isas.map(|isa| compute_cache_key(&*isa, &remainders()));
    assert!(!others.contains(&key));
    assert!(key == again);
}

#[test]
fn an_invalid_function_gets_the_verifiers_error() {
    let isa = optimizing_isa(host(SPEED), Options::default()).unwrap();
    let mut ctx = Context::for_function(invalid());
    let error = (ctx.compile(&*isa, &mut ControlPlane::default())).unwrap_err();
    assert!(matches!(error.inner, CodegenError::Verifier(_)));
}

#[test]
fn a_profile_is_refused() {
    let profile = Profile::new(&remainders());
    let outcome = optimizing_isa(host(SPEED), Options::default().with_profile(profile));
    assert!(matches!(outcome, Err(Error::SharedProfile)));
}
