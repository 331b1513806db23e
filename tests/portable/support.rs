//! What the tests share.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{AbiParam, Function, InstBuilder, Value};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{self, Configurable};

/// Changes to Cranelift's default flags.
pub type Flags<'a> = &'a [(&'a str, &'a str)];

pub const SPEED: Flags = &[("opt_level", "speed")];

pub fn host(flags: Flags) -> OwnedTargetIsa {
    let mut shared = settings::builder();
    for (name, value) in flags {
        shared.set(name, value).unwrap();
    }
    let builder = cranelift_native::builder().unwrap();
    builder.finish(settings::Flags::new(shared)).unwrap()
}

/// A function of `(a, b, n)` that adds up what `body` makes of `a` and `b`, `n` times over.
pub fn sum_of(body: impl FnOnce(&mut FuncCursor, Value, Value) -> Value) -> Function {
    let mut func = Function::new();
    func.signature.call_conv = host(&[]).default_call_conv();
    func.signature.params = vec![AbiParam::new(I64); 3];
    func.signature.returns = vec![AbiParam::new(I64)];
    let [entry, header, exit] = [(); 3].map(|()| func.dfg.make_block());
    let [a, b, n] = [(); 3].map(|()| func.dfg.append_block_param(entry, I64));
    let [sum, left] = [(); 2].map(|()| func.dfg.append_block_param(header, I64));

    let mut at = FuncCursor::new(&mut func);
    at.insert_block(entry);
    let zero = at.ins().iconst(I64, 0);
    at.ins().jump(header, &[zero.into(), n.into()]);
    at.insert_block(header);
    let term = body(&mut at, a, b);
    let sum = at.ins().iadd(sum, term);
    let one = at.ins().iconst(I64, 1);
    let left = at.ins().isub(left, one);
    (at.ins()).brif(left, header, &[sum.into(), left.into()], exit, &[]);
    at.insert_block(exit);
    at.ins().return_(&[sum]);
    func
}

/// Stock Cranelift leaves the remainder in the loop, and the stage takes it out.
pub fn remainders() -> Function {
    sum_of(|at, a, b| at.ins().urem(a, b))
}
