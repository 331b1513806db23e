//! Proves that values have taken the place of stack slots, byte by byte.
//!
//! Each byte of each operand is traced back: in the original through the stores that a removed load
//! reads, and in the rewritten function through the new instructions and parameters. Both ways must
//! end at the same byte of a value that the two functions share. Any value will do for a byte that
//! was never stored.

use super::Premises;
use super::frames::Frames;
use super::graph::dominators_of;
use super::in_place::{InPlace, argument};
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, Shape, access_size, classify, stack_address, widening};
use super::work::Work;
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    Block, Endianness, Function, Inst, InstructionData, Opcode, StackSlot, Value, ValueDef,
};
use rustc_hash::{FxHashMap, FxHashSet};

/// Bytes of a value count from its low end, and those of a vector lane by lane.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    Zero,
    /// Of a value that both functions have, or of a new parameter.
    Value(Value, u32),
    /// What the original's slot holds on entering a block.
    Slot(Block, StackSlot, u32),
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Byte {
    origin: Origin,
    /// Whether it is eight copies of the origin's highest bit.
    is_sign: bool,
}

impl Byte {
    fn of(origin: Origin) -> Self {
        Self {
            origin,
            is_sign: false,
        }
    }

    fn sign_if(self, is_sign: bool) -> Self {
        let is_sign = (self.is_sign || is_sign) && self.origin != Origin::Zero;
        Self { is_sign, ..self }
    }
}

struct Tracer<'a> {
    before: &'a Function,
    after: &'a Function,
    pair: &'a InPlace,
    dominators: DominatorTree,
    frames: Frames,
    is_little_endian: bool,
    /// The bytes of the removed loads and of the new instructions.
    bytes: FxHashMap<Value, Vec<Byte>>,
    /// What each block leaves in the slots that it writes.
    written: FxHashMap<(Block, StackSlot, u32), Byte>,
    /// The slots that each block writes at an unknown offset.
    scrambled: FxHashSet<(Block, StackSlot)>,
    proven: FxHashSet<[Byte; 2]>,
}

pub(super) fn check_slots(
    before: &Function,
    after: &Function,
    premises: Premises,
    work: &Work,
) -> Result<(), Fault> {
    let pair = InPlace::pair(before, after)?;
    let mut tracer = Tracer {
        before,
        after,
        pair: &pair,
        dominators: dominators_of(before),
        frames: Frames::new(before),
        is_little_endian: premises.is_little_endian,
        bytes: FxHashMap::default(),
        written: FxHashMap::default(),
        scrambled: FxHashSet::default(),
        proven: FxHashSet::default(),
    };
    tracer.check_removals()?;
    for block in tracer.dominators.cfg_rpo().copied().collect::<Vec<_>>() {
        before
            .layout
            .block_insts(block)
            .for_each(|inst| tracer.run_original(block, inst));
        let new = after
            .layout
            .block_insts(block)
            .filter(|&inst| !before.dfg.inst_is_valid(inst));
        new.for_each(|inst| tracer.run_new(inst));
    }
    for &(inst, index, [old, new]) in &pair.uses {
        let is_defined = match after.dfg.value_def(new) {
            ValueDef::Result(source, _) => after.layout.inst_block(source).is_some(),
            _ => true,
        };
        let is_equal = |tracer: &mut Tracer| {
            let mut bytes = tracer
                .bytes_of(before, old)
                .into_iter()
                .zip(tracer.bytes_of(after, new));
            bytes.all(|goal| tracer.prove(goal.into(), work).is_some())
        };
        let has_type = before.dfg.value_type(old) == after.dfg.value_type(new);
        if !(is_defined && has_type && (old == new || is_equal(&mut tracer))) {
            return Err(Fault::at(inst, Reason::Operand(index, inst)));
        }
    }
    Ok(())
}

impl Tracer<'_> {
    /// A load goes only while its slot is private, and a store or a slot's space only if nothing is
    /// left that could read it.
    fn check_removals(&mut self) -> Result<(), Fault> {
        let (before, after) = (self.before, self.after);
        let insts = after
            .layout
            .blocks()
            .flat_map(|block| after.layout.block_insts(block));
        let mut mentioned = EntitySet::new();
        mentioned.extend(insts.filter_map(|inst| Some(stack_address(after.dfg.insts[inst])?.0)));
        let is_gone =
            |frames: &Frames, slot| frames.never_escapes(slot) && !mentioned.contains(slot);
        for &inst in &self.pair.removed {
            let slot = self.frames.slot_of(inst);
            let may_go = match classify(&before.dfg, &before.dfg.insts[inst]) {
                Class::Pure => true,
                Class::Load => slot.is_some_and(|slot| self.frames.is_private_at(slot, inst)),
                Class::Effect(Effect::Store) => {
                    slot.is_some_and(|slot| is_gone(&self.frames, slot))
                }
                _ => false,
            };
            if !may_go {
                return Err(Fault::general(Reason::Removed(inst)));
            }
        }
        let is_kept = |(slot, data)| {
            after.sized_stack_slots.get(slot) == Some(data) || is_gone(&self.frames, slot)
        };
        match before.sized_stack_slots.iter().all(is_kept) {
            true => Ok(()),
            false => Err(Fault::general(Reason::Declarations)),
        }
    }

    fn bytes_of(&self, func: &Function, value: Value) -> Vec<Byte> {
        let own = |index| Byte::of(Origin::Value(value, index));
        let known = self.bytes.get(&value).cloned();
        known.unwrap_or_else(|| (0..func.dfg.value_type(value).bytes()).map(own).collect())
    }

    /// The offset in its slot of each byte that `access` moves.
    fn offsets(&self, access: Inst) -> Option<Vec<u32>> {
        let (shape, start) = (
            Shape::of(self.before, access),
            self.frames.offset_of(access)?,
        );
        let order = shape.flags?.explicit_endianness();
        let size = access_size(shape);
        let lane = size.min(shape.ty.lane_type().bytes());
        let offset =
            |index: u32| match order.map_or(self.is_little_endian, |o| o == Endianness::Little) {
                true => start + index,
                false => start + index / lane * lane + (lane - 1 - index % lane),
            };
        Some((0..size).map(offset).collect())
    }

    fn run_original(&mut self, block: Block, inst: Inst) {
        let (dfg, Some(slot)) = (&self.before.dfg, self.frames.slot_of(inst)) else {
            return;
        };
        let (opcode, offsets) = (dfg.insts[inst].opcode(), self.offsets(inst));
        if opcode.can_store() {
            self.scrambled
                .extend(offsets.is_none().then_some((block, slot)));
            let bytes = self.bytes_of(self.before, dfg.inst_args(inst)[0]);
            for (offset, byte) in offsets.unwrap_or_default().into_iter().zip(bytes) {
                self.written.insert((block, slot, offset), byte);
            }
        } else if self.after.layout.inst_block(inst).is_none() {
            let result = dfg.first_result(inst);
            let offsets = offsets.filter(|_| opcode == Opcode::Load || widening(opcode).is_some());
            let read = |offset| self.at_exit(block, slot, offset);
            let bytes = offsets.unwrap_or_default().into_iter().map(read).collect();
            self.bytes.insert(
                result,
                widened(bytes, widening(opcode), dfg.value_type(result).bytes()),
            );
        }
    }

    /// While `block` is being run, this is what it holds so far.
    fn at_exit(&self, block: Block, slot: StackSlot, offset: u32) -> Byte {
        match self.written.get(&(block, slot, offset)) {
            _ if self.scrambled.contains(&(block, slot)) => Byte::of(Origin::Unknown),
            Some(&byte) => byte,
            None => Byte::of(Origin::Slot(block, slot, offset)),
        }
    }

    fn run_new(&mut self, inst: Inst) {
        if let &[result] = self.after.dfg.inst_results(inst) {
            let size = self.after.dfg.value_type(result).bytes();
            let mut bytes = widened(
                self.compute(inst, size as usize).unwrap_or_default(),
                None,
                size,
            );
            bytes.truncate(size as usize);
            self.bytes.insert(result, bytes);
        }
    }

    fn compute(&self, inst: Inst, size: usize) -> Option<Vec<Byte>> {
        let (dfg, zero) = (&self.after.dfg, Byte::of(Origin::Zero));
        let (data, args) = (dfg.insts[inst], dfg.inst_args(inst));
        let operand = |index: usize| self.bytes_of(self.after, args[index]);
        let count = || match dfg.insts[dfg.value_def(args[1]).inst()?] {
            InstructionData::UnaryImm { imm, .. }
                if imm.bits() % 8 == 0 && !dfg.ctrl_typevar(inst).is_vector() =>
            {
                Some(imm.bits() as usize / 8 % size)
            }
            _ => None,
        };
        let lanes = |value: Value| dfg.value_type(value).lane_count();
        Some(match (data.opcode(), data) {
            (Opcode::Ireduce, _) => operand(0),
            (opcode @ (Opcode::Uextend | Opcode::Sextend), _) => {
                widened(operand(0), Some(opcode), size as u32)
            }
            (Opcode::Bitcast, _) => {
                let is_little =
                    data.memflags_data(dfg)?.explicit_endianness() == Some(Endianness::Little);
                (is_little || lanes(args[0]) == lanes(dfg.first_result(inst)))
                    .then(|| operand(0))?
            }
            (Opcode::Ushr, _) => [&operand(0)[count()?..], &vec![zero; size]].concat(),
            (Opcode::Ishl, _) => [vec![zero; count()?], operand(0)].concat(),
            (Opcode::Iconcat, _) => [operand(0), operand(1)].concat(),
            (Opcode::Splat, _) => operand(0).repeat(size),
            (Opcode::Bor, _) => {
                let either =
                    |(a, b): (Byte, Byte)| (a == zero).then_some(b).or((b == zero).then_some(a));
                operand(0)
                    .into_iter()
                    .zip(operand(1))
                    .map(either)
                    .collect::<Option<_>>()?
            }
            (Opcode::Extractlane, InstructionData::BinaryImm8 { imm, .. }) => {
                operand(0).split_off(size * usize::from(imm))
            }
            (Opcode::Insertlane, InstructionData::TernaryImm8 { imm, .. }) => {
                let (mut all, lane) = (operand(0), operand(1));
                all[lane.len() * usize::from(imm)..][..lane.len()].copy_from_slice(&lane);
                all
            }
            _ => return None,
        })
    }

    /// A goal that comes round again holds, by induction on the length of the run.
    fn prove(&mut self, goal: [Byte; 2], work: &Work) -> Option<()> {
        let mut pending = vec![goal];
        while let Some(goal @ [old, new]) = pending.pop() {
            work.spend(1)?;
            if old == new && old.origin != Origin::Unknown || !self.proven.insert(goal) {
                continue;
            }
            let Origin::Slot(block, slot, offset) = old.origin else {
                return None;
            };
            // A new value that is made later than that block starts is taken back to it first.
            let home = match new.origin {
                Origin::Value(value, _) => self.home(value),
                _ => None,
            };
            let param = match (new.origin, home) {
                (Origin::Value(value, byte), Some(home))
                    if self.dominators.block_dominates(block, home) =>
                {
                    match self.after.dfg.value_def(value) {
                        ValueDef::Param(_, index) if !self.before.dfg.value_is_valid(value) => {
                            Some((home, index, byte))
                        }
                        _ if self.pair.incoming[block].is_empty() => continue,
                        _ => return None,
                    }
                }
                _ => None,
            };
            for &edge in &self.pair.incoming[param.map_or(block, |param| param.0)] {
                let earlier = match param {
                    Some((_, index, byte)) => {
                        let bytes = self.bytes_of(self.after, argument(self.after, edge, index)?);
                        bytes[byte as usize].sign_if(new.is_sign)
                    }
                    None => new,
                };
                let stays = param.is_some_and(|param| param.0 != block);
                pending.push([
                    if stays {
                        old
                    } else {
                        self.at_exit(edge.0, slot, offset).sign_if(old.is_sign)
                    },
                    earlier,
                ]);
            }
        }
        Some(())
    }

    fn home(&self, value: Value) -> Option<Block> {
        match self.after.dfg.value_def(value) {
            ValueDef::Result(inst, _) => self.after.layout.inst_block(inst),
            ValueDef::Param(block, _) => Some(block),
            ValueDef::Union(..) => None,
        }
    }
}

/// Fills `bytes` up to `size`: by an extension, or with bytes of which nothing is known.
fn widened(mut bytes: Vec<Byte>, extension: Option<Opcode>, size: u32) -> Vec<Byte> {
    let filler = match (extension, bytes.last()) {
        (Some(Opcode::Uextend), Some(_)) => Byte::of(Origin::Zero),
        (Some(_), Some(highest)) => highest.sign_if(true),
        _ => Byte::of(Origin::Unknown),
    };
    bytes.resize(bytes.len().max(size as usize), filler);
    bytes
}
