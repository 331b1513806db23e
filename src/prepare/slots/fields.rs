//! Divides slots into fields, so that each access covers whole ones.

use super::{Fate, Fates};
use crate::clif::definition;
use crate::memory::{SlotAccess, access_flags, extension, integer_of_size};
use crate::rules::Rules;
use cranelift_codegen::entity::{EntityRef, SecondaryMap, entity_impl};
use cranelift_codegen::ir::types::{F32, F64};
use cranelift_codegen::ir::{Endianness, Function, Inst, Opcode, StackSlot, Type};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// Along how many copies from slot to slot a division into fields is passed on.
const MOST_COPIES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Field(u32);
entity_impl!(Field);

/// A field reaches from its cut to the next.
type Cut = (StackSlot, u32);

pub(super) struct Fields {
    /// By field, and so sorted.
    cuts: Vec<Cut>,
    /// By slot: its cuts.
    ranges: SecondaryMap<StackSlot, (u32, u32)>,
    /// By field. A gap has none.
    types: Vec<Type>,
}

/// The type of the bytes in memory.
fn stored_type(func: &Function, access: &SlotAccess) -> Type {
    match func.dfg.insts[access.inst].opcode() {
        Opcode::Load => func.dfg.value_type(func.dfg.first_result(access.inst)),
        Opcode::Store => func.dfg.value_type(func.dfg.inst_args(access.inst)[0]),
        _ => integer_of_size(access.size),
    }
}

/// Whether every backend can take the type apart into integers.
fn is_divisible(ty: Type) -> bool {
    ty.is_int() || ty == F32 || ty == F64 || ty.is_vector() && ty.bytes() == 16
}

/// Whether every backend that can load the type can also make a constant of it.
fn has_zero(ty: Type) -> bool {
    !ty.is_vector() || matches!(ty.bytes(), 8 | 16)
}

impl Fields {
    /// Slots that cannot be divided get the fate of staying.
    pub(super) fn divide(
        func: &Function,
        rules: &Rules,
        accesses: &[SlotAccess],
        fates: &mut Fates,
    ) -> Self {
        let mut fields = Self {
            cuts: Vec::new(),
            ranges: SecondaryMap::new(),
            types: Vec::new(),
        };
        let is_mixed = fields.cut_at_ends(func, rules, accesses, fates);
        let divided = || accesses.iter().filter(|access| has_fields(access, fates));
        fields.cuts.retain(|&(slot, _)| fates[slot] != Fate::Stays);
        fields.index();
        if is_mixed {
            fields.follow_copies(func, rules, divided());
            fields.cut_to_powers_of_two();
        }
        fields.types = vec![Type::default(); fields.cuts.len()];
        // A load has the last word, since the type is there to serve its users.
        let stores = divided().filter(|access| is_mixed && access.is_store);
        for access in stores.chain(divided().filter(|access| !is_mixed || !access.is_store)) {
            let covered = fields.covered(access);
            let is_whole = covered.len() == 1;
            for field in covered {
                if is_whole {
                    fields.types[field.index()] = stored_type(func, access);
                } else if fields.types[field.index()].is_invalid() {
                    fields.types[field.index()] = integer_of_size(fields.size(field));
                }
            }
        }
        fields
    }

    /// Returns whether any slot is accessed in more than one way.
    fn cut_at_ends(
        &mut self,
        func: &Function,
        rules: &Rules,
        accesses: &[SlotAccess],
        fates: &mut Fates,
    ) -> bool {
        let native = rules.target.endianness;
        let mut latest = SecondaryMap::<StackSlot, Option<(u32, Type)>>::new();
        let mut mixed = SecondaryMap::<StackSlot, bool>::new();
        for access in accesses {
            let Some(offset) = access.offset.filter(|_| has_fields(access, fates)) else {
                continue;
            };
            let (data, ty) = (&func.dfg.insts[access.inst], stored_type(func, access));
            let is_scalar_or_whole = access.is_store
                || data.opcode() == Opcode::Load
                || extension(data.opcode()).is_some();
            let is_native = access_flags(&func.dfg, data).endianness(native) == native;
            if !(is_scalar_or_whole && is_native && has_zero(ty)) {
                fates[access.slot] = Fate::Stays;
            }
            let previous = latest[access.slot].replace((offset, ty));
            if previous != Some((offset, ty)) {
                self.cuts.push((access.slot, offset));
                self.cuts.push((access.slot, offset + access.size));
                if previous.is_some() {
                    mixed[access.slot] = true;
                }
            }
        }
        if !mixed.is_empty() {
            self.index();
            self.settle_conversions(func, native, accesses, fates);
        }
        !mixed.is_empty()
    }

    /// Gives up the slots in which an access would need a conversion that cannot be made.
    fn settle_conversions(
        &mut self,
        func: &Function,
        native: Endianness,
        accesses: &[SlotAccess],
        fates: &mut Fates,
    ) {
        let mut first_types = vec![None; self.cuts.len()];
        let mut halves = Vec::new();
        for access in accesses {
            if !has_fields(access, fates) {
                continue;
            }
            let (ty, covered) = (stored_type(func, access), self.covered(access));
            let is_whole = covered.len() == 1;
            for field in covered {
                let first: Type = *first_types[field.index()].get_or_insert(ty);
                let converts = !is_whole || first != ty;
                let is_scalar_cast = is_whole && ty.bytes() <= 8;
                let is_possible = is_divisible(ty)
                    && is_divisible(first)
                    && (native == Endianness::Little || is_scalar_cast);
                if converts && !is_possible {
                    fates[access.slot] = Fate::Stays;
                } else if is_whole && ty.bytes() == 16 && first.is_vector() != ty.is_vector() {
                    halves.push((access.slot, self.start(field) + 8));
                }
            }
        }
        self.cuts.append(&mut halves);
    }

    fn index(&mut self) {
        self.cuts.sort_unstable();
        self.cuts.dedup();
        self.ranges.clear();
        let mut start = 0;
        for cuts in self.cuts.chunk_by(|a, b| a.0 == b.0) {
            self.ranges[cuts[0].0] = (start, start + cuts.len() as u32);
            start += cuts.len() as u32;
        }
    }

    /// Cuts both ends of each copy alike, so that it moves fields and need not join them.
    fn follow_copies<'a>(
        &mut self,
        func: &Function,
        rules: &Rules,
        accesses: impl Iterator<Item = &'a SlotAccess> + Clone,
    ) {
        let loads = accesses.clone().filter(|access| !access.is_store);
        let loads: FxHashMap<Inst, &SlotAccess> = loads.map(|load| (load.inst, load)).collect();
        let source = |store: &'a SlotAccess| {
            let stored = definition(&func.dfg, func.dfg.inst_args(store.inst)[0])?;
            let load = *loads.get(&stored).filter(|load| load.size == store.size)?;
            Some([load, store])
        };
        let stores = accesses.clone().filter(|access| access.is_store);
        let copies: Vec<_> = stores.filter_map(source).collect();
        let is_little = rules.target.endianness == Endianness::Little;
        if !is_little
            || !accesses
                .clone()
                .all(|access| is_divisible(stored_type(func, access)))
        {
            return;
        }
        for _ in 0..MOST_COPIES {
            let mut added = Vec::new();
            for [from, to] in copies.iter().flat_map(|&[a, b]| [[a, b], [b, a]]) {
                let inner = self.covered(from).skip(1);
                let shift = |field| self.start(field) - start_of(from) + start_of(to);
                added.extend(inner.map(|field| (to.slot, shift(field))));
            }
            let known = self.cuts.len();
            self.cuts.append(&mut added);
            self.index();
            if self.cuts.len() == known {
                break;
            }
        }
    }

    /// No access is longer than 16 bytes, so a longer field is a gap.
    fn cut_to_powers_of_two(&mut self) {
        let mut added = Vec::new();
        for pair in self.cuts.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
            let ((slot, mut start), (_, end)) = (pair[0], pair[1]);
            while end - start < 16 && !(end - start).is_power_of_two() {
                start += 1 << (end - start).ilog2();
                added.push((slot, start));
            }
        }
        self.cuts.append(&mut added);
        self.index();
    }

    pub(super) fn len(&self) -> usize {
        self.cuts.len()
    }

    pub(super) fn ty(&self, field: Field) -> Type {
        self.types[field.index()]
    }

    pub(super) fn start(&self, field: Field) -> u32 {
        self.cuts[field.index()].1
    }

    fn size(&self, field: Field) -> u32 {
        self.cuts[field.index() + 1].1 - self.start(field)
    }

    /// The fields that `access` covers, lowest first. A slot that nothing reads has none.
    pub(super) fn covered(
        &self,
        access: &SlotAccess,
    ) -> impl ExactSizeIterator<Item = Field> + Clone + use<> {
        let (first, end) = self.ranges[access.slot];
        let cuts = &self.cuts[first as usize..end as usize];
        let position = |offset| first + cuts.partition_point(|cut| cut.1 < offset) as u32;
        let start = start_of(access);
        let range: Range<u32> = position(start)..position(start + access.size);
        range.map(Field)
    }
}

fn start_of(access: &SlotAccess) -> u32 {
    access.offset.unwrap_or(0)
}

fn has_fields(access: &SlotAccess, fates: &Fates) -> bool {
    access.is_private && matches!(fates[access.slot], Fate::Promoted | Fate::Forwarded)
}
