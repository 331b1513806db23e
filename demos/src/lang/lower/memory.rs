//! Variables, fields and elements, and what Cranelift is told about their memory.
//!
//! References are never null and memory is never freed, so a field, a global or a length can be
//! loaded wherever its address is known: `can_move`. An element cannot: it needs its bounds check.
//! No cast changes a reference's type, so each field, global and element type is its own region.
//! Only the annotated front end says any of this.

use super::{Lowering, Typed};
use crate::lang::ast::{Declaration, Expr, ExprKind};
use crate::lang::constant::Constant;
use crate::lang::fault::{Result, fault};
use crate::lang::front_end::FrontEnd;
use crate::lang::symbols::Global;
use crate::lang::types::Type;
use crate::lang::vm::{BAD_INDEX, Slot, WORD};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{
    AliasRegionData, InstBuilder, MemFlagsData, StackSlot, StackSlotData, StackSlotKind, Value,
    types,
};
use cranelift_frontend::Variable;

const GUARDED: MemFlagsData = MemFlagsData::trusted();
pub const MOVABLE: MemFlagsData = GUARDED.with_can_move();
const FIXED: MemFlagsData = MOVABLE.with_readonly();

/// Something that can be read and, unless it is `const`, assigned.
pub struct Place<'a> {
    pub ty: Type<'a>,
    pub is_const: bool,
    storage: Storage,
}

#[derive(Clone, Copy)]
pub enum Storage {
    Constant(Constant),
    Variable(Variable),
    Stack(StackSlot),
    /// The flags of a load, the base address and the offset.
    Memory(MemFlagsData, Value, i32),
}

impl<'a> Lowering<'_, '_, 'a> {
    /// `flags` in the region of this description, if the front end states such things.
    fn annotate(&mut self, flags: MemFlagsData, description: String) -> MemFlagsData {
        if self.front_end != FrontEnd::Annotated {
            return GUARDED;
        }
        let user_id = self.regions.len() as u32;
        let region = self.regions.entry(description).or_insert_with_key(|text| {
            let description = text.clone().into();
            let regions = &mut self.builder.func.dfg.alias_regions;
            regions.insert(AliasRegionData {
                user_id,
                description,
            })
        });
        flags.with_alias_region(Some(*region))
    }

    /// Room for a local variable or a parameter, which starts as `value`.
    pub(super) fn new_local(&mut self, ty: Type<'a>, value: Value) -> Storage {
        let storage = if self.front_end == FrontEnd::StackSlots {
            let size = ty.clif().bytes();
            let slot = StackSlotData::new(StackSlotKind::ExplicitSlot, size, size.ilog2() as u8);
            Storage::Stack(self.builder.create_sized_stack_slot(slot))
        } else {
            Storage::Variable(self.builder.declare_var(ty.clif()))
        };
        let place = Place {
            ty,
            is_const: false,
            storage,
        };
        self.write(&place, value);
        storage
    }

    pub(super) fn load_slot(
        &mut self,
        slot: Slot,
        ty: Type,
        flags: MemFlagsData,
        region: &str,
    ) -> Value {
        let flags = self.annotate(flags, region.to_owned());
        self.builder
            .ins()
            .load(ty.clif(), flags, self.context, slot.offset())
    }

    /// Loads a slot that is set before the program starts.
    pub(super) fn fixed_slot(&mut self, slot: Slot, ty: Type, region: &str) -> Value {
        self.load_slot(slot, ty, FIXED, region)
    }

    pub(super) fn text(&mut self, bytes: &[u8]) -> Typed<'a> {
        let slot = self.symbols.new_slot();
        self.symbols.strings.push((slot, bytes.to_vec()));
        let value = self.fixed_slot(slot, Type::TEXT, "string literals");
        Typed {
            value,
            ty: Type::TEXT,
        }
    }

    /// The host writes an array's length before any code can name the array, and never again.
    pub(super) fn length(&mut self, array: Value) -> Value {
        let flags = self.annotate(FIXED, "array lengths".to_owned());
        self.builder.ins().load(types::I64, flags, array, 0)
    }

    pub(super) fn read(&mut self, place: &Place<'a>) -> Typed<'a> {
        let mut ty = place.ty;
        let value = match place.storage {
            Storage::Constant(value) => return self.constant(value),
            Storage::Variable(variable) => self.builder.use_var(variable),
            Storage::Stack(slot) => self
                .builder
                .ins()
                .stack_load(types::I64, ty.clif(), slot, 0),
            Storage::Memory(flags, base, offset) if ty == Type::BYTE => {
                ty = Type::INT;
                self.builder.ins().uload8(types::I64, flags, base, offset)
            }
            Storage::Memory(flags, base, offset) => {
                self.builder.ins().load(ty.clif(), flags, base, offset)
            }
        };
        Typed { value, ty }
    }

    pub(super) fn write(&mut self, place: &Place, value: Value) {
        match place.storage {
            Storage::Constant(_) => unreachable!("assignments to constants are refused"),
            Storage::Variable(variable) => self.builder.def_var(variable, value),
            Storage::Stack(slot) => {
                self.builder.ins().stack_store(types::I64, value, slot, 0);
            }
            Storage::Memory(flags, base, offset) => {
                let flags = GUARDED.with_alias_region(flags.alias_region());
                self.builder.ins().store(flags, value, base, offset);
            }
        }
    }

    pub(super) fn place(&mut self, expr: &Expr<'a>) -> Result<Place<'a>> {
        match &expr.kind {
            ExprKind::Name(name) => self.named_place(name, expr.line),
            ExprKind::Index(operands) => {
                self.checked_element(&operands[0], &operands[1], expr.line)
            }
            ExprKind::Field(record, name) => {
                let record = self.expr(record)?;
                self.at(expr.line);
                self.field(record, name, expr.line)
            }
            _ => fault(
                expr.line,
                "only a variable, a field or an element can be assigned",
            ),
        }
    }

    fn named_place(&mut self, name: &str, line: u32) -> Result<Place<'a>> {
        if let Some(local) = self.local(name) {
            return Ok(Place {
                ty: local.ty,
                is_const: local.is_const,
                storage: local.storage,
            });
        }
        match self.symbols.globals.get(name) {
            None => fault(line, format!("unknown variable `{name}`")),
            Some(&Global::Constant(value)) => Ok(Place {
                ty: value.ty(),
                is_const: true,
                storage: Storage::Constant(value),
            }),
            Some(&Global::Stored(declaration, slot)) => {
                if self
                    .first_unset_global
                    .is_some_and(|unset| slot.0 >= unset.0)
                {
                    return fault(line, format!("`{name}` is used before it has a value"));
                }
                Ok(self.global_place(declaration, slot))
            }
        }
    }

    pub(super) fn global_place(&mut self, global: &Declaration<'a>, slot: Slot) -> Place<'a> {
        let flags = match (self.first_unset_global, global.is_const) {
            // `_start` writes every global, and a reference is null until then.
            (Some(_), _) => GUARDED,
            (None, true) => FIXED,
            (None, false) => MOVABLE,
        };
        let flags = self.annotate(flags, format!("global {}", global.name));
        Place {
            ty: global.ty,
            is_const: global.is_const,
            storage: Storage::Memory(flags, self.context, slot.offset()),
        }
    }

    pub(super) fn field(&mut self, record: Typed<'a>, name: &str, line: u32) -> Result<Place<'a>> {
        let fields = self.symbols.fields(record.ty).unwrap_or_default();
        let Some(index) = fields.iter().position(|field| field.name == name) else {
            return fault(line, format!("`{}` has no field `{name}`", record.ty));
        };
        let flags = self.annotate(MOVABLE, format!("field {}.{name}", record.ty));
        Ok(Place {
            ty: fields[index].ty,
            is_const: fields[index].is_const,
            storage: Storage::Memory(flags, record.value, index as i32 * WORD),
        })
    }

    fn checked_element(
        &mut self,
        array: &Expr<'a>,
        index: &Expr<'a>,
        line: u32,
    ) -> Result<Place<'a>> {
        let array = self.expr(array)?;
        let Some(ty) = array.ty.element() else {
            return fault(line, format!("`{}` is not an array", array.ty));
        };
        let index = self.expr_as(index, Type::INT)?;
        self.at(line);
        let length = self.length(array.value);
        let outside = self
            .builder
            .ins()
            .icmp(IntCC::UnsignedGreaterThanOrEqual, index, length);
        self.builder.ins().trapnz(outside, BAD_INDEX);
        Ok(self.element(array.value, ty, index))
    }

    pub(super) fn element(&mut self, array: Value, ty: Type<'a>, index: Value) -> Place<'a> {
        let offset = self
            .builder
            .ins()
            .imul_imm_s(index, i64::from(ty.clif().bytes()));
        let address = self.builder.ins().iadd(array, offset);
        let flags = self.annotate(GUARDED, format!("elements of {}", ty.array()));
        Place {
            ty,
            is_const: false,
            storage: Storage::Memory(flags, address, WORD),
        }
    }
}
