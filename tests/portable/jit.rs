//! What the tests of the two wrappers share.

use crate::support::{Flags, host, sum_of};
use cranelift_codegen::Context;
use cranelift_codegen::ir::types::{F64, I64};
use cranelift_codegen::ir::{Function, InstBuilder, MemFlagsData};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, Module, default_libcall_names};
use lospre::{Options, Stage};

pub const CANONICAL_NANS: Flags = &[
    ("opt_level", "speed"),
    ("enable_nan_canonicalization", "true"),
];
pub const CANONICAL_NAN: u64 = 0x7ff8_0000_0000_0000;
pub const OTHER_NAN: u64 = CANONICAL_NAN | 0x1234;

pub fn jit(isa: OwnedTargetIsa) -> JITModule {
    JITModule::new(JITBuilder::with_isa(isa, default_libcall_names()))
}

pub fn declare(module: &mut impl Module, func: Function) -> (FuncId, Context) {
    let id = module.declare_anonymous_function(&func.signature).unwrap();
    (id, Context::for_function(func))
}

/// Runs a function made by `sum_of`.
pub fn call(module: &mut JITModule, id: FuncId, [a, b, n]: [u64; 3]) -> u64 {
    module.finalize_definitions().unwrap();
    let code = module.get_finalized_function(id);
    // SAFETY: this is the signature that `sum_of` gives, and the module keeps the code mapped.
    let sum: extern "C" fn(u64, u64, u64) -> u64 = unsafe { std::mem::transmute(code) };
    sum(a, b, n)
}

pub fn code(ctx: &Context) -> &[u8] {
    ctx.compiled_code().unwrap().code_buffer()
}

/// The machine code that the stage gives without a wrapper.
pub fn staged(func: Function, flags: Flags, options: &Options) -> Vec<u8> {
    let mut stage = Stage::new(host(flags)).unwrap();
    let mut ctx = Context::for_function(func);
    stage.optimize(&mut ctx, options).unwrap();
    stage.lower(&mut ctx).unwrap().code_buffer().to_vec()
}

/// Adds `a` and `b` as the bits of floats.
pub fn float_sums() -> Function {
    sum_of(|at, a, b| {
        let [a, b] = [a, b].map(|bits| at.ins().bitcast(F64, MemFlagsData::new(), bits));
        let sum = at.ins().fadd(a, b);
        at.ins().bitcast(I64, MemFlagsData::new(), sum)
    })
}

/// A function that returns less than its signature says.
pub fn invalid() -> Function {
    let mut func = sum_of(|_, a, _| a);
    func.signature.returns = func.signature.params.clone();
    func
}
