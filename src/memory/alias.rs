//! Whether a store or a call may change what a load reads: by regions, slots and addresses.

use super::{Exposure, Location, Reads, Slots, Substitution};
use crate::Technique;
use crate::opcodes::Kind;
use crate::rules::Rules;
use cranelift_codegen::ir::{Function, Inst, StackSlot};
use rustc_hash::FxHashMap;

/// A slot that has not escaped yet, where an access reaches it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PrivateSlot {
    pub(crate) slot: StackSlot,
    pub(crate) never_escapes: bool,
}

/// The accesses to private slots.
#[derive(Default)]
pub(crate) struct Privacy(FxHashMap<Inst, PrivateSlot>);

impl Privacy {
    pub(crate) fn of(slots: &Slots) -> Self {
        let private = slots.accesses.iter().filter(|access| access.is_private);
        let entries = private.map(|access| {
            let never_escapes = slots.exposures[access.slot] == Exposure::Private;
            let slot = access.slot;
            (
                access.inst,
                PrivateSlot {
                    slot,
                    never_escapes,
                },
            )
        });
        Self(entries.collect())
    }

    #[inline]
    pub(crate) fn get(&self, access: Inst) -> Option<PrivateSlot> {
        self.0.get(&access).copied()
    }

    /// Notes that `copy` reads what the private load `original` does, and no later.
    pub(crate) fn inherit(&mut self, copy: Inst, original: Inst) {
        self.0.extend(self.get(original).map(|slot| (copy, slot)));
    }
}

/// The memory that one load reads.
#[derive(Clone)]
pub(crate) struct Footprint {
    reads: Reads,
    location: Option<Location>,
    private: Option<PrivateSlot>,
}

impl Footprint {
    pub(crate) fn of(
        func: &Function,
        rules: &Rules,
        load: Inst,
        substitution: Substitution,
        private: Option<PrivateSlot>,
    ) -> Self {
        let reads = Reads::of(&func.dfg, &func.dfg.insts[load]);
        let is_located = reads != Reads::Nothing && rules.allows(Technique::AddressAnalysis);
        Self {
            reads,
            location: is_located.then(|| Location::of(&func.dfg, load, substitution)),
            private,
        }
    }

    /// The same, but for all that is known of its address.
    pub(crate) fn unlocated(self) -> Self {
        Self {
            location: None,
            ..self
        }
    }

    /// Whether `inst` may write it on the way to the load. No value that the load's address is
    /// computed from may be defined anew between the two.
    pub(crate) fn is_clobbered_by(
        &self,
        func: &Function,
        rules: &Rules,
        privacy: &Privacy,
        inst: Inst,
    ) -> bool {
        if !self.reads.is_clobbered_by(rules, &func.dfg, inst) {
            return false;
        }
        let written = privacy.get(inst);
        let may_be_same_object = match (self.private, written) {
            (Some(_), _) => self.private == written,
            (None, Some(written)) => !written.never_escapes,
            (None, None) => true,
        };
        let may_overlap = |read: &Location| {
            Location::of(&func.dfg, inst, Substitution::default()).may_overlap(read, func)
        };
        may_be_same_object
            && (rules.kind(&func.dfg, inst) != Kind::Store
                || self.location.as_ref().is_none_or(may_overlap))
    }
}
