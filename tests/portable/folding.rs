//! Prices follow what each Cranelift folds.

use crate::support::{host, sum_of};
use cranelift_codegen::Context;
use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::{InstBuilder, Value};
use lospre::{Options, Stage};

/// Whether an invariant operation leaves a loop in which its overflow flag picks a value.
fn is_hoisted(operation: fn(&mut FuncCursor, Value, Value) -> (Value, Value)) -> bool {
    let func = sum_of(|at, a, b| {
        let (result, overflows) = operation(at, a, b);
        let header = at.func.layout.last_block().unwrap();
        let sum = at.func.dfg.block_params(header)[0];
        at.ins().select(overflows, sum, result)
    });
    let mut stage = Stage::new(host(&[])).unwrap();
    let report = stage.optimize(&mut Context::for_function(func), &Options::default());
    report.unwrap().changed()
}

/// Its user would do the operation again for the flag, so hoisting would only hold more registers.
#[test]
fn an_overflow_flag_stays_where_lowering_fuses_it() {
    let fuses = cfg!(cranelift_since = "136");
    assert_eq!(is_hoisted(|at, a, b| at.ins().smul_overflow(a, b)), !fuses);
    assert_eq!(is_hoisted(|at, a, b| at.ins().uadd_overflow(a, b)), !fuses);
    let fuses = cfg!(all(cranelift_since = "138", target_arch = "x86_64"));
    assert_eq!(is_hoisted(|at, a, b| at.ins().ssub_overflow(a, b)), !fuses);
}
