//! Finds the values of a small loop that grow by the same amount in each trip.

use super::small_loop::SmallLoop;
use crate::clif::{self, definition, integer_constant, operands_of};
use crate::constants::{compare, mask, sign_extend};
use crate::cost::Price;
use crate::cost::instructions::LARGEST_FOLDED_SHIFT;
use crate::flow::{EdgeId, Flow, Graph};
use crate::pass::Pass;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{DataFlowGraph, Function, Inst, Opcode, Value};
use smallvec::SmallVec;

/// How far a test of an edge's argument may be from that edge, in blocks.
const FARTHEST_TEST: usize = 4;

/// How many operations may lie between a counter and its product, and how many may follow that.
const MOST_OPERATIONS: usize = 3;

/// What a trip adds: the product of a constant and some invariants.
#[derive(Clone)]
pub(super) struct Step {
    pub(super) constant: u64,
    pub(super) factors: SmallVec<[Value; 2]>,
}

impl Step {
    fn constant(constant: u64) -> Self {
        let factors = SmallVec::new();
        Self { constant, factors }
    }

    fn times(mut self, other: Self, bits: u32) -> Self {
        self.constant = self.constant.wrapping_mul(other.constant) & mask(bits);
        self.factors.extend(other.factors);
        self
    }
}

pub(super) struct Induction {
    /// The header's parameter that it is computed from.
    pub(super) basic: Value,
    pub(super) value: Value,
    pub(super) step: Step,
    /// Of the work between the two that nothing else needs.
    pub(super) price: Price,
}

pub(super) struct Reader<'a, 'p, 'l> {
    pass: &'a Pass<'p>,
    dfg: &'a DataFlowGraph,
    this: &'a mut SmallLoop<'l>,
    back: EdgeId,
}

impl<'a, 'p, 'l> Reader<'a, 'p, 'l> {
    /// `back` is the loop's only back edge.
    pub(super) fn new(pass: &'a Pass<'p>, this: &'a mut SmallLoop<'l>, back: EdgeId) -> Self {
        let dfg = &pass.ctx.func.dfg;
        Self {
            pass,
            dfg,
            this,
            back,
        }
    }

    /// The multiple of a counter that `inst` computes, with the operations that alone use it.
    pub(super) fn multiple(&mut self, inst: Inst) -> Option<Induction> {
        let dfg = self.dfg;
        let is_dear = match dfg.insts[inst].opcode() {
            Opcode::Imul => true,
            Opcode::Ishl => self.shift(inst)? > LARGEST_FOLDED_SHIFT,
            _ => false,
        };
        is_dear.then_some(())?;
        let product =
            Some(dfg.first_result(inst)).filter(|&v| [I32, I64].contains(&dfg.value_type(v)))?;
        let mut sum = self.induction(product, MOST_OPERATIONS + 1)?;
        for _ in 0..MOST_OPERATIONS {
            let uses = self.this.uses(self.pass, sum.value);
            let Some(user) = uses.filter(|uses| uses.count == 1).map(|uses| uses.last) else {
                break;
            };
            // The user may have been given a new parameter in its place since the uses were counted.
            let Some((_, scale)) = self
                .operation(user)
                .filter(|&(operand, _)| operand == sum.value)
            else {
                break;
            };
            sum = self.through(sum, user, scale);
        }
        Some(sum)
    }

    fn induction(&mut self, value: Value, depth: usize) -> Option<Induction> {
        let Some(inst) = definition(self.dfg, value) else {
            return self.basic(value);
        };
        match self.operation(inst) {
            Some((operand, scale)) => {
                let operand = self.induction(operand, depth.checked_sub(1)?)?;
                Some(self.through(operand, inst, scale))
            }
            None => self.widened(inst),
        }
    }

    /// The result of `inst`, which multiplies the step of `operand` by `scale`.
    fn through(&mut self, operand: Induction, inst: Inst, scale: Step) -> Induction {
        let (value, uses) = (
            self.dfg.first_result(inst),
            self.this.uses(self.pass, operand.value),
        );
        let is_spared = uses.is_some_and(|uses| uses.count == 1);
        let spared = if is_spared {
            operand.price
        } else {
            Price::FREE
        };
        Induction {
            basic: operand.basic,
            value,
            step: operand.step.times(scale, self.dfg.value_type(value).bits()),
            price: spared + self.pass.rules.price(self.dfg, inst),
        }
    }

    /// The one operand of a linear operation that varies, and what its step is multiplied by.
    fn operation(&self, inst: Inst) -> Option<(Value, Step)> {
        use Opcode as O;
        let &[left, right] = self.dfg.inst_args(inst) else {
            return None;
        };
        let opcode = self.dfg.insts[inst].opcode();
        Some(
            match (opcode, self.invariant(left), self.invariant(right)) {
                (O::Iadd | O::Isub, None, Some(_)) => (left, Step::constant(1)),
                (O::Iadd, Some(_), None) => (right, Step::constant(1)),
                (O::Isub, Some(_), None) => (right, Step::constant(u64::MAX)),
                (O::Imul, None, Some(factor)) => (left, factor),
                (O::Imul, Some(factor), None) => (right, factor),
                (O::Ishl, None, _) => (left, Step::constant(1 << self.shift(inst)?)),
                _ => return None,
            },
        )
    }

    /// The constant count of a shift of a word or less.
    fn shift(&self, inst: Inst) -> Option<u64> {
        let bits = self.dfg.value_type(self.dfg.first_result(inst)).bits();
        let count =
            integer_constant(self.dfg, self.dfg.inst_args(inst)[1]).filter(|_| bits <= 64)?;
        Some(count % u64::from(bits))
    }

    fn invariant(&self, value: Value) -> Option<Step> {
        let is_inside = || {
            self.pass
                .flow
                .defines_in(&self.pass.ctx.func, self.this.id, value)
        };
        match integer_constant(self.dfg, value) {
            Some(bits) => Some(Step::constant(bits)),
            None if is_inside() => None,
            None => Some(Step {
                constant: 1,
                factors: SmallVec::from_slice(&[value]),
            }),
        }
    }

    fn basic(&self, value: Value) -> Option<Induction> {
        let (func, Flow { graph, loops, .. }) = (&self.pass.ctx.func, &*self.pass.flow);
        let header = graph[loops[self.this.id].header].block;
        (clif::defining_block(func, value)? == header).then_some(())?;
        let next = definition(self.dfg, graph.translate(func, self.back, value)?)?;
        let (by, sign) = match (self.dfg.insts[next].opcode(), self.dfg.inst_args(next)) {
            (Opcode::Iadd, &[old, by] | &[by, old]) if old == value => (by, 1),
            (Opcode::Isub, &[old, by]) if old == value => (by, u64::MAX),
            _ => return None,
        };
        let bits = self.dfg.value_type(value).bits();
        Some(Induction {
            basic: value,
            value,
            step: self.invariant(by)?.times(Step::constant(sign), bits),
            price: Price::FREE,
        })
    }

    /// A 32-bit counter that is widened steps by one if it never stands at the end of its range.
    fn widened(&self, extension: Inst) -> Option<Induction> {
        let (func, dfg, graph) = (&self.pass.ctx.func, self.dfg, &self.pass.flow.graph);
        let is_signed = match dfg.insts[extension].opcode() {
            Opcode::Sextend => true,
            Opcode::Uextend => false,
            _ => return None,
        };
        let narrow = Some(dfg.inst_args(extension)[0]).filter(|&v| dfg.value_type(v) == I32)?;
        let counter = self
            .basic(narrow)
            .filter(|counter| counter.step.factors.is_empty())?;
        let step = sign_extend(counter.step.constant, 32);
        let (end, inside) = match (step, is_signed) {
            (1, true) => (mask(31), IntCC::SignedLessThan),
            (1, false) => (mask(32), IntCC::UnsignedLessThan),
            (-1, true) => (1 << 31, IntCC::SignedGreaterThan),
            (-1, false) => (0, IntCC::UnsignedGreaterThan),
            _ => return None,
        };
        for edge in [self.this.entry, self.back] {
            let argument = graph.translate(func, edge, narrow)?;
            stays_clear(func, graph, edge, argument, (end, inside))?;
        }
        Some(Induction {
            basic: narrow,
            value: dfg.first_result(extension),
            step: Step::constant(step.cast_unsigned()),
            price: self.pass.rules.price(dfg, extension),
        })
    }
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
            let is_value = |side| are_copies(dfg, sign_extended(dfg, side).unwrap_or(side), value);
            let (holds, other) = match *dfg.inst_args(test) {
                [left, right] if is_value(left) => (holds, right),
                [left, right] if is_value(right) => (holds.swap_args(), left),
                _ => return None,
            };
            if dfg.value_type(other) == I64 {
                let end = sign_extend(end, 32).cast_unsigned();
                let may_hold = |bound: i64| compare(holds, [end, bound.cast_unsigned()], 64);
                let [least, most] = signed_range(dfg, other)?;
                let is_ordered = holds != holds.unsigned() || least == most;
                return (is_ordered && !may_hold(least) && !may_hold(most)).then_some(());
            }
            let excludes = |bound: u64| !compare(holds, [end, bound & mask(32)], 32);
            (holds == inside || integer_constant(dfg, other).is_some_and(excludes)).then_some(())
        })
}

/// The 32 bits that `value` is widened from, with their sign.
fn sign_extended(dfg: &DataFlowGraph, value: Value) -> Option<Value> {
    let inst =
        definition(dfg, value).filter(|&inst| dfg.insts[inst].opcode() == Opcode::Sextend)?;
    let narrow = dfg.inst_args(inst)[0];
    ([narrow, value].map(|v| dfg.value_type(v)) == [I32, I64]).then_some(narrow)
}

/// The bounds of a 64-bit constant, or of a widened number plus a constant.
fn signed_range(dfg: &DataFlowGraph, value: Value) -> Option<[i64; 2]> {
    let constant = |value| integer_constant(dfg, value).map(u64::cast_signed);
    let inst = definition(dfg, value)?;
    let (base, by) = match (dfg.insts[inst].opcode(), dfg.inst_args(inst)) {
        (Opcode::Iconst, _) => return Some([constant(value)?; 2]),
        (Opcode::Iadd, &[base, by]) => (base, constant(by)?),
        (Opcode::Isub, &[base, by]) => (base, constant(by)?.checked_neg()?),
        _ => (value, 0),
    };
    sign_extended(dfg, base)?;
    Some([
        by.checked_add(i32::MIN.into())?,
        by.checked_add(i32::MAX.into())?,
    ])
}

/// The e-graph repeats an addition of a constant in each block.
fn are_copies(dfg: &DataFlowGraph, first: Value, second: Value) -> bool {
    let sum = |value| {
        let [base, by] = operands_of(dfg, value, Opcode::Iadd)?;
        Some((base, integer_constant(dfg, by)?))
    };
    first == second || sum(first).is_some() && sum(first) == sum(second)
}
