//! Strength reduction: a multiple of an induction variable is carried round the loop and stepped.
//!
//! ```text
//! block1(v1: i32):
//!     v2 = sextend.i64 v1      ; steps as v1 does, if the loop's tests keep v1 from wrapping
//!     v3 = imul v2, v9         ; v9 is a constant
//!     v4 = iadd v0, v3         ; becomes a parameter
//! ```

use super::small_loop::SmallLoop;
use crate::check::Stride;
use crate::clif::{self, definition, integer_constant};
use crate::constants::{compare, mask, sign_extend};
use crate::cost::Price;
use crate::flow::{EdgeId, Flow, Graph, Pressure};
use crate::opcodes::Kind;
use crate::pass::Pass;
use crate::solver::Exhausted;
use crate::{Stop, Technique};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{DataFlowGraph, Function, Inst, InstBuilder, Opcode, Value};

/// An addressing mode shifts by this much for nothing.
const LARGEST_FOLDED_SHIFT: u64 = 3;

/// The addition that steps a value.
const STEP: Price = Price::whole(1);

/// How far a test of an edge's argument may be from that edge, in blocks.
const FARTHEST_TEST: usize = 4;

/// How many invariants are added to a product before it is carried.
const MOST_SUMMANDS: usize = 4;

/// A value that grows by the same amount in each trip.
struct Induction {
    /// The header's parameter that it is computed from.
    basic: Value,
    value: Value,
    step: u64,
    /// Of computing it from that parameter.
    price: Price,
}

pub(crate) fn reduce(pass: &mut Pass, pressure: &mut Pressure) -> Result<(), Stop> {
    SmallLoop::for_each(pass, pressure, Technique::StrengthReduction, reduce_in)
}

fn reduce_in(pass: &mut Pass, this: &mut SmallLoop) -> Result<(), Exhausted> {
    let graph = &pass.flow.graph;
    let &[first, second] = graph.predecessors(pass.flow.loops[this.id].header) else {
        return Ok(());
    };
    let back = if first == this.entry { second } else { first };
    let latch = graph[back].from;
    for index in 0..this.insts.len() {
        let (inst, block) = this.insts[index];
        let Some(product) = product(pass, this, back, inst) else {
            continue;
        };
        let sum = add_invariants(pass, this, product);
        let is_certain =
            (pass.flow.graph).common_dominator(block, latch, &mut pass.meter)? == block;
        let is_used = this.uses(pass, sum.value).is_some();
        pass.meter.spend(this.insts.len())?;
        if is_certain
            && is_used
            && sum.price > STEP
            && !this.has(pass, Kind::SpectreGuard)
            && this.take_register(pass, sum.value)?
            && pass.grow(2 * MOST_SUMMANDS)
        {
            let saving = sum.price.minus(STEP).times(pass.flow.runs_per_call(block));
            pass.report.moves.reduced_products += 1;
            pass.note_applied(Technique::StrengthReduction, inst, saving);
            carry(pass, this, back, &sum);
        }
    }
    Ok(())
}

/// `inst` as a constant multiple of an induction variable.
fn product(pass: &Pass, this: &mut SmallLoop, back: EdgeId, inst: Inst) -> Option<Induction> {
    let dfg = &pass.ctx.func.dfg;
    let opcode =
        Some(dfg.insts[inst].opcode()).filter(|op| matches!(op, Opcode::Imul | Opcode::Ishl))?;
    let (value, &[index, by]) = (dfg.first_result(inst), dfg.inst_args(inst)) else {
        return None;
    };
    let (ty, by) = (dfg.value_type(value), integer_constant(dfg, by)?);
    let factor = match opcode {
        _ if ty != I32 && ty != I64 => return None,
        Opcode::Imul => by,
        _ => 1 << Some(by % u64::from(ty.bits())).filter(|&by| by > LARGEST_FOLDED_SHIFT)?,
    };
    let index = match definition(dfg, index) {
        None => basic(pass, this, back, index)?,
        Some(extension) => widened(pass, this, back, extension)?,
    };
    Some(Induction {
        value,
        step: index.step.wrapping_mul(factor) & mask(ty.bits()),
        price: index.price + pass.rules.price(dfg, inst),
        ..index
    })
}

fn basic(pass: &Pass, this: &SmallLoop, back: EdgeId, value: Value) -> Option<Induction> {
    let (func, dfg, Flow { graph, loops, .. }) = (&pass.ctx.func, &pass.ctx.func.dfg, &*pass.flow);
    (clif::defining_block(func, value)? == graph[loops[this.id].header].block).then_some(())?;
    let next = definition(dfg, graph.translate(func, back, value)?)?;
    let step = match (dfg.insts[next].opcode(), dfg.inst_args(next)) {
        (Opcode::Iadd, &[old, by]) if old == value => integer_constant(dfg, by)?,
        (Opcode::Isub, &[old, by]) if old == value => integer_constant(dfg, by)?.wrapping_neg(),
        _ => return None,
    };
    Some(Induction {
        basic: value,
        value,
        step,
        price: Price::FREE,
    })
}

/// A 32-bit counter that is widened steps by one if it never stands at the end of its range.
fn widened(pass: &Pass, this: &mut SmallLoop, back: EdgeId, extension: Inst) -> Option<Induction> {
    let (func, dfg) = (&pass.ctx.func, &pass.ctx.func.dfg);
    let is_signed = match dfg.insts[extension].opcode() {
        Opcode::Sextend => true,
        Opcode::Uextend => false,
        _ => return None,
    };
    let (narrow, value) = (dfg.inst_args(extension)[0], dfg.first_result(extension));
    let counter = basic(pass, this, back, narrow).filter(|_| dfg.value_type(narrow) == I32)?;
    let step = sign_extend(counter.step & mask(32), 32);
    let (end, inside) = match (step, is_signed) {
        (1, true) => (mask(31), IntCC::SignedLessThan),
        (1, false) => (mask(32), IntCC::UnsignedLessThan),
        (-1, true) => (1 << 31, IntCC::SignedGreaterThan),
        (-1, false) => (0, IntCC::UnsignedGreaterThan),
        _ => return None,
    };
    for edge in [this.entry, back] {
        let argument = pass.flow.graph.translate(func, edge, narrow)?;
        stays_clear(func, &pass.flow.graph, edge, argument, (end, inside))?;
    }
    let is_spared = this.uses(pass, value)?.count == 1;
    let price = if is_spared {
        pass.rules.price(dfg, extension)
    } else {
        Price::FREE
    };
    Some(Induction {
        value,
        step: step.cast_unsigned(),
        price,
        ..counter
    })
}

/// Whether `value` differs from `end` on `edge`, as it does if it is `inside` any other number.
fn stays_clear(
    func: &Function,
    graph: &Graph,
    edge: EdgeId,
    value: Value,
    (end, inside): (u64, IntCC),
) -> Option<()> {
    let dfg = &func.dfg;
    if let Some(bits) = integer_constant(dfg, value) {
        return (bits & mask(32) != end).then_some(());
    }
    let above = |&edge: &EdgeId| match graph.predecessors(graph[edge].from) {
        &[only] => Some(only),
        _ => None,
    };
    std::iter::successors(Some(edge), above)
        .take(FARTHEST_TEST)
        .find_map(|edge| {
            let (branch, slot) = graph.branch(edge);
            (dfg.insts[branch].opcode() == Opcode::Brif).then_some(())?;
            let test = definition(dfg, dfg.inst_args(branch)[0])?;
            let holds = dfg.insts[test].cond_code()?;
            let holds = if slot == 0 { holds } else { holds.complement() };
            let (holds, other) = match *dfg.inst_args(test) {
                [left, right] if are_copies(dfg, left, value) => (holds, right),
                [left, right] if are_copies(dfg, right, value) => (holds.swap_args(), left),
                _ => return None,
            };
            let excludes = |bound: u64| !compare(holds, [end, bound & mask(32)], 32);
            (holds == inside || integer_constant(dfg, other).is_some_and(excludes)).then_some(())
        })
}

/// The e-graph repeats an addition of a constant in each block.
fn are_copies(dfg: &DataFlowGraph, first: Value, second: Value) -> bool {
    let sum = |value| {
        let inst =
            definition(dfg, value).filter(|&inst| dfg.insts[inst].opcode() == Opcode::Iadd)?;
        Some((
            dfg.inst_args(inst)[0],
            integer_constant(dfg, dfg.inst_args(inst)[1])?,
        ))
    };
    first == second || sum(first).is_some() && sum(first) == sum(second)
}

/// Takes in the additions of invariants that alone use the product.
fn add_invariants(pass: &Pass, this: &mut SmallLoop, mut sum: Induction) -> Induction {
    let (func, dfg) = (&pass.ctx.func, &pass.ctx.func.dfg);
    for _ in 0..MOST_SUMMANDS {
        let Some(user) = this.uses(pass, sum.value).filter(|uses| uses.count == 1) else {
            break;
        };
        let is_taken_in = |&operand: &Value| {
            operand == sum.value
                || !pass.flow.defines_in(func, this.id, operand)
                || integer_constant(dfg, operand).is_some()
        };
        if dfg.insts[user.last].opcode() != Opcode::Iadd
            || !dfg.inst_args(user.last).iter().all(is_taken_in)
        {
            break;
        }
        sum.value = dfg.first_result(user.last);
        sum.price = sum.price + pass.rules.price(dfg, user.last);
    }
    sum
}

/// Gives the header a parameter for `sum`. Its old instructions stay until dead code goes.
fn carry(pass: &mut Pass, this: &SmallLoop, back: EdgeId, sum: &Induction) {
    let (func, flow) = (&mut pass.ctx.func, &*pass.flow);
    let (graph, ty) = (&flow.graph, func.dfg.value_type(sum.value));
    let start = first_value(func, flow, this, sum.basic, sum.value);
    let param = func
        .dfg
        .append_block_param(graph[flow.loops[this.id].header].block, ty);
    for &(inst, _) in &this.insts {
        clif::map_uses(
            func,
            inst,
            |value| if value == sum.value { param } else { value },
        );
    }
    let mut cursor = FuncCursor::new(func).at_inst(graph.branch(back).0);
    let step = cursor.ins().iconst(ty, sum.step.cast_signed());
    let next = cursor.ins().iadd(param, step);
    for (edge, argument) in [(this.entry, start), (back, next)] {
        let (branch, slot) = graph.branch(edge);
        let (header, mut arguments) = clif::target(func, branch, slot);
        arguments.push(argument.into());
        clif::set_target(func, branch, slot, header, &arguments);
    }
    pass.hints.strides.push(Stride {
        param,
        replaced: sum.value,
        next,
    });
    pass.may_have_dead_code = true;
}

/// Computes, in front of the loop, what `value` is in the first trip.
fn first_value(
    func: &mut Function,
    flow: &Flow,
    this: &SmallLoop,
    basic: Value,
    value: Value,
) -> Value {
    let inst = definition(&func.dfg, value).filter(|_| flow.defines_in(func, this.id, value));
    let Some(inst) = inst else {
        let argument = (value == basic).then(|| flow.graph.translate(func, this.entry, basic));
        return argument.flatten().unwrap_or(value);
    };
    let copy = func.dfg.clone_inst(inst);
    for index in 0..func.dfg.inst_args(copy).len() {
        let operand = first_value(func, flow, this, basic, func.dfg.inst_args(copy)[index]);
        func.dfg.inst_args_mut(copy)[index] = operand;
    }
    func.layout.insert_inst(copy, this.preheader_end(flow));
    func.dfg.first_result(copy)
}
