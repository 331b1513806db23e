//! What a new user writes: JIT one function with the stage, and call it.

use cranelift_codegen::Context;
use cranelift_codegen::settings::{self, Configurable};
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
    let mut flags = settings::builder();
    flags.set("opt_level", "speed")?;
    let isa = cranelift_native::builder()?.finish(settings::Flags::new(flags))?;
    let mut ctx = Context::for_function(cranelift_reader::parse_functions(SOURCE)?.remove(0));
    ctx.func.signature.call_conv = isa.default_call_conv();

    let mut stage = lospre::Stage::new(isa)?;
    let builder = JITBuilder::with_isa(stage.lowering_isa(), default_libcall_names());
    let mut module = JITModule::new(builder);
    let id = module.declare_anonymous_function(&ctx.func.signature)?;
    let report = stage.define_function(&mut module, id, &mut ctx, &lospre::Options::default())?;
    module.finalize_definitions()?;

    let code = module.get_finalized_function(id);
    // SAFETY: this is the signature in `SOURCE`, and the module keeps the code mapped.
    let sum: extern "C" fn(u64, u64, u64) -> u64 = unsafe { std::mem::transmute(code) };
    assert_eq!(sum(17, 5, 10), 20);
    assert_eq!(report.moves.trapping, 1, "the remainder leaves the loop");
    println!("{report}");
    Ok(())
}
