//! The machine that is compiled for, with its price of each opcode.

use super::instructions::{CALL, bytes, cycles};
use super::{Family, Price};
use crate::opcodes::Kind;
use crate::{InstructionCosts, Objective};
use cranelift_codegen::ir::{Endianness, Opcode, Type};
use cranelift_codegen::isa::TargetIsa;

/// Indexed by opcode.
pub(crate) type PriceTable = [Price; 256];

pub(crate) struct Target {
    pub(crate) family: Family,
    pub(crate) endianness: Endianness,
    pub(crate) custom: Option<Box<dyn InstructionCosts>>,
    speed: PriceTable,
    size: PriceTable,
    pub(super) has_pinned_register: bool,
}

impl Target {
    pub(crate) fn new(isa: &dyn TargetIsa) -> Self {
        let family = Family::of(isa);
        let (mut speed, mut size) = ([Price::FREE; 256], [Price::FREE; 256]);
        for &opcode in Opcode::all() {
            if Kind::of_opcode(opcode).is_movable() {
                speed[opcode as usize] = cycles(isa, family, opcode);
                size[opcode as usize] = bytes(family, opcode);
            }
        }
        Self {
            family,
            endianness: isa.endianness(),
            custom: None,
            speed,
            size,
            has_pinned_register: isa.flags().enable_pinned_reg(),
        }
    }

    /// The price of an instruction that lowering does not fold into another.
    #[inline]
    pub(crate) fn price(&self, opcode: Opcode, ty: Type, objective: Objective) -> Price {
        if let Some(custom) = &self.custom
            && let Some(units) = custom.cost(opcode, ty, objective)
        {
            return Price::whole(units);
        }
        let price = self.table(objective)[opcode as usize];
        if opcode == Opcode::Call {
            CALL
        } else if ty == cranelift_codegen::ir::types::I128 {
            price + price
        } else {
            price
        }
    }

    /// The built-in prices, for types that fit a register.
    pub(crate) fn table(&self, objective: Objective) -> &PriceTable {
        match objective {
            Objective::Speed => &self.speed,
            Objective::Size => &self.size,
        }
    }
}
