//! Strength reduction: a multiple of an induction variable is carried round the loop and stepped.
//!
//! ```text
//! block1(v1: i32):
//!     v2 = sextend.i64 v1      ; steps as v1 does, if the loop's tests keep v1 from wrapping
//!     v3 = imul v2, v9         ; v9 is invariant
//!     v4 = iadd v0, v3         ; becomes a parameter
//! ```

use super::induction::{Induction, Reader, Step};
use super::small_loop::SmallLoop;
use crate::check::Stride;
use crate::clif::{self, definition};
use crate::cost::Price;
use crate::flow::{EdgeId, Flow, Pressure};
use crate::pass::Pass;
use crate::solver::Exhausted;
use crate::{Stop, Technique};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Type, Value};

/// The addition that steps a value.
const STEP: Price = Price::whole(1);

/// The most instructions that one product puts in front of its loop.
const GROWTH: usize = 16;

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
    let mut carried = Vec::new();
    for index in 0..this.insts.len() {
        let (inst, block) = this.insts[index];
        let Some(sum) = Reader::new(pass, this, back).multiple(inst) else {
            continue;
        };
        let is_certain =
            (pass.flow.graph).common_dominator(block, latch, &mut pass.meter)? == block;
        let is_used = this.uses(pass, sum.value).is_some() && !carried.contains(&sum.value);
        pass.meter.spend(this.insts.len())?;
        if is_certain
            && is_used
            && sum.price > STEP
            && may_enter_parameter(pass, this, &sum)
            && this.take_register(pass, sum.value)?
            && (!needs_register(pass, this, &sum.step) || this.take_register(pass, sum.value)?)
            && pass.grow(GROWTH)
        {
            let saving = sum.price.minus(STEP).times(pass.flow.runs_per_call(block));
            pass.report.moves.reduced_products += 1;
            pass.note_applied(Technique::StrengthReduction, inst, saving);
            carry(pass, this, back, &sum);
            carried.push(sum.value);
        }
    }
    Ok(())
}

fn may_enter_parameter(pass: &Pass, this: &SmallLoop, sum: &Induction) -> bool {
    let (func, Flow { graph, loops, .. }) = (&pass.ctx.func, &*pass.flow);
    let mut sources = vec![sum.value];
    sources.extend(&sum.step.factors);
    sources.extend(graph.translate(func, this.entry, sum.basic));
    func.dfg
        .num_block_params(graph[loops[this.id].header].block)
        < clif::MOST_PARAMETERS
        && !this.meets_guard(pass, &sources)
}

/// A step that has to be computed is held, in place of a factor that nothing else uses.
fn needs_register(pass: &Pass, this: &mut SmallLoop, step: &Step) -> bool {
    let is_held_already = step.constant == 1 && step.factors.len() == 1;
    let is_freed = |&factor: &Value| this.uses(pass, factor).is_some_and(|uses| uses.count == 1);
    !(step.factors.is_empty() || is_held_already || step.factors.iter().any(is_freed))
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
    let latch_end = graph.branch(back).0;
    // A constant is an immediate operand, wherever it is defined.
    let step = compute(func, this.preheader_end(flow), ty, &sum.step);
    let next = FuncCursor::new(func)
        .at_inst(latch_end)
        .ins()
        .iadd(param, step);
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

fn compute(func: &mut Function, ahead_of: Inst, ty: Type, step: &Step) -> Value {
    let mut cursor = FuncCursor::new(func).at_inst(ahead_of);
    let (first, others) = match step.factors.split_first() {
        Some((&first, others)) if step.constant == 1 => (first, others),
        _ => (
            cursor.ins().iconst(ty, step.constant.cast_signed()),
            &step.factors[..],
        ),
    };
    (others.iter()).fold(first, |product, &factor| cursor.ins().imul(factor, product))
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
