//! Takes a load back over a write: one that cannot touch its bytes, or one that supplies them.

use super::division::all_ones;
use super::equality::Goal;
use super::linear::{Form, Widening};
use super::opcodes::{Shape, stack_address, widening};
use super::terms::{Cell, Head, Operands, Point, State, Term, Terms};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::types::{F32, F64, I32};
use cranelift_codegen::ir::{
    Endianness, Inst, InstructionData, MemFlags, MemFlagsData, Opcode, StackSlot, Type, Value,
};
use smallvec::SmallVec;

#[derive(Clone, Copy)]
pub(super) struct Stored {
    pub(super) cell: Cell,
    pub(super) address: Term,
    pub(super) value: Term,
}

/// A store or a barrier, as the original makes it.
#[derive(Clone)]
pub(super) struct Write {
    pub(super) inst: Inst,
    pub(super) stored: Option<Stored>,
    /// The versions that it replaces.
    pub(super) previous: SmallVec<[(State, Term); 3]>,
}

impl Terms {
    /// What a load that sees the write at `point` reads, in terms of what came before that.
    pub(super) fn load_before(
        &mut self,
        point: Point,
        (cell, address): (Cell, Term),
        versions: &[Term],
        goals: &mut Vec<Goal>,
    ) -> Option<Term> {
        let write = self.writes.get(&point)?.clone();
        if let Some(mut premises) = self.keep_apart(&write, cell.size, address) {
            goals.append(&mut premises);
            let mut operands = self.versions_before(point, cell, versions, false)?;
            operands.insert(0, address);
            return Some(self.make(Head::Load(cell), &operands));
        }
        let stored = write.stored?;
        goals.push(Goal::SameAddress(address, stored.address));
        self.convert(stored, cell)
    }

    /// The sample of a load from samples, if it is simpler than that load.
    pub(super) fn sample_load(&mut self, cell: Cell, address: Term, seen: &[Term]) -> Option<Term> {
        let mut versions = Operands::from_slice(seen);
        while let Some(point) = versions.iter().map(|&version| self[version].latest).max()
            && let Some(mut write) = self.writes.get(&point).cloned()
        {
            if let Some(stored) = &mut write.stored {
                stored.address = self[stored.address].sample;
            }
            self.steps += 1;
            if self.keep_apart(&write, cell.size, address).is_none() {
                let stored = write.stored.filter(|stored| stored.address == address);
                match stored.and_then(|stored| self.convert(stored, cell)) {
                    Some(value) => return Some(self[value].sample),
                    None => break,
                }
            }
            versions = self.versions_before(point, cell, &versions, true)?;
        }
        (versions[..] != *seen).then(|| {
            versions.insert(0, address);
            self.make(Head::Load(cell), &versions)
        })
    }

    fn versions_before(
        &self,
        point: Point,
        cell: Cell,
        seen: &[Term],
        samples: bool,
    ) -> Option<Operands> {
        let earlier = |(state, &version): (State, &Term)| {
            if self[version].latest != point {
                return Some(version);
            }
            let &(_, previous) = self.writes[&point]
                .previous
                .iter()
                .find(|pair| pair.0 == state)?;
            Some(if samples {
                self[previous].sample
            } else {
                previous
            })
        };
        cell.states().into_iter().zip(seen).map(earlier).collect()
    }

    /// Goals on which `write` leaves the `size` bytes at `address` alone.
    fn keep_apart(&mut self, write: &Write, size: u32, address: Term) -> Option<Vec<Goal>> {
        let (read, written) = (self[address].slot, self.frames.slot_of(write.inst));
        let is_hidden = read.is_some_and(|slot| self.frames.is_private_at(slot, write.inst))
            || written
                .is_some_and(|slot| self.frames.never_escapes(slot) && !self[address].is_veiled);
        self.steps += std::mem::take(&mut self.frames.steps);
        if read != written && is_hidden {
            return Some(Vec::new());
        }
        let stored = write.stored?;
        self.are_apart([(address, size), (stored.address, stored.cell.size)])
    }

    /// Goals on which two addresses, each with a number of bytes, have no byte in common.
    pub(super) fn are_apart(&mut self, accesses: [(Term, u32); 2]) -> Option<Vec<Goal>> {
        let [(address, size), (other, other_size)] = accesses;
        (size > 0 && other_size > 0).then_some(())?;
        let is_beside =
            |(least, most): (i64, i64)| least >= other_size.into() || most <= -i64::from(size);
        let is_clear = |this: &Self, distance: &Form| {
            this.range(distance.summands(), distance.constant)
                .is_some_and(is_beside)
        };
        let distance = self.difference(address, Some(other), Widening::Ignored);
        let slots = accesses.map(|(at, size)| self.slot_holding(at, size));
        if is_clear(self, &distance) || matches!(slots, [Some(a), Some(b)] if a != b) {
            return Some(Vec::new());
        }
        let (mut goals, rest) = self.cancel(&distance);
        if is_clear(self, &rest) {
            return Some(goals);
        }
        // One summand may equal several, as a reloaded pointer does the sum that was stored.
        let sampled = self.difference(
            self[address].sample,
            Some(self[other].sample),
            Widening::Normalised,
        );
        if let Ok(offset) = i32::try_from(sampled.constant.cast_signed())
            && sampled.summands().next().is_none()
            && is_clear(self, &sampled)
        {
            return Some(vec![Goal::SameAddress(address, self.offset(other, offset))]);
        }
        // An index may be a parameter whose every input is bounded as its sample is.
        let (mut bounded, mut bounds, pairings) = (rest.clone(), Vec::new(), goals.len());
        for (term, factor) in rest.summands() {
            let sample = self[term].sample;
            if let (None, Some(bound)) = (self.greatest(term), self.greatest(sample)) {
                goals.push(Goal::AtMost(term, bound));
                bounded.add(term, factor.wrapping_neg());
                bounds.push((sample, factor));
            }
        }
        let range = self.range(bounded.summands().chain(bounds), rest.constant);
        if range.is_some_and(is_beside) {
            return Some(goals);
        }
        // What is left may never change, though no two of its summands are equal.
        let (fixed, goal) = self.fix(&rest)?;
        goals.truncate(pairings);
        goals.push(goal);
        is_clear(self, &fixed).then_some(goals)
    }

    /// The constant that `form` is on the sampled path, modulo 2³², and the goal that it always is.
    fn fix(&mut self, form: &Form) -> Option<(Form, Goal)> {
        (form.summands().any(|(term, _)| self[term].sample != term)).then_some(())?;
        let varying = self.sum(I32, 0, form.summands());
        let (_, bits) = self.as_constant(self[varying].sample)?;
        let mut fixed = Form::default();
        fixed.constant = form.constant.wrapping_add(bits);
        let change = self.sum(I32, bits.wrapping_neg(), form.summands());
        Some((fixed, Goal::Zero(change)))
    }

    fn slot_holding(&mut self, address: Term, size: u32) -> Option<StackSlot> {
        let form = self.difference(address, None, Widening::Ignored);
        let start = |&(term, factor): &(Term, u64)| match self[term].head {
            Head::Apply(shape, _) if factor == 1 => Some((term, stack_address(shape.data)?.0)),
            _ => None,
        };
        let (start, slot) = form.summands().find_map(|summand| start(&summand))?;
        let indices = form.summands().filter(|&(term, _)| term != start);
        let (least, most) = self.range(indices, form.constant)?;
        (least >= 0 && most + i64::from(size) <= self.frames.size(slot).into()).then_some(slot)
    }

    /// The bounds of a sum modulo 2³², if they are too close together to wrap.
    fn range(
        &self,
        summands: impl Iterator<Item = (Term, u64)>,
        constant: u64,
    ) -> Option<(i64, i64)> {
        let signed = |bits: u64| i128::from(bits as i32);
        let mut bounds = [signed(constant); 2];
        for (term, factor) in summands.filter(|&(_, factor)| signed(factor) != 0) {
            let reach = i128::from(self.greatest(term)?) * signed(factor);
            bounds[usize::from(reach > 0)] += reach;
        }
        let [least, most] = bounds.map(|bound| i32::try_from(bound).ok().map(i64::from));
        least
            .zip(most)
            .filter(|(least, most)| least.abs().max(most.abs()) < 3 << 29)
    }

    pub(super) fn greatest(&self, term: Term) -> Option<u64> {
        let operands = &self[term].operands;
        let constant = |index: usize| Some(self.as_constant(operands[index])?.1);
        let shape = match self[term].head {
            Head::Load(cell) if widening(cell.opcode) == Some(Opcode::Uextend) => {
                return Some((1 << (8 * cell.size)) - 1);
            }
            Head::Quotient(Opcode::Urem, _) => return constant(1)?.checked_sub(1),
            Head::Apply(shape, _) if shape.ty.is_int() && shape.ty.bits() <= 64 => shape,
            _ => return None,
        };
        match shape.data.opcode() {
            Opcode::Band | Opcode::Umin => constant(1).or_else(|| constant(0)),
            Opcode::Ushr => Some(all_ones(shape.ty) >> (constant(1)? % u64::from(shape.ty.bits()))),
            Opcode::Uextend => self.greatest(operands[0]).or(Some(all_ones(shape.operand))),
            _ => None,
        }
    }

    /// What a load of `cell` makes of the bytes that were stored at its address.
    fn convert(&mut self, stored: Stored, cell: Cell) -> Option<Term> {
        let written = stored.cell;
        if (written.region, written.endianness) != (cell.region, cell.endianness) {
            return None;
        } else if (written.opcode, cell.opcode, written.ty)
            == (Opcode::Store, Opcode::Load, cell.ty)
        {
            return Some(stored.value);
        }
        let is_little =
            (cell.endianness).map_or(self.is_little_endian, |order| order == Endianness::Little);
        let is_scalar = |ty: Type| ty.is_int() && ty.bits() <= 64 || ty == F32 || ty == F64;
        let is_covered = cell.size == written.size || is_little && cell.size < written.size;
        if !(is_covered && is_scalar(written.ty) && is_scalar(cell.ty)) {
            return None;
        }
        let (mut value, bytes) = (stored.value, Type::int_with_byte_size(cell.size as u16)?);
        if written.ty.is_float() {
            value = self.bitcast(written.ty.as_int(), value);
        }
        if written.ty.bytes() > cell.size {
            value = self.apply(Opcode::Ireduce, bytes, &[value]);
        }
        if let Some(opcode) = widening(cell.opcode) {
            let shape = Shape::new(
                InstructionData::Unary {
                    opcode,
                    arg: Value::new(0),
                },
                cell.ty,
            );
            value = self.make(
                Head::Apply(
                    Shape {
                        operand: bytes,
                        ..shape
                    },
                    0,
                ),
                &[value],
            );
        }
        Some(if cell.ty.is_float() {
            self.bitcast(cell.ty, value)
        } else {
            value
        })
    }

    fn bitcast(&mut self, ty: Type, value: Term) -> Term {
        let data = InstructionData::LoadNoOffset {
            opcode: Opcode::Bitcast,
            arg: Value::new(0),
            flags: MemFlags::from_u32(0),
        };
        let flags = Some(MemFlagsData::new());
        self.make(
            Head::Apply(
                Shape {
                    flags,
                    ..Shape::new(data, ty)
                },
                0,
            ),
            &[value],
        )
    }
}
