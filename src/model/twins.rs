//! Finds instructions that look alike. A fingerprint is only a filter: whoever relies on two
//! instructions being equal compares them, so a stale or colliding one costs a chance, no more.

use crate::version::stack_address;
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::{Inst, InstructionData, Opcode, Value};

/// How far `insert` looks for a twin, so that one crowded bucket cannot slow the scan.
const MOST_PROBES: usize = 8;

/// A hash of an expression's structure, down to the values that are not pure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fingerprint(u32);

impl Fingerprint {
    #[inline]
    pub(crate) fn opaque(value: Value) -> Self {
        Self(value.as_u32())
    }

    /// Of an operation without its operands and types. A store has that of the load that would read it back.
    #[inline]
    pub(crate) fn operation(data: &InstructionData) -> Self {
        use InstructionData as Data;
        let immediate = match *data {
            Data::UnaryImm { imm, .. } => imm.bits() as u64,
            Data::UnaryIeee32 { imm, .. } => imm.bits().into(),
            Data::UnaryIeee64 { imm, .. } => imm.bits(),
            Data::Load { offset, .. } | Data::Store { offset, .. } => i64::from(offset) as u64,
            Data::IntCompare { cond, .. } => cond as u64,
            Data::FloatCompare { cond, .. } => cond as u64,
            Data::BinaryImm8 { imm, .. } | Data::TernaryImm8 { imm, .. } => imm.into(),
            Data::UnaryConst {
                constant_handle, ..
            } => constant_handle.as_u32().into(),
            Data::UnaryGlobalValue { global_value, .. } => global_value.as_u32().into(),
            _ => stack_address(data).map_or(0, |(slot, offset)| {
                u64::from(slot.as_u32()) << 32 ^ i64::from(offset) as u64
            }),
        };
        let opcode = match data.opcode() {
            Opcode::Store => Opcode::Load,
            opcode => opcode,
        };
        Self(opcode as u32).mix(immediate)
    }

    #[inline]
    pub(crate) fn with(self, operand: Self) -> Self {
        self.mix(operand.0.into())
    }

    #[inline]
    fn mix(self, bits: u64) -> Self {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = (u64::from(self.0) << 24)
            .wrapping_add(bits)
            .wrapping_mul(ODD);
        Self((mixed >> 32) as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct EntryId(u32);
entity_impl!(EntryId);

struct Entry {
    fingerprint: Fingerprint,
    inst: Inst,
    next: PackedOption<EntryId>,
}

/// Instructions by fingerprint. Nothing is ever taken out.
#[derive(Default)]
pub(crate) struct Twins {
    buckets: Vec<PackedOption<EntryId>>,
    entries: PrimaryMap<EntryId, Entry>,
}

impl Twins {
    pub(crate) fn reset(&mut self, expected: usize) {
        self.entries.clear();
        self.buckets.clear();
        self.buckets
            .resize(expected.next_power_of_two(), None.into());
    }

    /// Adds `inst`, and tells whether it has a twin.
    #[inline]
    pub(crate) fn insert(&mut self, fingerprint: Fingerprint, inst: Inst) -> bool {
        let has_twin = (self.bucket_entries(fingerprint).take(MOST_PROBES))
            .any(|entry| entry.fingerprint == fingerprint && entry.inst != inst);
        let bucket = self.bucket(fingerprint);
        let entry = Entry {
            fingerprint,
            inst,
            next: self.buckets[bucket],
        };
        self.buckets[bucket] = self.entries.push(entry).into();
        has_twin
    }

    /// The instructions that were added under `fingerprint`, latest first.
    pub(crate) fn get(&self, fingerprint: Fingerprint) -> impl Iterator<Item = Inst> {
        self.bucket_entries(fingerprint)
            .filter(move |entry| entry.fingerprint == fingerprint)
            .map(|entry| entry.inst)
    }

    fn bucket(&self, fingerprint: Fingerprint) -> usize {
        fingerprint.0 as usize & (self.buckets.len() - 1)
    }

    fn bucket_entries(&self, fingerprint: Fingerprint) -> impl Iterator<Item = &Entry> {
        let entry = |id: PackedOption<EntryId>| id.expand().map(|id| &self.entries[id]);
        let first = entry(self.buckets[self.bucket(fingerprint)]);
        std::iter::successors(first, move |previous| entry(previous.next))
    }
}
