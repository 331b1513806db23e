//! Revokes the `can_move` flags that Cranelift's optimiser makes untrue, by merging, forwarding or
//! pruning a part of the address. Stock Cranelift moves no load after that, and so does not notice.
//!
//! A parameter that Cranelift finds constant from the start only renames a variable, and
//! `cranelift-frontend` makes such parameters freely. It counts only in a block with one
//! predecessor, where a front end must have put it on purpose.

use super::access_flags;
use super::can_move::{self, revoke};
use crate::clif::targets;
use crate::opcodes::Kind;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::Context;
use cranelift_codegen::entity::{EntityRef, EntitySet};
use cranelift_codegen::ir::{AliasRegion, Block, Function, Inst, InstructionData, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};
use std::cell::LazyCell;

/// An address that takes more values than this to compute is not followed, and loses the flag.
const MOST_VALUES: usize = 64;
const MOST_REGIONS: usize = 8;

/// The parts of an address that Cranelift's optimiser could replace by a value that is known
/// earlier: block parameters, results of instructions that cannot move, and loads that can move
/// but whose value a store could supply.
type Anchors = SmallVec<[Value; 2]>;

/// The words that some accesses touch, as far as Cranelift tells them apart without the address.
#[derive(Default)]
struct Words(FxHashMap<i32, SmallVec<[Option<AliasRegion>; 2]>>);

impl Words {
    fn stored_in(func: &Function) -> Self {
        let mut this = Self::default();
        for inst in (0..func.dfg.num_insts()).map(Inst::new) {
            if let InstructionData::Store { .. } = func.dfg.insts[inst] {
                this.insert(func, inst);
            }
        }
        this
    }

    fn insert(&mut self, func: &Function, access: Inst) {
        let (offset, region) = Self::word(func, access);
        let regions = self.0.entry(offset).or_default();
        if !regions.contains(&region) {
            // With so many, the word counts as being in all.
            if regions.len() == MOST_REGIONS {
                *regions = smallvec![None];
            }
            regions.push(region);
        }
    }

    fn may_contain(&self, func: &Function, access: Inst) -> bool {
        let (offset, region) = Self::word(func, access);
        let mut regions = self.0.get(&offset).into_iter().flatten();
        regions.any(|&other| other == region || other.is_none() || region.is_none())
    }

    fn word(func: &Function, access: Inst) -> (i32, Option<AliasRegion>) {
        let data = &func.dfg.insts[access];
        let region = access_flags(&func.dfg, data).alias_region();
        (data.load_store_offset().unwrap_or(0), region)
    }
}

/// The anchors of the address of `load`, unless that is too long to follow.
fn anchors(func: &Function, load: Inst, may_be_stored: impl Fn(Inst) -> bool) -> Option<Anchors> {
    let dfg = &func.dfg;
    let mut values: SmallVec<[Value; 8]> = smallvec![dfg.resolve_aliases(dfg.inst_args(load)[0])];
    let (mut anchors, mut next) = (Anchors::new(), 0);
    while let Some(&value) = values.get(next) {
        next += 1;
        let inst = match dfg.value_def(value) {
            ValueDef::Result(inst, _) => inst,
            ValueDef::Param(block, _) if Some(block) == func.layout.entry_block() => continue,
            ValueDef::Param(..) | ValueDef::Union(..) => {
                anchors.push(value);
                continue;
            }
        };
        let data = &dfg.insts[inst];
        match Kind::of(dfg, data) {
            Kind::Call => continue,
            Kind::Constant | Kind::Pure | Kind::SpectreGuard | Kind::Fixed => {}
            Kind::Load
                if access_flags(dfg, data).notrap() && access_flags(dfg, data).can_move() =>
            {
                let is_written = !access_flags(dfg, data).readonly() && may_be_stored(inst);
                anchors.extend(is_written.then_some(value));
            }
            _ => {
                anchors.push(value);
                continue;
            }
        }
        for operand in dfg.inst_args(inst).iter().map(|&v| dfg.resolve_aliases(v)) {
            if !values.contains(&operand) {
                values.push(operand);
            }
        }
        if values.len() > MOST_VALUES {
            return None;
        }
    }
    Some(anchors)
}

fn is_flagged_load(func: &Function, inst: Inst) -> bool {
    let data = &func.dfg.insts[inst];
    matches!(data, InstructionData::Load { flags, .. } if func.dfg.mem_flags[*flags].can_move())
        && Kind::of(&func.dfg, data) == Kind::Load
        && func.layout.inst_block(inst).is_some()
}

/// The loads with the flag, each with whether its address is more than an argument of the function.
fn flagged_loads(func: &Function) -> impl Iterator<Item = (Inst, bool)> {
    let (dfg, mut argument) = (&func.dfg, None);
    (0..dfg.num_insts()).map(Inst::new).filter_map(move |inst| {
        let InstructionData::Load { flags, arg, .. } = dfg.insts[inst] else {
            return None;
        };
        let flags = dfg.mem_flags[flags];
        // Most are of one context, and can never lose the flag.
        if !flags.can_move() || argument == Some(arg) && flags.readonly() {
            return None;
        }
        if argument != Some(arg)
            && matches!(dfg.value_def(arg), ValueDef::Param(block, _) if Some(block) == func.layout.entry_block())
        {
            argument = Some(arg);
        }
        is_flagged_load(func, inst).then_some((inst, argument != Some(arg)))
    })
}

/// What the flags rested on when the front end set them.
#[derive(Default)]
pub(crate) struct Promises {
    /// `None` for a load that loses its flag in any case.
    loads: Vec<(Inst, Option<Anchors>)>,
    /// The flagged loads that are not `readonly`.
    changeable: Vec<Inst>,
    /// The number of instructions then. Later ones are the e-graph's copies.
    originals: usize,
}

impl Promises {
    /// Revokes the flags that Cranelift's removal of constant parameters is about to make untrue.
    /// The flow graph must still have its dead edges: one is enough to give a variable a parameter.
    /// Returns how many of those loads the e-graph would have moved.
    pub(crate) fn revoke_tested(ctx: &mut Context) -> u32 {
        let mut held = 0;
        if can_move::is_used(&ctx.func) {
            for load in behind_tested_parameters(ctx) {
                let flags = access_flags(&ctx.func.dfg, &ctx.func.dfg.insts[load]);
                held += u32::from(flags.can_move() && flags.readonly());
                revoke(&mut ctx.func, load);
            }
        }
        held
    }

    /// Reads a function that the e-graph has not yet seen.
    pub(crate) fn read(func: &Function, meter: &mut Meter) -> Result<Self, Exhausted> {
        if !can_move::is_used(func) {
            return Ok(Self::default());
        }
        let mut this = Self {
            originals: func.dfg.num_insts(),
            ..Self::default()
        };
        meter.spend(this.originals / 16)?;
        let stored = LazyCell::new(|| Words::stored_in(func));
        for (load, is_derived) in flagged_loads(func) {
            let flags = access_flags(&func.dfg, &func.dfg.insts[load]);
            this.changeable.extend((!flags.readonly()).then_some(load));
            if is_derived {
                meter.spend(2)?;
                let anchors = anchors(func, load, |source| stored.may_contain(func, source));
                if anchors.as_ref().is_none_or(|anchors| !anchors.is_empty()) {
                    this.loads.push((load, anchors));
                }
            }
        }
        Ok(this)
    }

    pub(crate) fn has_anchors(&self) -> bool {
        !self.loads.is_empty()
    }

    /// Whether the e-graph could lift a load above a test, by merging an instruction that its address
    /// comes from with an earlier one.
    pub(crate) fn rest_on_instructions(&self, func: &Function) -> bool {
        let is_result = |&anchor: &Value| func.dfg.value_def(anchor).inst().is_some();
        self.loads.iter().any(|(load, anchors)| {
            access_flags(&func.dfg, &func.dfg.insts[*load]).readonly()
                && anchors
                    .as_ref()
                    .is_none_or(|anchors| anchors.iter().any(is_result))
        })
    }

    /// Revokes the flags whose anchors are gone, now that Cranelift's optimiser has run.
    pub(crate) fn revoke_broken(self, func: &mut Function) {
        let kind = |func: &Function, inst: Inst| {
            let data = &func.dfg.insts[inst];
            (data.memflags(), data.load_store_offset())
        };
        self.revoke_merged_with_plain(func);
        let mut broken = FxHashSet::default();
        for (load, promised) in self.loads {
            let holds = |promised: Anchors| {
                anchors(func, load, |_| true)
                    .is_some_and(|kept| promised.iter().all(|anchor| kept.contains(anchor)))
            };
            if is_flagged_load(func, load) && !promised.is_some_and(holds) {
                broken.insert(kind(func, load));
                revoke(func, load);
            }
        }
        let copies = (self.originals..func.dfg.num_insts()).take_while(|_| !broken.is_empty());
        for copy in copies.map(Inst::new) {
            if is_flagged_load(func, copy) && broken.contains(&kind(func, copy)) {
                revoke(func, copy);
            }
        }
    }

    /// A flagged load that has taken the place of a plain one may now be the only poll of its word.
    fn revoke_merged_with_plain(&self, func: &mut Function) {
        if self.changeable.is_empty() {
            return;
        }
        let mut gone = Words::default();
        for inst in (0..self.originals).map(Inst::new) {
            if let InstructionData::Load { flags, .. } = func.dfg.insts[inst]
                && !func.dfg.mem_flags[flags].can_move()
                && func.layout.inst_block(inst).is_none()
            {
                gone.insert(func, inst);
            }
        }
        for &load in self.changeable.iter().take_while(|_| !gone.0.is_empty()) {
            if is_flagged_load(func, load) && gone.may_contain(func, load) {
                revoke(func, load);
            }
        }
    }
}

/// The flagged loads whose addresses come from a parameter of a block with one predecessor.
fn behind_tested_parameters(ctx: &Context) -> Vec<Inst> {
    let (func, dfg) = (&ctx.func, &ctx.func.dfg);
    let is_tested = |block: Block| ctx.cfg.pred_iter(block).take(2).count() == 1;
    let blocks = || ctx.domtree.cfg_rpo().copied();
    let mut tested: EntitySet<Value> = EntitySet::new();
    for block in blocks().filter(|&block| dfg.num_block_params(block) > 0 && is_tested(block)) {
        tested.extend(dfg.block_params(block).iter().copied());
    }
    if tested.is_empty() {
        return Vec::new();
    }
    let mut loads = Vec::new();
    for inst in blocks().flat_map(|block| func.layout.block_insts(block)) {
        let is_tested =
            |tested: &EntitySet<Value>, value| tested.contains(dfg.resolve_aliases(value));
        for call in targets(func, inst) {
            let params = dfg.block_params(call.block(&dfg.value_lists));
            for (argument, &param) in call.args(&dfg.value_lists).zip(params) {
                if argument
                    .as_value()
                    .is_some_and(|value| is_tested(&tested, value))
                {
                    tested.insert(param);
                }
            }
        }
        if dfg
            .inst_args(inst)
            .iter()
            .any(|&operand| is_tested(&tested, operand))
        {
            match Kind::of(dfg, &dfg.insts[inst]) {
                Kind::Load => loads.push(inst),
                Kind::Call => {}
                _ => tested.extend(dfg.inst_results(inst).iter().copied()),
            }
        }
    }
    loads
}

/// Revokes every flag that has an anchor. The stage's copies and parameters give Cranelift's
/// optimiser new things to merge and prune, should it run again, and lowering ignores the flag.
pub(crate) fn revoke_anchored(func: &mut Function) {
    let is_anchored =
        |load| anchors(func, load, |_| true).is_none_or(|anchors| !anchors.is_empty());
    let loads = flagged_loads(func)
        .filter_map(|(load, is_derived)| (is_derived && is_anchored(load)).then_some(load));
    for load in loads.collect::<Vec<_>>() {
        revoke(func, load);
    }
}
