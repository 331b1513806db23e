//! What a new user writes: JIT one function with the stage, and call it.

use cranelift_codegen::Context;
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};

/// Adds `a % b` to a sum `n` times.
const SOURCE: &str = "
function u0:0(i64, i64, i64) -> i64 {
block0(v0: i64, v1: i64, v2: i64):
    v3 = iconst.i64 0
    jump block1(v3, v2)
block1(v4: i64, v5: i64):
    v6 = urem v0, v1
    v7 = iadd v4, v6
    v8 = iconst.i64 1
    v9 = isub v5, v8
    brif v9, block1(v7, v9), block2
block2:
    return v7
}";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let builder = JITBuilder::new(default_libcall_names())?;
    let mut module = lospre::OptimizingModule::new(JITModule::new(builder))?;

    let mut ctx = Context::for_function(cranelift_reader::parse_functions(SOURCE)?.remove(0));
    ctx.func.signature.call_conv = module.isa().default_call_conv();
    let id = module.declare_anonymous_function(&ctx.func.signature)?;
    module.define_function(id, &mut ctx)?;
    module.finalize_definitions()?;

    let code = module.get_finalized_function(id);
    // SAFETY: this is the signature in `SOURCE`, and the module keeps the code mapped.
    let sum: extern "C" fn(u64, u64, u64) -> u64 = unsafe { std::mem::transmute(code) };
    assert_eq!(sum(17, 5, 10), 20);
    let report = module.last_report().ok_or("the stage did not run")?;
    assert_eq!(report.moves.trapping, 1, "the remainder leaves the loop");
    println!("{report}");
    Ok(())
}
