//! Finds instructions that look alike. A fingerprint is only a filter: whoever relies on two
//! instructions being equal compares them, so a stale or colliding one costs a chance, no more.

use crate::version::stack_address;
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::{Inst, InstructionData, Opcode, Value};

/// How far `insert` looks for a twin, so that one crowded bucket cannot slow the scan.
const MOST_PROBES: usize = 8;

/// A hash of an expression, down to the values that are not pure. Sums and products are computed,
/// with a constant as itself, so that `a[i + 1 - 1]` hashes as `a[i]` does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fingerprint(u32);

impl Fingerprint {
    #[inline]
    pub(crate) fn opaque(value: Value) -> Self {
        Self(1).mix(value.as_u32().into())
    }

    /// Of `data` on operands with these fingerprints. That of an access is that of its first byte,
    /// and a store's value is left out.
    #[inline(always)]
    pub(crate) fn of(data: &InstructionData, operands: impl IntoIterator<Item = Self>) -> Self {
        use InstructionData as Data;
        let mut operands = operands.into_iter();
        let mut next = || operands.next().unwrap_or_default().0;
        match (*data, data.opcode()) {
            (Data::UnaryImm { imm, .. }, _) => Self(imm.bits() as u32),
            (Data::Load { offset, .. } | Data::Store { offset, .. }, _) => {
                Self(2).mix(next().wrapping_add_signed(offset.into()).into())
            }
            (_, Opcode::Iadd) => Self(next().wrapping_add(next())),
            (_, Opcode::Isub) => Self(next().wrapping_sub(next())),
            (_, Opcode::Imul) => Self(next().wrapping_mul(next())),
            (_, Opcode::Ishl) => match (next(), next()) {
                (value, count @ ..16) => Self(value << count),
                (value, count) => Self(value).mix(count.into()),
            },
            _ if let Some((slot, offset)) = stack_address(data) => Self(
                Self(3)
                    .mix(slot.as_u32().into())
                    .0
                    .wrapping_add_signed(offset.into()),
            ),
            _ => operands.fold(Self::operation(data), |hash, operand| {
                hash.mix(operand.0.into())
            }),
        }
    }

    pub(super) fn offset(self, by: Option<i32>) -> Self {
        Self(self.0.wrapping_add_signed(by.unwrap_or(0)))
    }

    /// Of two sums that differ by a constant, that constant without its sign.
    pub(super) fn distance_from(self, other: Self) -> u32 {
        self.0.wrapping_sub(other.0).cast_signed().unsigned_abs()
    }

    #[inline]
    fn operation(data: &InstructionData) -> Self {
        use InstructionData as Data;
        let immediate = match *data {
            Data::Call { func_ref, .. } => func_ref.as_u32().into(),
            Data::UnaryIeee32 { imm, .. } => imm.bits().into(),
            Data::UnaryIeee64 { imm, .. } => imm.bits(),
            Data::IntCompare { cond, .. } => cond as u64,
            Data::FloatCompare { cond, .. } => cond as u64,
            Data::BinaryImm8 { imm, .. } | Data::TernaryImm8 { imm, .. } => imm.into(),
            Data::UnaryConst {
                constant_handle, ..
            } => constant_handle.as_u32().into(),
            Data::UnaryGlobalValue { global_value, .. } => global_value.as_u32().into(),
            _ => 0,
        };
        Self(data.opcode() as u32).mix(immediate)
    }

    #[inline]
    fn mix(self, bits: u64) -> Self {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = (u64::from(self.0) << 24)
            .wrapping_add(bits)
            .wrapping_mul(ODD);
        // An odd number keeps a product from losing bits.
        Self((mixed >> 32) as u32 | 1)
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
        (fingerprint.mix(0).0 >> 1) as usize & (self.buckets.len() - 1)
    }

    fn bucket_entries(&self, fingerprint: Fingerprint) -> impl Iterator<Item = &Entry> {
        let entry = |id: PackedOption<EntryId>| id.expand().map(|id| &self.entries[id]);
        let first = entry(self.buckets[self.bucket(fingerprint)]);
        std::iter::successors(first, move |previous| entry(previous.next))
    }
}
