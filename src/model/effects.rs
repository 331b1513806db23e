//! What ends the reuse of a value, and what stops an insertion. They are different sets: a store
//! keeps a division from rising past it, but the quotient survives the store.

use crate::opcodes::Kind;
use cranelift_codegen::ir::{AliasRegion, DataFlowGraph, Inst, InstructionData, MemFlagsData};

/// What can go wrong if an expression runs where it did not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hazard {
    /// Nothing.
    None,
    /// A `can_move` load: nothing, but only for the addresses that it was given.
    OtherAddress,
    /// A `notrap` load: an earlier check may be what makes it safe.
    Guarded,
    /// It may trap, and which trap fires first is observable, with the memory at that moment.
    Traps,
}

/// The memory on which an expression's value depends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reads {
    Nothing,
    Region(AliasRegion),
    Anything,
}

/// The flags of a load or store.
pub(crate) fn access_flags(dfg: &DataFlowGraph, data: &InstructionData) -> MemFlagsData {
    data.memflags_data(dfg).unwrap_or_else(MemFlagsData::new)
}

impl Hazard {
    pub(crate) fn of(dfg: &DataFlowGraph, data: &InstructionData) -> Self {
        match Kind::of(dfg, data) {
            Kind::Pure | Kind::Constant => Self::None,
            Kind::Load => match access_flags(dfg, data) {
                flags if !flags.notrap() => Self::Traps,
                flags if flags.can_move() => Self::OtherAddress,
                _ => Self::Guarded,
            },
            _ => Self::Traps,
        }
    }

    /// Whether an expression with this hazard may not be inserted in front of `inst` on the
    /// grounds that it runs after it anyway.
    pub(crate) fn is_stopped_by(self, dfg: &DataFlowGraph, inst: Inst) -> bool {
        let data = &dfg.insts[inst];
        self != Self::None
            && match Kind::of(dfg, data) {
                Kind::Call | Kind::Effect | Kind::Division | Kind::Trapping => true,
                Kind::Load => !access_flags(dfg, data).notrap(),
                Kind::Store => self == Self::Traps || !access_flags(dfg, data).notrap(),
                Kind::Constant | Kind::Pure | Kind::SpectreGuard | Kind::Fixed | Kind::Branch => {
                    false
                }
            }
    }
}

impl Reads {
    pub(crate) fn of(dfg: &DataFlowGraph, data: &InstructionData) -> Self {
        if Kind::of(dfg, data) != Kind::Load {
            return Self::Nothing;
        }
        let flags = access_flags(dfg, data);
        // `readonly` alone is not enough: a reference carried over a safepoint would be unrooted.
        if flags.readonly() && flags.notrap() && flags.can_move() {
            return Self::Nothing;
        }
        flags.alias_region().map_or(Self::Anything, Self::Region)
    }

    /// Whether `inst` may change this memory.
    pub(crate) fn is_clobbered_by(self, dfg: &DataFlowGraph, inst: Inst) -> bool {
        let data = &dfg.insts[inst];
        match (self, Kind::of(dfg, data)) {
            (Self::Nothing, _) => false,
            (_, Kind::Call) | (Self::Anything, Kind::Store) => true,
            (Self::Region(read), Kind::Store) => access_flags(dfg, data)
                .alias_region()
                .is_none_or(|written| written == read),
            _ => false,
        }
    }
}

/// What a block may do, so that most blocks are passed without a look at their instructions.
/// It errs towards "may".
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summary {
    /// One bit for each written region, modulo the word size.
    writes: u64,
    has_effect: bool,
    pub(crate) has_call: bool,
    pub(crate) divisions: u32,
}

impl Summary {
    #[inline]
    pub(crate) fn add(&mut self, dfg: &DataFlowGraph, data: &InstructionData, kind: Kind) {
        match kind {
            Kind::Constant | Kind::Pure | Kind::SpectreGuard | Kind::Fixed | Kind::Branch => return,
            Kind::Load | Kind::Trapping | Kind::Effect => {}
            Kind::Division => self.divisions += 1,
            Kind::Store => {
                let region = access_flags(dfg, data).alias_region();
                self.writes |= region.map_or(u64::MAX, region_bit);
            }
            Kind::Call => {
                self.writes = u64::MAX;
                self.has_call = true;
            }
        }
        self.has_effect = true;
    }

    pub(crate) fn include(&mut self, other: Self) {
        self.writes |= other.writes;
        self.has_effect |= other.has_effect;
        self.has_call |= other.has_call;
    }

    pub(crate) fn may_clobber(self, reads: Reads) -> bool {
        match reads {
            Reads::Nothing => false,
            Reads::Region(region) => self.writes & region_bit(region) != 0,
            Reads::Anything => self.writes != 0,
        }
    }

    pub(crate) fn may_stop(self, hazard: Hazard) -> bool {
        self.has_effect && hazard != Hazard::None
    }
}

fn region_bit(region: AliasRegion) -> u64 {
    1 << (region.as_u32() % u64::BITS)
}
