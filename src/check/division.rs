//! Division, as checks and a quotient that cannot trap.
//!
//! `Quotient(a, b)` means `a` divided by `guard(a, b)`, where the guard turns each divisor that
//! would trap into 1 and leaves the others alone. A division that has passed its checks therefore
//! equals its quotient, and a guard on a quotient's divisor changes nothing.

use super::equality::Goal;
use super::opcodes::Shape;
use super::terms::{Head, Term, Terms};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::immediates::Imm64;
use cranelift_codegen::ir::{InstructionData, Opcode, TrapCode, Type, Value};

/// Whether `iconst` can state the constants of the guard. Wider divisions stay whole.
pub(super) fn can_split(ty: Type) -> bool {
    ty.is_int() && ty.bits() <= 64
}

pub(super) fn all_ones(ty: Type) -> u64 {
    u64::MAX >> 64u32.saturating_sub(ty.bits()).min(63)
}

/// What a guard turns into 1. Either leaves a quotient as it is; the checks decide which is enough.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Guard {
    Zero,
    ZeroAndOverflow,
}

impl Terms {
    /// The conditions that a division checks, in order, and the code with which each traps.
    pub(super) fn division_checks(
        &mut self,
        opcode: Opcode,
        ty: Type,
        dividend: Term,
        divisor: Term,
    ) -> impl Iterator<Item = (Term, TrapCode)> + use<> {
        let fits = (opcode == Opcode::Sdiv).then(|| {
            let test = self.overflow_test(ty, dividend, divisor);
            (
                self.make(Head::NonZero, &[test]),
                TrapCode::INTEGER_OVERFLOW,
            )
        });
        let non_zero = (
            self.make(Head::NonZero, &[divisor]),
            TrapCode::INTEGER_DIVISION_BY_ZERO,
        );
        [non_zero].into_iter().chain(fits)
    }

    /// A value that is zero exactly when signed division overflows.
    fn overflow_test(&mut self, ty: Type, dividend: Term, divisor: Term) -> Term {
        let minimum = self.constant(ty, all_ones(ty) / 2 + 1);
        let not_minimum = self.apply(Opcode::Bxor, ty, &[dividend, minimum]);
        let not_minus_one = self.apply(Opcode::Bnot, ty, &[divisor]);
        self.apply(Opcode::Bor, ty, &[not_minimum, not_minus_one])
    }

    fn guard(&mut self, kind: Guard, ty: Type, dividend: Term, divisor: Term) -> Term {
        let one = self.constant(ty, 1);
        let non_zero = self.apply(Opcode::Umax, ty, &[divisor, one]);
        if kind == Guard::Zero {
            return non_zero;
        }
        let fits = self.overflow_test(ty, dividend, divisor);
        self.apply(Opcode::Select, ty, &[fits, non_zero, one])
    }

    /// The divisor without its guards, and those, from the outermost in.
    pub(super) fn strip_guards(
        &mut self,
        opcode: Opcode,
        ty: Type,
        dividend: Term,
        mut divisor: Term,
    ) -> (Term, Vec<Guard>) {
        let mut guards = Vec::new();
        loop {
            let (kind, non_zero) = match self.applied(Opcode::Select, divisor) {
                Some([_, non_zero, _]) if opcode == Opcode::Sdiv => {
                    (Guard::ZeroAndOverflow, non_zero)
                }
                _ => (Guard::Zero, divisor),
            };
            match self.applied(Opcode::Umax, non_zero) {
                Some([inner, _]) if self.guard(kind, ty, dividend, inner) == divisor => {
                    divisor = inner;
                    guards.push(kind);
                }
                _ => return (divisor, guards),
            }
        }
    }

    /// The divisors of two quotients, with guards added until both have equally many.
    pub(super) fn guard_alike(
        &mut self,
        opcode: Opcode,
        ty: Type,
        quotients: [[Term; 2]; 2],
    ) -> [Term; 2] {
        let guards = quotients.map(|[dividend, divisor]| {
            self.strip_guards(opcode, ty, self[dividend].sample, self[divisor].sample)
                .1
        });
        [0, 1].map(|side| {
            let [dividend, divisor] = quotients[side];
            let missing = guards[1 - side].iter().rev().skip(guards[side].len());
            missing.fold(divisor, |divisor, &kind| {
                self.guard(kind, ty, dividend, divisor)
            })
        })
    }

    /// Whether `term` is the exclusive or of two different constants.
    fn is_difference(&self, term: Term) -> bool {
        let constants = self
            .applied(Opcode::Bxor, term)
            .map(|pair: [Term; 2]| pair.map(|part| self.as_constant(part)));
        matches!(constants, Some([Some(left), Some(right)]) if left != right)
    }

    /// Whether `term` looks like a constant or guard that [`Self::reduce_non_zero`] can handle.
    pub(super) fn may_be_non_zero(&self, term: Term) -> bool {
        let sample = self[term].sample;
        let ends_in_constant = |term: Term| {
            let last = self.applied(Opcode::Umax, term).map(|[_, last]| last);
            let last = last.or(self.applied(Opcode::Select, term).map(|[_, _, last]| last));
            self.as_constant(last.unwrap_or(term)).is_some()
        };
        let tested = self
            .applied(Opcode::Bor, sample)
            .map_or(sample, |[left, _]| left);
        if self.is_difference(tested) {
            return true;
        }
        let inverted = self
            .applied(Opcode::Bor, sample)
            .map_or(sample, |[_, right]| right);
        ends_in_constant(
            self.applied(Opcode::Bnot, inverted)
                .map_or(sample, |[plain]| plain),
        )
    }

    /// Goals that show `term` to be non-zero, if its outermost operations settle which.
    pub(super) fn reduce_non_zero(&mut self, term: Term) -> Option<Vec<Goal>> {
        if let Some((_, bits)) = self.as_constant(term) {
            return (bits != 0).then(Vec::new);
        }
        if self.is_difference(term) {
            return Some(Vec::new());
        }
        if let Some([plain]) = self.applied(Opcode::Bnot, term) {
            let (ty, bits) = self.as_constant(plain)?;
            return (bits != all_ones(ty)).then(Vec::new);
        }
        if let Some([_, floor]) = self.applied(Opcode::Umax, term) {
            return Some(vec![Goal::NonZero(floor)]);
        }
        if let Some([_, first, second]) = self.applied(Opcode::Select, term) {
            return Some(vec![Goal::NonZero(first), Goal::NonZero(second)]);
        }
        let [not_minimum, not_minus_one] = self.applied(Opcode::Bor, term)?;
        if self.is_difference(not_minimum) {
            return Some(Vec::new());
        }
        // A sample that is constant proves nothing: a loop's counter starts as one. So the dividend
        // is asked only if the divisor promises nothing.
        let [sampled_divisor] = self.applied(Opcode::Bnot, self[not_minus_one].sample)?;
        let constant = self.as_constant(sampled_divisor);
        let is_guarded = self.applied::<3>(Opcode::Select, sampled_divisor).is_some();
        if constant.is_some_and(|(ty, bits)| bits != all_ones(ty)) {
            return Some(vec![Goal::NonZero(not_minus_one)]);
        }
        if !is_guarded {
            return Some(vec![Goal::NonZero(not_minimum)]);
        }
        let [divisor] = self.applied(Opcode::Bnot, not_minus_one)?;
        self.reduce_guarded_overflow(not_minimum, divisor)
    }

    /// `x | !select(x | !b, umax(b, 1), 1)` is non-zero: if `x` is zero, the `select` is not -1.
    fn reduce_guarded_overflow(&mut self, not_minimum: Term, divisor: Term) -> Option<Vec<Goal>> {
        let [fits, non_zero, fallback] = self.applied(Opcode::Select, divisor)?;
        let [tested_minimum, not_minus_one] = self.applied(Opcode::Bor, fits)?;
        let (ty, _) = self.as_constant(self[fallback].sample)?;
        let one = self.constant(ty, 1);
        // `!b` and `umax(b, 1)` may both have become parameters, so that neither shows `b`.
        let bare = self.make(Head::Uninverted, &[not_minus_one]);
        let expected = self.apply(Opcode::Umax, ty, &[bare, one]);
        Some(vec![
            Goal::Equal(not_minimum, tested_minimum),
            Goal::Equal(non_zero, expected),
            Goal::Equal(fallback, one),
        ])
    }

    pub(super) fn as_constant(&self, term: Term) -> Option<(Type, u64)> {
        match self[term].head {
            Head::Apply(
                Shape {
                    data:
                        InstructionData::UnaryImm {
                            opcode: Opcode::Iconst,
                            imm,
                        },
                    ty,
                    ..
                },
                _,
            ) => Some((ty, imm.bits().cast_unsigned() & all_ones(ty))),
            _ => None,
        }
    }

    pub(super) fn constant(&mut self, ty: Type, bits: u64) -> Term {
        let (opcode, imm) = (Opcode::Iconst, Imm64::new(bits.cast_signed()));
        let shape = Shape::new(InstructionData::UnaryImm { opcode, imm }, ty);
        self.make(Head::Apply(shape, 0), &[])
    }

    pub(super) fn apply(&mut self, opcode: Opcode, ty: Type, operands: &[Term]) -> Term {
        let arg = Value::new(0);
        let data = match operands.len() {
            1 => InstructionData::Unary { opcode, arg },
            2 => InstructionData::Binary {
                opcode,
                args: [arg; 2],
            },
            _ => InstructionData::Ternary {
                opcode,
                args: [arg; 3],
            },
        };
        self.make(Head::Apply(Shape::new(data, ty), 0), operands)
    }
}
