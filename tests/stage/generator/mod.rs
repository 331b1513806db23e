//! Random functions that are valid, truthful in their flags and dense in redundancy.
//!
//! Each function draws its statements from a small pool of terms over a few variables, so the
//! same work recurs on many paths. No result depends on an address or on a NaN's payload.

mod access;
mod choices;
mod flow;
mod guard;
mod induction;
mod locals;
mod recurrence;
mod redundancy;
mod statement;
mod tagged;
mod term;
mod wait;

pub use choices::Choices;

use crate::support::{version, world};
use access::Pointers;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{
    AbiParam, Block, ExtFuncData, ExternalName, FuncRef, Function, InstBuilder, SigRef, Signature,
    SourceLoc, UserFuncName, Value,
};
use cranelift_codegen::isa::CallConv;
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use locals::Locals;
use std::rc::Rc;
use term::Term;

const OPERANDS: usize = 3;

struct Generator<'a> {
    choices: &'a mut Choices,
    builder: FunctionBuilder<'a>,
    memory: Value,
    trips: Value,
    callback: Value,
    callback_signature: SigRef,
    callback_by_name: FuncRef,
    pointers: Pointers,
    locals: Locals,
    pool: Vec<Rc<Term>>,
    operands: [Variable; OPERANDS],
    /// Everything computed is mixed into this, and it is returned.
    sum: Variable,
    /// The innermost loop's counter.
    counter: Variable,
    /// Where `continue` and `break` go in each enclosing loop.
    loops: Vec<[Block; 2]>,
    depth: usize,
    statements_left: usize,
}

/// The function for `seed`, with the signature that `world` describes.
pub fn function(seed: u64) -> Function {
    generate(&mut Choices::from_seed(seed))
}

pub fn generate(choices: &mut Choices) -> Function {
    let name = UserFuncName::testcase("generated");
    let mut func = Function::with_name_signature(name, signature(5));
    // Trapping instructions on different paths merge only if their locations agree.
    let located = !choices.one_in(3);
    if choices.one_in(8) {
        func.dfg.collect_debug_info();
    }
    let mut context = FunctionBuilderContext::new();
    Generator::new(choices, FunctionBuilder::new(&mut func, &mut context)).body();
    if located {
        let blocks = func.layout.blocks();
        let insts: Vec<_> = blocks.flat_map(|b| func.layout.block_insts(b)).collect();
        for inst in insts {
            func.set_srcloc(inst, SourceLoc::new(inst.as_u32() + 1));
        }
    }
    func
}

fn signature(parameters: usize) -> Signature {
    Signature {
        params: vec![AbiParam::new(I64); parameters],
        returns: vec![AbiParam::new(I64)],
        call_conv: CallConv::SystemV,
    }
}

impl<'a> Generator<'a> {
    fn new(choices: &'a mut Choices, mut builder: FunctionBuilder<'a>) -> Self {
        let entry = builder.create_block();
        builder.append_block_params_for_function_params(entry);
        builder.switch_to_block(entry);
        let &[memory, trips, a, b, callback] = builder.block_params(entry) else {
            unreachable!("the signature has five parameters")
        };
        let callback_signature = builder.import_signature(signature(2));
        let callback_by_name = builder.import_function(ExtFuncData {
            name: ExternalName::testcase("callback"),
            signature: callback_signature,
            colocated: false,
            patchable: false,
        });
        let zero = builder.ins().iconst(I64, 0);
        let mut variable = |value| variable(&mut builder, value);
        Self {
            operands: [a, b, trips].map(&mut variable),
            sum: variable(a),
            counter: variable(zero),
            pointers: Pointers::new(&mut builder, choices, memory),
            locals: Locals::new(&mut builder, choices, [memory, b]),
            statements_left: 5 + choices.below(20),
            choices,
            builder,
            memory,
            trips,
            callback,
            callback_signature,
            callback_by_name,
            pool: Vec::new(),
            loops: Vec::new(),
            depth: 0,
        }
    }

    fn body(mut self) {
        for _ in 0..=self.choices.below(4) {
            let term = self.draw_operation(2);
            self.pool.push(term);
        }
        for area in 0..world::AREAS.len() {
            self.reset_nullable(area);
        }
        match self.choices.below(4) {
            0 | 1 => self.statements(8),
            2 => self.while_loop(),
            _ => self.do_loop(),
        }
        let sum = self.builder.use_var(self.sum);
        self.builder.ins().return_(&[sum]);
        self.builder.seal_all_blocks();
        version::finalize(self.builder);
    }

    fn constant(&mut self, value: i64) -> Value {
        self.builder.ins().iconst(I64, value)
    }
}

fn variable(builder: &mut FunctionBuilder, value: Value) -> Variable {
    let variable = builder.declare_var(I64);
    builder.def_var(variable, value);
    variable
}
