//! Proves that a new parameter of a loop always equals the value that it replaces, by induction:
//! each edge passes what that value is for the edge's other arguments. With the value put back, the
//! rest is motion.

use super::Stride;
use super::decisions::holds;
use super::division::all_ones;
use super::graph::{destinations, dominators_of};
use super::loops::Loops;
use super::objection::{Fault, Reason};
use super::work::Work;
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{Block, Function, InstructionData, Opcode, Type, Value, ValueDef};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// How deep a sum is read, and how many blocks are searched for a test.
const DEEPEST: usize = 32;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Atom {
    Value(Value),
    /// With its sign, or without.
    Widened(bool, Sum),
}

/// A polynomial: by sorted product of atoms, its coefficient.
type Sum = BTreeMap<Vec<Atom>, u64>;

/// A block, and a slot of its branch.
type Edge = (Block, usize);

pub(super) fn restore(
    before: &Function,
    after: &Function,
    strides: &[Stride],
    work: &Work,
) -> Result<Function, Fault> {
    let (dominators, fault) = (dominators_of(after), Fault::general(Reason::Identity));
    let loops = Loops::new(after, &dominators, work).ok_or(fault)?;
    for &stride in strides {
        let ValueDef::Param(header, _) = after.dfg.value_def(stride.param) else {
            return Err(fault);
        };
        let lemma = Lemma {
            before,
            func: after,
            dominators: &dominators,
            loops: &loops,
            work,
            stride,
            header,
        };
        lemma.prove().ok_or(fault)?;
    }
    let by_param: FxHashMap<Value, Stride> = strides
        .iter()
        .map(|&stride| (stride.param, stride))
        .collect();
    let mut restored = after.clone();
    for inst in (after.layout.blocks()).flat_map(|block| after.layout.block_insts(block)) {
        restored
            .dfg
            .map_inst_values(inst, |value| match by_param.get(&value) {
                Some(stride) if after.dfg.inst_results(inst) != [stride.next] => stride.replaced,
                _ => value,
            });
    }
    Ok(restored)
}

struct Lemma<'a> {
    before: &'a Function,
    func: &'a Function,
    dominators: &'a DominatorTree,
    loops: &'a Loops,
    work: &'a Work,
    stride: Stride,
    header: Block,
}

impl Lemma<'_> {
    fn prove(&self) -> Option<()> {
        let Stride {
            param, replaced, ..
        } = self.stride;
        let ty = Some(self.func.dfg.value_type(param)).filter(|ty| [I32, I64].contains(ty))?;
        let edges = self.edges_into(self.header);
        let mut verdicts = edges.iter().map(|&edge| {
            let passed = self.read(self.argument(edge, param)?, None, DEEPEST)?;
            Some(reduced(passed, ty) == reduced(self.read(replaced, Some(edge), DEEPEST)?, ty))
        });
        (!edges.is_empty() && verdicts.all(|verdict| verdict == Some(true))).then_some(())
    }

    fn edges_into(&self, block: Block) -> Vec<Edge> {
        let mut edges = Vec::new();
        for &from in &self.loops.predecessors[block] {
            let calls = destinations(self.func, from).iter().enumerate();
            let calls = calls.filter(|(_, call)| call.block(&self.func.dfg.value_lists) == block);
            edges.extend(calls.map(|(slot, _)| (from, slot)));
        }
        edges
    }

    fn argument(&self, (from, slot): Edge, param: Value) -> Option<Value> {
        let (dfg, call) = (&self.func.dfg, destinations(self.func, from)[slot]);
        call.args(&dfg.value_lists)
            .nth(dfg.value_def(param).num())?
            .as_value()
    }

    /// `value` as it is now, or as it will be once the header has been entered by `edge`.
    fn read(&self, value: Value, edge: Option<Edge>, depth: usize) -> Option<Sum> {
        self.work.spend(1)?;
        let (dfg, depth) = (&self.func.dfg, depth.checked_sub(1)?);
        let (block, inst) = match dfg.value_def(value) {
            ValueDef::Result(inst, _) => (self.func.layout.inst_block(inst)?, Some(inst)),
            ValueDef::Param(block, _) => (block, None),
            ValueDef::Union(..) => return None,
        };
        let is_invariant =
            block != self.header && self.dominators.block_dominates(block, self.header);
        let is_old = self.before.dfg.value_is_valid(value);
        let inst = match (inst, edge) {
            _ if let Some(bits) = self.constant(value) => {
                return Some([(vec![], bits)].into());
            }
            (None, Some(edge)) if block == self.header => {
                return self.read(self.argument(edge, value)?, None, depth);
            }
            (None, None) if value == self.stride.param => {
                return self.read(self.stride.replaced, None, depth);
            }
            (Some(inst), _) if !(is_invariant && is_old) => inst,
            _ => {
                return (is_invariant || edge.is_none())
                    .then(|| [(vec![Atom::Value(value)], 1)].into());
            }
        };
        let operands = dfg.inst_args(inst);
        let operand = |index: usize| self.read(operands[index], edge, depth);
        let bits = u64::from(dfg.value_type(value).bits());
        Some(match dfg.insts[inst].opcode() {
            Opcode::Iadd => added(operand(0)?, operand(1)?, 1),
            Opcode::Isub => added(operand(0)?, operand(1)?, u64::MAX),
            Opcode::Imul => self.multiplied(&operand(0)?, &operand(1)?)?,
            Opcode::Ishl => added(
                Sum::new(),
                operand(0)?,
                1 << (self.constant(operands[1])? % bits),
            ),
            opcode @ (Opcode::Sextend | Opcode::Uextend) if dfg.value_type(operands[0]) == I32 => {
                self.widen(reduced(operand(0)?, I32), opcode == Opcode::Sextend)
            }
            _ => return None,
        })
    }

    fn multiplied(&self, left: &Sum, right: &Sum) -> Option<Sum> {
        self.work.spend(left.len() * right.len())?;
        let mut product = Sum::new();
        for (atoms, &factor) in left {
            let times = |(others, &by): (&Vec<Atom>, &u64)| {
                let mut all = [&atoms[..], others].concat();
                all.sort();
                (all, by)
            };
            product = added(product, right.iter().map(times).collect(), factor);
        }
        Some(product)
    }

    fn constant(&self, value: Value) -> Option<u64> {
        let dfg = &self.func.dfg;
        match dfg.insts[dfg.value_def(value).inst()?] {
            InstructionData::UnaryImm { imm, .. } => {
                Some(imm.bits().cast_unsigned() & all_ones(dfg.value_type(value)))
            }
            _ => None,
        }
    }

    /// A step of one can be taken after the widening, if the counter is never where it would wrap.
    fn widen(&self, narrow: Sum, is_signed: bool) -> Sum {
        let (greatest, summands) = (
            all_ones(I32) >> u32::from(is_signed),
            Vec::from_iter(&narrow),
        );
        if let [(one, &step), (atoms, 1)] = summands[..]
            && let ([], &[Atom::Value(counter)]) = (&one[..], &atoms[..])
            && let Some((end, step)) = match step as i32 {
                1 => Some((greatest, 1)),
                -1 => Some((!greatest & all_ones(I32), u64::MAX)),
                _ => None,
            }
            && self.func.dfg.block_params(self.header).contains(&counter)
            && (self.edges_into(self.header).into_iter())
                .all(|edge| self.excludes(edge, counter, end).is_some())
        {
            let counter = Atom::Widened(is_signed, [(vec![Atom::Value(counter)], 1)].into());
            return [(vec![counter], 1), (vec![], step)].into();
        }
        [(vec![Atom::Widened(is_signed, narrow)], 1)].into()
    }

    /// Whether `edge` never passes `end` to `counter`.
    fn excludes(&self, mut edge: Edge, counter: Value, end: u64) -> Option<()> {
        let argument = self.argument(edge, counter)?;
        if let Some(bits) = self.constant(argument) {
            return (bits != end).then_some(());
        }
        for _ in 0..DEEPEST {
            if let Some((relation, other)) = self.test_of(argument, edge)
                && self.may_hold(relation, end, other) == Some(false)
            {
                return Some(());
            }
            [edge] = self.edges_into(edge.0).try_into().ok()?;
        }
        None
    }

    /// Whether the 32 bits of `end`, with their sign if `other` is wider, can stand in `relation` to it.
    fn may_hold(&self, relation: IntCC, end: u64, other: Value) -> Option<bool> {
        let (ty, half) = (self.func.dfg.value_type(other), all_ones(I32) / 2);
        let widened = |bits: u64| {
            if ty == I64 {
                i64::from(bits as i32).cast_unsigned()
            } else {
                bits
            }
        };
        // If a comparison holds for any number, it does for `end` or a number next to a wrap.
        let any = [end, 0, all_ones(I32), half, half + 1].map(widened);
        let bounds = match self.constant(other) {
            Some(bits) => [bits; 5],
            None if ty == I32 => any,
            None => {
                let (base, by) = self.offset(other);
                let is_order = [IntCC::SignedLessThan, IntCC::SignedLessThanOrEqual]
                    .iter()
                    .any(|&less| [less, less.swap_args()].contains(&relation));
                let wraps = |end: i32| by.cast_signed().checked_add(end.into()).is_none();
                self.narrow(base)
                    .filter(|_| is_order && !wraps(i32::MIN) && !wraps(i32::MAX))?;
                any.map(|bits| bits.wrapping_add(by))
            }
        };
        Some(
            bounds
                .into_iter()
                .any(|bound| holds(relation, [widened(end), bound], ty)),
        )
    }

    /// What `value` is the `sextend` of, from 32 bits to 64.
    fn narrow(&self, value: Value) -> Option<Value> {
        let dfg = &self.func.dfg;
        match dfg.insts[dfg.value_def(value).inst()?] {
            InstructionData::Unary {
                opcode: Opcode::Sextend,
                arg,
            } if (dfg.value_type(arg), dfg.value_type(value)) == (I32, I64) => Some(arg),
            _ => None,
        }
    }

    /// `value` as another and a constant that is added to it.
    fn offset(&self, value: Value) -> (Value, u64) {
        let dfg = &self.func.dfg;
        match dfg.value_def(value).inst().map(|inst| dfg.insts[inst]) {
            Some(InstructionData::Binary {
                opcode,
                args: [base, by],
            }) if let Some(by) = self.constant(by)
                && matches!(opcode, Opcode::Iadd | Opcode::Isub) =>
            {
                (
                    base,
                    if opcode == Opcode::Iadd {
                        by
                    } else {
                        by.wrapping_neg()
                    },
                )
            }
            _ => (value, 0),
        }
    }

    /// The relation in which `value`, or its `sextend`, stands to another on `edge`.
    fn test_of(&self, value: Value, (from, slot): Edge) -> Option<(IntCC, Value)> {
        let dfg = &self.func.dfg;
        let InstructionData::Brif { arg, .. } = dfg.insts[self.func.layout.last_inst(from)?] else {
            return None;
        };
        let InstructionData::IntCompare { cond, args, .. } =
            dfg.insts[dfg.value_def(arg).inst()?]
        else {
            return None;
        };
        let relation = if slot == 0 { cond } else { cond.complement() };
        match args.map(|side| self.offset(self.narrow(side).unwrap_or(side)) == self.offset(value))
        {
            [true, _] => Some((relation, args[1])),
            [_, true] => Some((relation.swap_args(), args[0])),
            _ => None,
        }
    }
}

fn added(mut sum: Sum, other: Sum, factor: u64) -> Sum {
    for (summand, by) in other {
        let total = sum.entry(summand).or_default();
        *total = total.wrapping_add(by.wrapping_mul(factor));
    }
    sum
}

fn reduced(mut sum: Sum, ty: Type) -> Sum {
    sum.retain(|_, factor| {
        *factor &= all_ones(ty);
        *factor != 0
    });
    sum
}
