//! Reads an integer as a sum of multiples of values that cannot be read further, and a constant.

use crate::clif::{definition, integer_constant, operands};
use crate::constants::{self, width};
use crate::version::stack_address;
use cranelift_codegen::ir::types::I32;
use cranelift_codegen::ir::{
    DataFlowGraph, GlobalValue, InstructionData, Opcode, StackSlot, Value,
};
use smallvec::SmallVec;

/// How many instructions are looked through.
const FUEL: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Atom {
    Slot(StackSlot),
    Symbol(GlobalValue),
    Value(Value),
    /// A 32-bit `value` plus `addend`, widened.
    Extended {
        is_signed: bool,
        value: Value,
        addend: u32,
    },
    /// What this value's instruction gives for substituted operands. It equals nothing else.
    Foreign(Value),
}

/// Other values for the leaves of an expression.
#[derive(Clone, Copy, Default)]
pub(crate) struct Substitution<'a> {
    pub(crate) from: &'a [Value],
    pub(crate) to: &'a [Value],
    /// Whether other values are taken to stay as they are, which is only good for an estimate.
    pub(crate) is_partial: bool,
}

impl Substitution<'_> {
    /// The value to read, and what is still to be substituted in it.
    fn apply(self, value: Value) -> (Value, Self) {
        match self.from.iter().position(|&leaf| leaf == value) {
            Some(index) => (self.to[index], Self::default()),
            None => (value, self),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Linear {
    /// Sorted, and without zeros.
    pub(super) terms: SmallVec<[(Atom, u64); 3]>,
    pub(super) constant: u64,
}

/// How much of a value a form describes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Precision {
    Exact,
    /// Modulo 2³², where widening an index changes nothing.
    Low,
}

impl Linear {
    pub(super) fn of(
        dfg: &DataFlowGraph,
        value: Value,
        substitution: Substitution,
        precision: Precision,
    ) -> Self {
        let mut reader = Reader {
            dfg,
            precision,
            fuel: FUEL,
            form: Self::default(),
        };
        let is_identity = substitution.from == substitution.to;
        let substitution = if is_identity {
            Substitution::default()
        } else {
            substitution
        };
        reader.add(value, substitution, 1);
        reader.form
    }

    /// Whether the two are equal wherever both can be computed.
    pub(crate) fn equals(&self, other: &Self) -> bool {
        let is_foreign = |term: &(Atom, u64)| matches!(term.0, Atom::Foreign(_));
        self.constant == other.constant
            && self.terms == other.terms
            && !self.terms.iter().any(is_foreign)
    }

    pub(super) fn add_term(&mut self, atom: Atom, scale: u64) {
        match self.terms.binary_search_by_key(&atom, |term| term.0) {
            Ok(index) if self.terms[index].1 == scale.wrapping_neg() => {
                self.terms.remove(index);
            }
            Ok(index) => self.terms[index].1 = self.terms[index].1.wrapping_add(scale),
            Err(index) if scale != 0 => self.terms.insert(index, (atom, scale)),
            Err(_) => {}
        }
    }

    pub(super) fn add_constant(&mut self, bits: u64, scale: u64) {
        self.constant = self.constant.wrapping_add(bits.wrapping_mul(scale));
    }
}

struct Reader<'a> {
    dfg: &'a DataFlowGraph,
    precision: Precision,
    fuel: u32,
    form: Linear,
}

impl Reader<'_> {
    fn add(&mut self, value: Value, substitution: Substitution, scale: u64) {
        let (value, rest) = substitution.apply(value);
        let inst = definition(self.dfg, value).filter(|_| self.fuel > 0);
        let is_read = inst.and_then(|inst| {
            self.fuel -= 1;
            self.add_result(&self.dfg.insts[inst], width(self.dfg, value)?, rest, scale)
        });
        match (is_read, rest.from) {
            (Some(()), _) => {}
            (None, from) if from.is_empty() || rest.is_partial => {
                self.form.add_term(Atom::Value(value), scale)
            }
            (None, _) => self.form.add_term(Atom::Foreign(value), scale),
        }
    }

    fn add_result(
        &mut self,
        data: &InstructionData,
        bits: u32,
        rest: Substitution,
        scale: u64,
    ) -> Option<()> {
        use Opcode as O;
        let (dfg, args) = (self.dfg, operands(self.dfg, data));
        let constant = |index: usize| integer_constant(dfg, rest.apply(args[index]).0);
        let is_low = self.precision == Precision::Low;
        match (data.opcode(), *data) {
            (_, InstructionData::UnaryImm { imm, .. }) => {
                self.form.add_constant(imm.bits().cast_unsigned(), scale);
            }
            (O::SymbolValue, InstructionData::UnaryGlobalValue { global_value, .. }) => {
                self.form.add_term(Atom::Symbol(global_value), scale);
            }
            (O::StackAddr, _) => {
                let (slot, offset) = stack_address(data)?;
                self.form.add_term(Atom::Slot(slot), scale);
                (self.form).add_constant(i64::from(offset).cast_unsigned(), scale);
            }
            (opcode @ (O::Iadd | O::Isub), _) => {
                let sign = if opcode == O::Iadd { 1 } else { u64::MAX };
                self.add(args[0], rest, scale);
                self.add(args[1], rest, scale.wrapping_mul(sign));
            }
            (O::Imul, _) => {
                let factor = |index| Some((args[1 - index], constant(index)?));
                let (value, factor) = factor(1).or_else(|| factor(0))?;
                self.add(value, rest, scale.wrapping_mul(factor));
            }
            (O::Ishl, _) => self.add(args[0], rest, scale << (constant(1)? % u64::from(bits))),
            (O::Uextend | O::Sextend | O::Ireduce, _) if is_low && width(dfg, args[0])? >= 32 => {
                self.add(args[0], rest, scale);
            }
            (opcode @ (O::Uextend | O::Sextend), _) if dfg.value_type(args[0]) == I32 => {
                self.add_extended(args[0], opcode == O::Sextend, rest, scale)?;
            }
            _ => return None,
        }
        Some(())
    }

    fn add_extended(
        &mut self,
        index: Value,
        is_signed: bool,
        rest: Substitution,
        scale: u64,
    ) -> Option<()> {
        let narrow = Linear::of(self.dfg, index, rest, Precision::Exact);
        let addend = narrow.constant as u32;
        let extended = |value, addend| Atom::Extended {
            is_signed,
            value,
            addend,
        };
        match narrow.terms[..] {
            [] if is_signed => {
                let bits = constants::sign_extend(addend.into(), 32).cast_unsigned();
                self.form.add_constant(bits, scale);
            }
            [] => self.form.add_constant(addend.into(), scale),
            [(Atom::Value(value), 1)] => self.form.add_term(extended(value, addend), scale),
            _ => {
                let (value, rest) = rest.apply(index);
                let atom = rest.from.is_empty().then(|| extended(value, 0))?;
                self.form.add_term(atom, scale);
            }
        }
        Some(())
    }
}
