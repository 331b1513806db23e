//! What ends the reuse of a value, and what stops an insertion. They are different sets: a store
//! keeps a division from rising past it, but the quotient survives the store.

use crate::opcodes::Kind;
use crate::rules::Rules;
use crate::sharing::Unshared;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{
    AliasRegion, DataFlowGraph, Function, Inst, InstructionData, MemFlags, MemFlagsData,
};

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

/// Whether nothing says that the memory that `load` reads is left alone by others.
pub(crate) fn is_plain(dfg: &DataFlowGraph, unshared: &Unshared, load: Inst) -> bool {
    let flags = access_flags(dfg, &dfg.insts[load]);
    !flags.readonly() && !flags.can_move() && !unshared.covers(dfg, flags)
}

/// Whether a store has an alias region while some access to changing memory has none. Cranelift
/// takes it that two such never meet. Where they do, it is right only by luck.
pub(crate) fn mixes_regions(func: &Function) -> bool {
    let (dfg, mut has_region, mut lacks_region) = (&func.dfg, false, false);
    let is_bare = |flags: MemFlagsData| flags.alias_region().is_none() && !flags.readonly();
    let may_mix =
        dfg.alias_regions.len() > 0 && interned(func).any(|flags| is_bare(dfg.mem_flags[flags]));
    let count = dfg.num_insts() * usize::from(may_mix);
    (0..count).map(Inst::new).any(|inst| {
        let data = &dfg.insts[inst];
        if let InstructionData::Load { flags, .. } | InstructionData::Store { flags, .. } = *data {
            let flags = dfg.mem_flags[flags];
            has_region |= flags.alias_region().is_some() && data.opcode().can_store();
            lacks_region |= is_bare(flags);
        }
        has_region && lacks_region
    })
}

impl Hazard {
    #[inline]
    pub(crate) fn of(rules: &Rules, dfg: &DataFlowGraph, inst: Inst) -> Self {
        match rules.kind(dfg, inst) {
            Kind::Pure | Kind::Constant | Kind::PureCall => Self::None,
            Kind::Load => match access_flags(dfg, &dfg.insts[inst]) {
                flags if !flags.notrap() => Self::Traps,
                flags if flags.can_move() => Self::OtherAddress,
                _ => Self::Guarded,
            },
            _ => Self::Traps,
        }
    }

    /// Whether an expression with this hazard may not be inserted in front of `inst` on the
    /// grounds that it runs after it anyway.
    pub(crate) fn is_stopped_by(self, rules: &Rules, dfg: &DataFlowGraph, inst: Inst) -> bool {
        let data = &dfg.insts[inst];
        self != Self::None
            && match rules.kind(dfg, inst) {
                Kind::PureCall => false,
                Kind::Call | Kind::ReadingCall | Kind::Effect | Kind::Division | Kind::Trapping => {
                    true
                }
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

    /// Whether `inst` may change this memory, going by alias regions alone.
    pub(crate) fn is_clobbered_by(self, rules: &Rules, dfg: &DataFlowGraph, inst: Inst) -> bool {
        let data = &dfg.insts[inst];
        match (self, rules.kind(dfg, inst)) {
            (Self::Nothing, _) => false,
            (_, Kind::Call) | (Self::Anything, Kind::Store) => true,
            (Self::Region(read), Kind::Store) => access_flags(dfg, data)
                .alias_region()
                .is_none_or(|written| written == read),
            _ => false,
        }
    }
}

/// Every set of flags that the function has named.
pub(super) fn interned(func: &Function) -> impl Iterator<Item = MemFlags> {
    let handles = (0..).map_while(MemFlags::with_number);
    handles.take_while(|&handle| func.dfg.mem_flags.is_valid(handle))
}

/// What a block may do, so that most blocks are passed without a look at their instructions.
/// It errs towards "may".
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summary {
    /// One bit for each written region, modulo the word size.
    writes: u64,
    has_effect: bool,
    pub(crate) has_call: bool,
    /// Whether it may write memory without a region, which Cranelift takes for a fence.
    has_fence: bool,
}

impl Summary {
    #[inline]
    pub(crate) fn add(&mut self, dfg: &DataFlowGraph, data: &InstructionData, kind: Kind) {
        match kind {
            Kind::Constant | Kind::Pure | Kind::SpectreGuard | Kind::Fixed | Kind::Branch => return,
            Kind::Load | Kind::Trapping | Kind::Effect | Kind::Division => {}
            Kind::ReadingCall | Kind::PureCall => self.has_call = true,
            Kind::Store => {
                let region = access_flags(dfg, data).alias_region();
                self.writes |= region.map_or(u64::MAX, region_bit);
                self.has_fence |= region.is_none();
            }
            Kind::Call => {
                self.writes = u64::MAX;
                (self.has_call, self.has_fence) = (true, true);
            }
        }
        self.has_effect = true;
    }

    pub(crate) fn include(&mut self, other: Self) {
        self.writes |= other.writes;
        self.has_effect |= other.has_effect;
        self.has_call |= other.has_call;
        self.has_fence |= other.has_fence;
    }

    pub(crate) fn has_fence(self) -> bool {
        self.has_fence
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
