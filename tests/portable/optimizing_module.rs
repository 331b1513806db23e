//! `OptimizingModule`, as an embedder uses it.

use crate::jit::{
    CANONICAL_NAN, CANONICAL_NANS, OTHER_NAN, call, code, declare, float_sums, invalid, jit, staged,
};
use crate::support::{SPEED, host, remainders};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::{CodegenError, isa, settings};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, ModuleError, default_libcall_names};
use lospre::{OptimizingModule, Options, Stage, Stop};

fn default_module() -> OptimizingModule<JITModule> {
    let builder = JITBuilder::new(default_libcall_names()).unwrap();
    OptimizingModule::new(JITModule::new(builder)).unwrap()
}

#[test]
fn a_default_module_optimises_on_every_path() {
    let expected = staged(remainders(), SPEED, &Options::default());
    assert_ne!(expected, staged(remainders(), SPEED, &Options::off()));
    let mut module = default_module();
    for path in 0..3 {
        let (id, mut ctx) = declare(&mut module, remainders());
        let erased: &mut dyn Module = &mut module;
        match path {
            0 => erased.define_function(id, &mut ctx).unwrap(),
            1 => erased
                .define_function_with_control_plane(id, &mut ctx, &mut ControlPlane::default())
                .unwrap(),
            _ => {
                (module.define_function_with_options(id, &mut ctx, &Options::default())).unwrap();
            }
        }
        assert_eq!(code(&ctx), expected, "path {path}");
        assert_eq!(module.last_report().unwrap().moves.trapping, 1);
        assert_eq!(call(&mut module, id, [17, 5, 10]), 20);
    }
    // SAFETY: none of its functions is running, or is called again.
    unsafe { module.into_inner().free_memory() };
}

#[test]
fn a_default_module_gets_cranelifts_optimiser_too() {
    let mut module = default_module().with_options(Options::off());
    let (id, mut ctx) = declare(&mut module, float_sums());
    module.define_function(id, &mut ctx).unwrap();
    assert_eq!(code(&ctx), staged(float_sums(), SPEED, &Options::off()));
    assert_ne!(code(&ctx), staged(float_sums(), &[], &Options::off()));
}

#[test]
fn options_and_reports_are_per_function() {
    let mut module = default_module().with_options(Options::off());
    let (id, mut ctx) = declare(&mut module, remainders());
    let report = module.define_function_with_options(id, &mut ctx, &Options::default());
    assert!(report.unwrap().changed());

    let (id, mut ctx) = declare(&mut module, remainders());
    module.define_function(id, &mut ctx).unwrap();
    assert_eq!(module.last_report().unwrap().stop, Stop::Off);

    let (id, _) = declare(&mut module, remainders());
    (module.define_function_bytes(id, 16, code(&ctx), &[])).unwrap();
    assert!(module.last_report().is_none());
    assert_eq!(call(&mut module, id, [17, 5, 10]), 20);
}

#[test]
fn errors_are_those_of_a_bare_module() {
    let mut module = default_module();
    let (id, mut ctx) = declare(&mut module, remainders());
    module.define_function(id, &mut ctx).unwrap();
    let twice = module.define_function(id, &mut ctx);
    assert!(matches!(twice, Err(ModuleError::DuplicateDefinition(_))));
    assert!(module.last_report().is_none());

    let (id, mut ctx) = declare(&mut module, invalid());
    assert!(matches!(
        module.define_function(id, &mut ctx),
        Err(ModuleError::Compilation(CodegenError::Verifier(_)))
    ));
}

#[test]
fn an_isa_that_would_redo_work_is_refused_with_the_remedy() {
    for (flags, reason) in [(SPEED, "opt_level=none"), (CANONICAL_NANS, "NaNs")] {
        let error = OptimizingModule::new(jit(host(flags))).unwrap_err();
        let message = error.to_string();
        assert!(message.contains(reason), "{message}");
        assert!(message.contains("with_stage"), "{message}");
    }
}

#[test]
fn a_stage_for_another_target_is_refused() {
    let other = format!("{}-unknown-none", std::env::consts::ARCH);
    let other = isa::lookup_by_name(&other).unwrap();
    let other = other.finish(settings::Flags::new(settings::builder()));
    let stage = Stage::new(other.unwrap()).unwrap();
    let error = OptimizingModule::with_stage(jit(host(&[])), stage).unwrap_err();
    assert!(error.to_string().contains("another target"), "{error}");
}

#[test]
fn with_a_stage_nans_are_canonicalised_once() {
    let stage = Stage::new(host(CANONICAL_NANS)).unwrap();
    let mut module = OptimizingModule::with_stage(jit(stage.lowering_isa()), stage).unwrap();
    let (id, mut ctx) = declare(&mut module, float_sums());
    module.define_function(id, &mut ctx).unwrap();
    let expected = staged(float_sums(), CANONICAL_NANS, &Options::default());
    assert_eq!(code(&ctx), expected);
    assert_eq!(call(&mut module, id, [OTHER_NAN, 0, 1]), CANONICAL_NAN);
}

// cranelift-object is not published for 0.138.
#[cfg(not(cranelift_since = "138"))]
#[test]
fn an_object_file_holds_the_optimised_code() {
    use cranelift_object::{ObjectBuilder, ObjectModule};

    let builder = ObjectBuilder::new(host(&[]), "unit", default_libcall_names()).unwrap();
    let mut module = OptimizingModule::new(ObjectModule::new(builder)).unwrap();
    let (id, mut ctx) = declare(&mut module, remainders());
    module.define_function(id, &mut ctx).unwrap();
    let file = module.into_inner().finish().emit().unwrap();
    let expected = staged(remainders(), SPEED, &Options::default());
    assert!(file.windows(expected.len()).any(|bytes| bytes == expected));
}
