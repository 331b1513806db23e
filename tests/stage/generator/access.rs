//! Loads and stores whose flags are true where they stand, and often false anywhere else.

use super::term::Term;
use super::{Choices, Generator, OPERANDS, variable};
#[cfg(cranelift_until = "133")]
use crate::support::version::ImmediateForms;
use crate::support::world::{
    AREAS, CONSTANT_AREA, CUSTOM_FAULT, MEMORY_SIZE, OBJECT_AREA, OBJECT_OFFSET_AT,
};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{F64, I8, I16, I32, I64, I64X2};
use cranelift_codegen::ir::{
    AliasRegion, AliasRegionData, Endianness, Inst, InstBuilder, MemFlagsData, Opcode, StackSlot,
    StackSlotData, StackSlotKind, Type, UserStackMapEntry, Value,
};
use cranelift_frontend::{FunctionBuilder, Variable};
use std::rc::Rc;

#[derive(Clone)]
pub struct Access {
    base: Base,
    area: usize,
    offset: i32,
    shape: (Opcode, Type),
    style: Style,
}

#[derive(Clone)]
enum Base {
    Fixed,
    Indexed(Rc<Term>),
    /// Null unless it has been checked.
    Nullable,
    /// Always valid, but assigned from the nullable pointer on an edge where that was checked.
    Checked,
    /// A slot of a hash table that may be null, but is then empty, so that the remainder traps.
    Hashed(Rc<Term>),
    /// The moving object, through the reference that stack maps name.
    Rooted,
    /// The moving object, through its offset in memory.
    Located,
    /// Either side of the start of the guard page.
    Brink(Rc<Term>),
    /// Null if the index is out of bounds, by `select_spectre_guard`.
    Guarded(Rc<Term>),
}

/// Which of the true flags an access states, and how it spells its address.
#[derive(Clone, Copy)]
struct Style {
    region: bool,
    notrap: bool,
    can_move: bool,
    readonly: bool,
    immediate_offset: bool,
    byte_order: Option<Endianness>,
}

pub struct Pointers {
    pub nullable: [Variable; AREAS.len()],
    pub checked: [Variable; AREAS.len()],
    /// Whether the code being emitted runs only if the area's nullable pointer is not null.
    pub in_guard: [bool; AREAS.len()],
    regions: [AliasRegion; AREAS.len()],
    root: Option<(StackSlot, MemFlagsData)>,
    big_endian: bool,
    annotation: Annotation,
}

/// Which accesses state their alias region.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Annotation {
    None,
    All,
    Most,
}

impl Pointers {
    pub fn new(builder: &mut FunctionBuilder, choices: &mut Choices, memory: Value) -> Self {
        let [first, second, third, stack] = [0, 1, 2, 3].map(|user_id| {
            builder.func.dfg.alias_regions.insert(AliasRegionData {
                user_id,
                description: format!("r{user_id}").into(),
            })
        });
        let annotation = choices.pick(&[Annotation::None, Annotation::All, Annotation::Most]);
        let root = choices.one_in(4).then(|| {
            let data = StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3);
            let slot = builder.create_sized_stack_slot(data);
            let is_annotated = annotation == Annotation::All;
            let flags = MemFlagsData::trusted().with_alias_region(is_annotated.then_some(first));
            let offset = builder
                .ins()
                .load(I64, flags, memory, OBJECT_OFFSET_AT as i32);
            let object = builder.ins().iadd(memory, offset);
            let address = builder.ins().stack_addr(I64, slot, 0);
            let flags = flags.with_alias_region(
                (is_annotated || annotation == Annotation::Most && choices.one_in(2))
                    .then_some(stack),
            );
            builder.ins().store(flags, object, address, 0);
            (slot, flags)
        });
        let starts = AREAS.map(|start| builder.ins().iadd_imm_s(memory, start as i64));
        Self {
            nullable: starts.map(|start| variable(builder, start)),
            checked: starts.map(|start| variable(builder, start)),
            in_guard: [false; AREAS.len()],
            regions: [first, second, third],
            root,
            big_endian: choices.one_in(24),
            annotation,
        }
    }
}

impl Generator<'_> {
    pub(super) fn draw_access(&mut self, depth: usize) -> Access {
        let area = self.choices.weighted(&[(4, 0), (2, 1), (1, CONSTANT_AREA)]);
        let (base, area) = match self.choices.below(if depth == 0 { 12 } else { 17 }) {
            0..=4 => (Base::Fixed, area),
            5 | 6 => (Base::Nullable, area),
            7 | 8 => (Base::Checked, area),
            9..=11 if self.pointers.root.is_some() => (Base::Rooted, OBJECT_AREA),
            9 => (Base::Located, OBJECT_AREA),
            10 | 11 => (Base::Fixed, area),
            12 | 13 => (Base::Indexed(self.draw_term(0)), area),
            16 => (Base::Hashed(self.draw_term(0)), area),
            14 => (Base::Brink(self.draw_term(0)), CONSTANT_AREA),
            _ => (Base::Guarded(self.draw_term(0)), area),
        };
        self.access_at(base, area)
    }

    /// A load through the area's nullable pointer, or through its checked copy.
    pub(super) fn draw_pointer_load(&mut self, area: usize, checked: bool) -> Rc<Term> {
        let base = if checked {
            Base::Checked
        } else {
            Base::Nullable
        };
        Rc::new(Term::Load(self.access_at(base, area)))
    }

    fn access_at(&mut self, base: Base, area: usize) -> Access {
        Access {
            base,
            area,
            offset: self.choices.pick(&[0, 0, 0, 8, 8, 4]),
            shape: self.draw_shape(),
            style: self.draw_style(),
        }
    }

    fn draw_shape(&mut self) -> (Opcode, Type) {
        if !self.choices.one_in(4) {
            return (Opcode::Load, I64);
        }
        match self.choices.one_in(3) {
            true => (
                self.choices
                    .pick(&[Opcode::Uload8, Opcode::Sload8, Opcode::Sload32]),
                I64,
            ),
            false => (Opcode::Load, self.choices.pick(&[I32, I16, I8, F64, I64X2])),
        }
    }

    fn draw_style(&mut self) -> Style {
        let explicit = if self.pointers.big_endian {
            Endianness::Big
        } else {
            Endianness::Little
        };
        let odds = if self.pointers.big_endian { 2 } else { 12 };
        Style {
            region: self.states_region(),
            notrap: !self.choices.one_in(8),
            can_move: self.choices.one_in(2),
            readonly: !self.choices.one_in(4),
            immediate_offset: !self.choices.one_in(3),
            byte_order: self.choices.one_in(odds).then_some(explicit),
        }
    }

    /// The same access, or now and then a near twin that must not be taken for it.
    fn varied(&mut self, access: &Access) -> Access {
        let mut access = access.clone();
        match self.choices.below(12) {
            10 => access.shape = self.draw_shape(),
            11 => access.style = self.draw_style(),
            _ if self.pointers.big_endian => access.style.byte_order = self.draw_style().byte_order,
            _ => {}
        }
        access
    }

    pub(super) fn load(&mut self, access: &Access) -> Value {
        let access = self.varied(access);
        let (flags, address, offset) = self.address(&access, true);
        let flags = self.builder.func.dfg.mem_flags.insert_unchecked(flags);
        let (opcode, ty) = access.shape;
        let (inst, dfg) = self
            .builder
            .ins()
            .Load(opcode, ty, flags, offset.into(), address);
        let loaded = dfg.first_result(inst);
        match ty {
            F64 => self.bitcast(I64, loaded),
            I64X2 => self.builder.ins().extractlane(loaded, 1),
            _ => self.widen(loaded),
        }
    }

    pub(super) fn store(&mut self, value: Value, access: &Access) {
        let (flags, address, offset) = self.address(access, false);
        let (opcode, ty) = access.shape;
        let value = match ty {
            F64 => self.bitcast(F64, value),
            I64X2 => self.builder.ins().splat(I64X2, value),
            _ => self.narrow(ty, value),
        };
        match opcode {
            Opcode::Load => self.builder.ins().store(flags, value, address, offset),
            Opcode::Sload32 => self.builder.ins().istore32(flags, value, address, offset),
            _ => self.builder.ins().istore8(flags, value, address, offset),
        };
    }

    /// Most often where one of the pool's terms loads.
    pub(super) fn writable_access(&mut self) -> Access {
        let term = self.choices.pick(&self.pool);
        let mut access = match first_access(&term) {
            Some(loaded) if !self.choices.one_in(3) => self.varied(loaded),
            _ => self.draw_access(0),
        };
        if access.area == CONSTANT_AREA {
            (access.base, access.area) = (Base::Fixed, 1);
        }
        access
    }

    fn address(&mut self, access: &Access, is_load: bool) -> (MemFlagsData, Value, i32) {
        let (style, area) = (access.style, access.area);
        let (valid_here, valid_anywhere) = match access.base {
            Base::Nullable => (self.pointers.in_guard[area], false),
            Base::Brink(_) | Base::Guarded(_) => (false, false),
            _ => (true, true),
        };
        let region = style.region.then_some(self.pointers.regions[area]);
        let mut flags = MemFlagsData::new().with_alias_region(region);
        if valid_here && style.notrap {
            flags.set_notrap();
        } else if self.choices.one_in(8) {
            flags = flags.with_trap_code(Some(CUSTOM_FAULT));
        }
        if is_load && valid_anywhere && style.can_move {
            flags.set_can_move();
        }
        if area == CONSTANT_AREA && style.readonly {
            flags.set_readonly();
        }
        if access.offset % 8 == 0 && access.shape.1 != I64X2 && style.can_move {
            flags.set_aligned();
        }
        if let Some(order) = style.byte_order {
            flags.set_endianness(order);
        }
        let base = self.base(&access.base, area);
        if style.immediate_offset {
            return (flags, base, access.offset);
        }
        (
            flags,
            self.builder
                .ins()
                .iadd_imm_s(base, i64::from(access.offset)),
            0,
        )
    }

    fn base(&mut self, base: &Base, area: usize) -> Value {
        match base {
            Base::Fixed => self.in_memory(AREAS[area]),
            Base::Nullable => self.builder.use_var(self.pointers.nullable[area]),
            Base::Checked => self.builder.use_var(self.pointers.checked[area]),
            Base::Indexed(index) => self.indexed(AREAS[area], index, 3).1,
            Base::Brink(index) => self.indexed(MEMORY_SIZE - 104, index, 15).1,
            Base::Guarded(index) => {
                let (index, address) = self.indexed(AREAS[area], index, 7);
                let mut outside =
                    self.builder
                        .ins()
                        .icmp_imm_s(IntCC::UnsignedGreaterThan, index, 6);
                if self.choices.one_in(3) {
                    outside = self.builder.ins().uextend(I32, outside);
                }
                let null = self.constant(0);
                self.builder
                    .ins()
                    .select_spectre_guard(outside, null, address)
            }
            Base::Hashed(hash) => {
                let (hash, table) = (self.emit(hash), self.base(&Base::Nullable, area));
                let (full, empty) = (self.constant(3), self.constant(0));
                let slots = self.builder.ins().select(table, full, empty);
                let index = self.builder.ins().urem(hash, slots);
                let scaled = self.builder.ins().ishl_imm_s(index, 3);
                self.builder.ins().iadd(table, scaled)
            }
            Base::Rooted => {
                let (slot, flags) = self.pointers.root.expect("drawn only with a root");
                let address = self.builder.ins().stack_addr(I64, slot, 0);
                self.builder.ins().load(I64, flags, address, 0)
            }
            Base::Located => {
                let region = self.region(0);
                let flags = MemFlagsData::trusted()
                    .with_can_move()
                    .with_alias_region(region);
                let at = OBJECT_OFFSET_AT as i32;
                let offset = self.builder.ins().load(I64, flags, self.memory, at);
                self.builder.ins().iadd(self.memory, offset)
            }
        }
    }

    pub(super) fn region(&self, area: usize) -> Option<AliasRegion> {
        (self.pointers.annotation != Annotation::None).then_some(self.pointers.regions[area])
    }

    pub(super) fn states_region(&mut self) -> bool {
        match self.pointers.annotation {
            Annotation::None => false,
            Annotation::All => true,
            Annotation::Most => !self.choices.one_in(6),
        }
    }

    pub(super) fn in_first_area(&mut self, flags: MemFlagsData) -> MemFlagsData {
        flags.with_alias_region(self.region(0).filter(|_| self.states_region()))
    }

    /// One pointer may reach either a slot or the first area, so they share a region.
    pub(super) fn in_frame(&self, flags: MemFlagsData) -> MemFlagsData {
        flags.with_alias_region(self.region(0))
    }

    pub(super) fn in_memory(&mut self, offset: usize) -> Value {
        match offset {
            0 => self.memory,
            _ => self.builder.ins().iadd_imm_s(self.memory, offset as i64),
        }
    }

    /// The masked index, and the address of that word after `start`.
    fn indexed(&mut self, start: usize, index: &Term, mask: i64) -> (Value, Value) {
        let index = self.emit(index);
        let index = self.builder.ins().band_imm_s(index, mask);
        let scaled = self.builder.ins().ishl_imm_s(index, 3);
        let start = self.in_memory(start);
        (index, self.builder.ins().iadd(start, scaled))
    }

    /// Points the nullable pointer into its area, or for a quarter of all inputs at nothing.
    pub(super) fn reset_nullable(&mut self, area: usize) {
        if self.pointers.in_guard[area] {
            return;
        }
        let operand = self.operands[self.choices.below(OPERANDS - 1)];
        let operand = self.builder.use_var(operand);
        let present = self.builder.ins().band_imm_s(operand, 3 << area);
        let offset = AREAS[area] + 8 * self.choices.below(2);
        let (address, null) = (self.in_memory(offset), self.constant(0));
        let pointer = self.builder.ins().select(present, address, null);
        self.builder.def_var(self.pointers.nullable[area], pointer);
    }

    pub(super) fn add_stack_map(&mut self, call: Inst) {
        if let Some((slot, _)) = self.pointers.root {
            let entry = UserStackMapEntry {
                ty: I64,
                slot,
                offset: 0,
            };
            self.builder
                .func
                .dfg
                .append_user_stack_map_entry(call, entry);
        }
    }
}

fn first_access(term: &Term) -> Option<&Access> {
    match term {
        Term::Load(access) => Some(access),
        Term::Operation(_, left, right) => first_access(left).or_else(|| first_access(right)),
        _ => None,
    }
}
