//! Sums of multiples, in a normal form.

use super::division::all_ones;
use super::equality::Goal;
use super::opcodes::{Shape, stack_address};
use super::terms::{Head, Operands, Term, Terms};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{InstructionData, Opcode, Type};
use std::collections::BTreeMap;

/// How many terms one form looks through, and the most summands of a sample.
const FUEL: usize = 96;
const MOST_SUMMANDS: usize = 8;

/// By the index of each summand, its factor.
#[derive(Clone, Default)]
pub(super) struct Form {
    factors: BTreeMap<usize, u64>,
    pub(super) constant: u64,
}

impl Form {
    pub(super) fn summands(&self) -> impl Iterator<Item = (Term, u64)> {
        (self.factors.iter()).map(|(&index, &factor)| (Term::new(index), factor))
    }

    pub(super) fn add(&mut self, term: Term, factor: u64) {
        let sum = self.factors.entry(term.index()).or_default();
        *sum = sum.wrapping_add(factor);
        if *sum == 0 {
            self.factors.remove(&term.index());
        }
    }

    fn reduce(&mut self, ty: Type) {
        self.constant &= all_ones(ty);
        self.factors.retain(|_, factor| {
            *factor &= all_ones(ty);
            *factor != 0
        });
    }
}

/// What a form makes of a 32-bit number that is widened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Widening {
    /// It reads on, since only the low 32 bits matter.
    Ignored,
    /// A summand in normal form, which cancels with every other spelling of itself.
    Normalised,
    /// A summand as it stands, which keeps the sample by which a partner is found.
    Kept,
}

struct Reading {
    form: Form,
    widening: Widening,
    fuel: usize,
}

fn is_sum(shape: Shape) -> bool {
    use Opcode as Op;
    matches!(
        shape.data.opcode(),
        Op::Iadd | Op::Isub | Op::Imul | Op::Ishl | Op::StackAddr
    ) && (shape.ty == I32 || shape.ty == I64)
}

/// Whether a sum is read through such an operation.
pub(super) fn is_address_arithmetic(shape: Shape) -> bool {
    is_sum(shape)
        || matches!(
            shape.data.opcode(),
            Opcode::Uextend | Opcode::Sextend | Opcode::Ireduce
        )
}

impl Terms {
    /// `base` plus the offset of an access.
    pub(super) fn offset(&mut self, base: Term, offset: i32) -> Term {
        if offset == 0 {
            return base;
        }
        let offset = self.constant(I64, i64::from(offset).cast_unsigned());
        self.apply(Opcode::Iadd, I64, &[base, offset])
    }

    /// `left - right`.
    pub(super) fn difference(
        &mut self,
        left: Term,
        right: Option<Term>,
        widening: Widening,
    ) -> Form {
        let mut reading = Reading {
            form: Form::default(),
            widening,
            fuel: FUEL,
        };
        self.read(left, 1, &mut reading);
        if let Some(right) = right {
            reading.fuel = FUEL;
            self.read(right, u64::MAX, &mut reading);
        }
        reading.form.reduce(if widening == Widening::Ignored {
            I32
        } else {
            I64
        });
        reading.form
    }

    fn read(&mut self, term: Term, factor: u64, reading: &mut Reading) {
        let (head, operands) = (self[term].head, self[term].operands.clone());
        self.steps += 1;
        reading.fuel = reading.fuel.saturating_sub(1);
        if reading.fuel == 0
            || self
                .read_operation(head, &operands, factor, reading)
                .is_none()
        {
            reading.form.add(term, factor);
        }
    }

    fn read_operation(
        &mut self,
        head: Head,
        operands: &[Term],
        factor: u64,
        reading: &mut Reading,
    ) -> Option<()> {
        use Opcode as Op;
        let is_low = reading.widening == Widening::Ignored;
        let constant = |index: usize| Some(self.as_constant(*operands.get(index)?)?.1);
        let mut add_constant = |bits: u64| {
            reading.form.constant = (reading.form.constant).wrapping_add(bits.wrapping_mul(factor));
        };
        let shape = match head {
            Head::Apply(shape, 0) if shape.ty == I32 || shape.ty == I64 => shape,
            Head::Sum(_, bits) => {
                add_constant(bits);
                operands
                    .iter()
                    .for_each(|&summand| self.read(summand, factor, reading));
                return Some(());
            }
            Head::Scaled(by) => {
                self.read(operands[0], factor.wrapping_mul(by), reading);
                return Some(());
            }
            Head::Widened(_) if is_low => {
                self.read(operands[0], factor, reading);
                return Some(());
            }
            _ => return None,
        };
        match (shape.data.opcode(), shape.data) {
            (_, InstructionData::UnaryImm { imm, .. }) => add_constant(imm.bits().cast_unsigned()),
            (Op::StackAddr, mut data) => {
                add_constant(
                    stack_address(data)
                        .filter(|address| address.1 != 0)?
                        .1
                        .cast_unsigned(),
                );
                clear_offset(&mut data);
                let start = self.make(Head::Apply(Shape { data, ..shape }, 0), &[]);
                reading.form.add(start, factor);
            }
            (opcode @ (Op::Iadd | Op::Isub), _) => {
                let second = if opcode == Op::Iadd {
                    factor
                } else {
                    factor.wrapping_neg()
                };
                self.read(operands[0], factor, reading);
                self.read(operands[1], second, reading);
            }
            (Op::Imul, _) => {
                let (index, by) = constant(1)
                    .map(|by| (0, by))
                    .or(constant(0).map(|by| (1, by)))?;
                self.read(operands[index], factor.wrapping_mul(by), reading);
            }
            (Op::Ishl, _) => {
                let count = constant(1)? % u64::from(shape.ty.bits());
                self.read(operands[0], factor << count, reading);
            }
            (Op::Ireduce, _) if is_low => self.read(operands[0], factor, reading),
            (opcode @ (Op::Uextend | Op::Sextend), _) if shape.operand == I32 => {
                match reading.widening {
                    Widening::Ignored => self.read(operands[0], factor, reading),
                    Widening::Kept => return None,
                    Widening::Normalised => {
                        let widened = self.widen(operands[0], opcode == Op::Sextend);
                        self.read(widened, factor, reading);
                    }
                }
            }
            _ => return None,
        }
        Some(())
    }

    fn widen(&mut self, narrow: Term, is_signed: bool) -> Term {
        let form = self.difference(narrow, None, Widening::Normalised);
        let narrow = self.normal_form(form, I32);
        match self.as_constant(narrow) {
            Some((_, bits)) if is_signed => {
                self.constant(I64, i64::from(bits as i32).cast_unsigned())
            }
            Some((_, bits)) => self.constant(I64, bits),
            None => self.make(Head::Widened(is_signed), &[narrow]),
        }
    }

    fn normal_form(&mut self, mut form: Form, ty: Type) -> Term {
        form.reduce(ty);
        match (form.constant, &form.summands().collect::<Vec<_>>()[..]) {
            (bits, []) => self.constant(ty, bits),
            (0, &[(only, 1)]) => only,
            (bits, summands) => {
                let scale = |&(term, by): &(Term, u64)| self.make(Head::Scaled(by), &[term]);
                let operands: Operands = summands.iter().map(scale).collect();
                self.make(Head::Sum(ty, bits), &operands)
            }
        }
    }

    /// The normal form of an operation on samples, if it is a short sum.
    pub(super) fn sample_sum(&mut self, shape: Shape, operands: &[Term]) -> Option<Term> {
        let opcode = shape.data.opcode();
        if matches!(opcode, Opcode::Uextend | Opcode::Sextend)
            && (shape.operand, shape.ty) == (I32, I64)
        {
            return Some(self.widen(operands[0], opcode == Opcode::Sextend));
        }
        let mut reading = Reading {
            form: Form::default(),
            widening: Widening::Normalised,
            fuel: FUEL,
        };
        is_sum(shape)
            .then(|| self.read_operation(Head::Apply(shape, 0), operands, 1, &mut reading))??;
        (reading.form.factors.len() <= MOST_SUMMANDS)
            .then(|| self.normal_form(reading.form, shape.ty))
    }

    /// Goals on which the summands of `form` cancel in pairs, and what is left of it then.
    pub(super) fn cancel(&self, form: &Form) -> (Vec<Goal>, Form) {
        let (mut goals, mut rest) = (Vec::new(), form.clone());
        for (term, factor) in form.summands() {
            let cancels = |&(other, by): &(Term, u64)| {
                other != term
                    && self[other].sample == self[term].sample
                    && factor.wrapping_add(by) & all_ones(I32) == 0
            };
            let is_left = rest.factors.contains_key(&term.index());
            let partner = rest.summands().find(cancels).filter(|_| is_left);
            if let Some((other, by)) = partner {
                goals.push(Goal::SameAddress(term, other));
                rest.factors.remove(&other.index());
                rest.add(term, by);
            }
        }
        (goals, rest)
    }

    fn width_of_sum(&self, term: Term) -> Option<Type> {
        match self[term].head {
            Head::Apply(shape, 0) if is_sum(shape) => Some(shape.ty),
            Head::Apply(shape, 0) if (shape.operand, shape.ty) == (I32, I64) => Some(I64),
            Head::Sum(ty, _) => Some(ty),
            _ => None,
        }
    }

    pub(super) fn zero_like(&mut self, sum: Term) -> Option<Term> {
        Some(self.constant(self.width_of_sum(sum)?, 0))
    }

    /// Goals that show two sums to be equal, if they differ in phis. No phi is paired with another.
    pub(super) fn subtract_sums(&mut self, left: Term, right: Term) -> Option<Vec<Goal>> {
        let ty = self.width_of_sum(left).or(self.width_of_sum(right))?;
        let mut others = self.difference(left, Some(right), Widening::Normalised);
        others.reduce(ty);
        let is_phi = |&(term, _): &(Term, u64)| matches!(self[term].head, Head::Phi(..));
        let phis: Vec<_> = others.summands().filter(is_phi).collect();
        for &(phi, factor) in &phis {
            others.add(phi, factor.wrapping_neg());
        }
        let (mut goals, mut rest) = self.cancel(&others);
        rest.reduce(ty);
        let is_widened = |term: Term| matches!(self[term].head, Head::Widened(_));
        if phis.is_empty()
            || rest.summands().any(|(term, _)| is_widened(term))
            || goals.iter().any(|&goal| self.is_idle(goal, [left, right]))
        {
            return None;
        }
        let sum = self.sum(ty, rest.constant, phis.into_iter().chain(rest.summands()));
        goals.push(Goal::Zero(sum));
        Some(goals)
    }

    /// A sum made of plain operations, which unlike a normal form has a sample on any path. Of a
    /// summand wider than `ty` it takes the low bits, so it must not stand for a wider value.
    pub(super) fn sum(
        &mut self,
        ty: Type,
        constant: u64,
        summands: impl Iterator<Item = (Term, u64)>,
    ) -> Term {
        let mut sum = self.constant(ty, constant);
        for (term, factor) in summands {
            let factor = self.constant(ty, factor);
            let product = self.apply(Opcode::Imul, ty, &[term, factor]);
            sum = self.apply(Opcode::Iadd, ty, &[sum, product]);
        }
        sum
    }

    /// Whether a pairing gets a proof about `sums` no further.
    fn is_idle(&self, goal: Goal, sums: [Term; 2]) -> bool {
        // A normal form has no sample once its operands change, so it must not go back over an edge.
        let is_widened = |term: Term| matches!(self[term].head, Head::Widened(_));
        matches!(goal, Goal::SameAddress(a, b)
            if [[a, b], [b, a]].contains(&sums) || is_widened(a) != is_widened(b))
    }

    /// Goals that show two sums to be equal, summand by summand.
    pub(super) fn match_sums(
        &mut self,
        left: Term,
        right: Term,
        widening: Widening,
    ) -> Option<Vec<Goal>> {
        let ty = self.width_of_sum(left).or(self.width_of_sum(right))?;
        // A phi would pair with whatever it equals on the sampled path. Its inputs say more.
        let is_last_phi = |term: Term, other: Term| {
            matches!(self[term].head, Head::Phi(..)) && self[term].latest > self[other].latest
        };
        if is_last_phi(left, right) || is_last_phi(right, left) {
            return None;
        }
        let difference = self.difference(left, Some(right), widening);
        let (goals, mut rest) = self.cancel(&difference);
        rest.reduce(ty);
        let is_idle = |&goal| self.is_idle(goal, [left, right]);
        (rest.constant == 0 && rest.factors.is_empty() && !goals.iter().any(is_idle))
            .then_some(goals)
    }
}

fn clear_offset(data: &mut InstructionData) {
    #[cfg(not(cranelift_until = "133"))]
    use InstructionData::StackAddr as Format;
    #[cfg(cranelift_until = "133")]
    use InstructionData::StackLoad as Format;
    if let Format { offset, .. } = data {
        *offset = 0.into();
    }
}
