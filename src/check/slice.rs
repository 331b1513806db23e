//! Follows values back to what they are computed from.

use super::graph::destinations;
use super::loops::Loops;
use super::opcodes::{Class, Effect, classify};
use super::work::Work;
use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{AliasRegion, Block, Function, Inst, Opcode, Value, ValueDef};
use rustc_hash::{FxHashMap, FxHashSet};

/// Finds for each value the innermost loop in which it reaches a condition.
pub(super) struct Slice<'a> {
    func: &'a Function,
    loops: &'a Loops,
    reached: Reached,
    pending: Vec<(Value, Block)>,
    root: Root,
    /// The operands of the ordered comparisons that traps depend on.
    bounds: Vec<(Value, Block)>,
    stores: &'a Stores,
    followed: FxHashSet<(Block, Option<AliasRegion>)>,
}

/// A bound depends on no pointer through a `readonly` load, so each kind is followed apart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Root {
    Branch,
    Trap,
    Bound,
}

/// By nest: the stores with a region.
type Stores = FxHashMap<Block, Vec<Inst>>;
type Reached = SecondaryMap<Value, Option<Block>>;

impl<'a> Slice<'a> {
    /// The roots are conditions, and the plain loads that are made for their fault alone.
    pub(super) fn of_conditions(
        func: &'a Function,
        loops: &'a Loops,
        is_plain: &dyn Fn(Inst) -> bool,
        work: &Work,
    ) -> Option<[Reached; 3]> {
        let (dfg, needed) = (&func.dfg, needed_values(func, loops));
        let (mut branches, mut checks, mut stores) = (Vec::new(), Vec::new(), Stores::default());
        for (inst, header) in insts_in_loops(func, loops) {
            let (opcode, flags) = (dfg.insts[inst].opcode(), dfg.insts[inst].memflags_data(dfg));
            match (classify(dfg, &dfg.insts[inst]), flags) {
                (Class::Load, Some(flags)) if is_plain(inst) && !flags.notrap() => {
                    let unused =
                        Some(dfg.first_result(inst)).filter(|&value| !needed.contains(value));
                    branches.extend(unused.zip(Some(header)));
                }
                (Class::Effect(Effect::Store), Some(flags)) if flags.alias_region().is_some() => {
                    (stores.entry(loops.outermost(header)?).or_default()).push(inst);
                }
                (Class::ConditionalTrap, _) => checks.push((dfg.inst_args(inst)[0], header)),
                _ if is_test(opcode) => branches.push((dfg.inst_args(inst)[0], header)),
                _ => {}
            }
        }
        let follow = |pending, root| {
            let (reached, followed, stores) = (Reached::new(), FxHashSet::default(), &stores);
            let bounds = Vec::new();
            Slice {
                func,
                loops,
                reached,
                pending,
                root,
                bounds,
                stores,
                followed,
            }
            .run(work)
        };
        let (branches, traps) = (follow(branches, Root::Branch)?, follow(checks, Root::Trap)?);
        let bounds = follow(traps.bounds, Root::Bound)?;
        Some([branches.reached, traps.reached, bounds.reached])
    }

    fn run(mut self, work: &Work) -> Option<Self> {
        let (func, loops) = (self.func, self.loops);
        while let Some((value, header)) = self.pending.pop() {
            work.spend(1)?;
            let inst = func.dfg.value_def(value).inst();
            let block = match func.dfg.value_def(value) {
                ValueDef::Param(block, _) => block,
                _ => func.layout.inst_block(inst?)?,
            };
            let Some(header) = loops.around(header, block, work) else {
                continue;
            };
            if self.reached[value].is_some_and(|known| loops.is_within(known, header)) {
                continue;
            }
            self.reached[value] = Some(header);
            let class = inst.map(|inst| classify(&func.dfg, &func.dfg.insts[inst]));
            let flags = inst.and_then(|inst| func.dfg.insts[inst].memflags_data(&func.dfg));
            let is_readonly =
                class == Some(Class::Load) && flags.is_some_and(|flags| flags.readonly());
            if class != Some(Class::Effect(Effect::Barrier))
                && (self.root != Root::Bound || !is_readonly)
            {
                let sources = sources(func, loops, value).into_iter();
                let comparison = inst.and_then(|inst| func.dfg.insts[inst].cond_code());
                let is_ordered =
                    comparison.is_some_and(|cc| cc != IntCC::Equal && cc != IntCC::NotEqual);
                let list = if is_ordered && self.root == Root::Trap {
                    &mut self.bounds
                } else {
                    &mut self.pending
                };
                list.extend(sources.map(|source| (source, header)));
            }
            if let (Some(load), Some(Class::Load)) = (inst, class) {
                self.follow_stores(load, header, work)?;
            }
        }
        work.spend(1).map(|()| self)
    }

    /// A value reaches a load through the stores that may have written what that reads.
    fn follow_stores(&mut self, load: Inst, header: Block, work: &Work) -> Option<()> {
        let dfg = &self.func.dfg;
        let flags = dfg.insts[load].memflags_data(dfg)?;
        let region = flags.alias_region();
        if !flags.readonly() && self.followed.insert((header, region)) {
            let nest = self.loops.outermost(header)?;
            for &store in self.stores.get(&nest).into_iter().flatten() {
                work.spend(1)?;
                if region.is_none() || region == dfg.insts[store].memflags_data(dfg)?.alias_region()
                {
                    self.pending
                        .extend(dfg.inst_args(store).iter().map(|&value| (value, header)));
                }
            }
        }
        Some(())
    }
}

/// What is put in the pinned register may come back in any condition.
pub(super) fn is_test(opcode: Opcode) -> bool {
    matches!(
        opcode,
        Opcode::Brif | Opcode::BrTable | Opcode::Trapz | Opcode::Trapnz | Opcode::SetPinnedReg
    )
}

/// Each with the header of its innermost loop.
fn insts_in_loops(func: &Function, loops: &Loops) -> impl Iterator<Item = (Inst, Block)> {
    let blocks = func
        .layout
        .blocks()
        .filter_map(|block| Some((block, loops.innermost(block)?)));
    blocks.flat_map(|(block, header)| {
        func.layout
            .block_insts(block)
            .map(move |inst| (inst, header))
    })
}

/// The operands of the instruction that defines `value`, or the arguments of the parameter.
fn sources(func: &Function, loops: &Loops, value: Value) -> Vec<Value> {
    let pool = &func.dfg.value_lists;
    match func.dfg.value_def(value) {
        ValueDef::Result(inst, _) => func.dfg.inst_args(inst).to_vec(),
        ValueDef::Param(block, index) => {
            let calls = loops.predecessors[block]
                .iter()
                .flat_map(|&from| destinations(func, from));
            let calls = calls.filter(|call| call.block(pool) == block);
            calls
                .filter_map(|call| call.args(pool).nth(index)?.as_value())
                .collect()
        }
        ValueDef::Union(..) => Vec::new(),
    }
}

/// The values that reach anything but pure instructions and block parameters.
fn needed_values(func: &Function, loops: &Loops) -> EntitySet<Value> {
    let insts = func
        .layout
        .blocks()
        .flat_map(|block| func.layout.block_insts(block));
    let impure = insts.filter(|&inst| classify(&func.dfg, &func.dfg.insts[inst]) != Class::Pure);
    feeding(
        func,
        loops,
        impure
            .flat_map(|inst| func.dfg.inst_args(inst))
            .copied()
            .collect(),
    )
}

/// The `pending` values, and all that they are computed from.
pub(super) fn feeding(func: &Function, loops: &Loops, mut pending: Vec<Value>) -> EntitySet<Value> {
    let mut needed = EntitySet::new();
    while let Some(value) = pending.pop() {
        if needed.insert(value) {
            pending.extend(sources(func, loops, value));
        }
    }
    needed
}
