//! What each loop writes, and which values change in it.

use crate::clif::flow::{Flow, instructions};
use crate::clif::memory::{self, Access, Address};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value};
use cranelift_codegen::loop_analysis::Loop;
use std::collections::HashMap;

pub struct Loops<'f> {
    pub func: &'f Function,
    pub flow: Flow,
    /// The stores and barriers in each loop, those of inner loops included.
    writers: SecondaryMap<Loop, Vec<Inst>>,
    stores: HashMap<(Loop, Address), Inst>,
    variations: SecondaryMap<Value, Variation>,
}

/// The innermost loop in which a value changes.
#[derive(Clone, Copy, Default)]
struct Variation {
    /// Through a block parameter, a call, or a load of what the loop stores.
    certainly: Option<Loop>,
    /// Through any load too.
    possibly: Option<Loop>,
}

impl<'f> Loops<'f> {
    pub fn of(func: &'f Function) -> Self {
        let flow = Flow::of(func);
        let (mut writers, mut stores) = (SecondaryMap::<_, Vec<_>>::new(), HashMap::new());
        for (block, inst) in instructions(func) {
            let store = Access::of(func, inst).filter(|access| !access.is_load);
            if store.is_some() || memory::is_barrier(func, inst) {
                for around in flow.outwards(flow.loops.innermost_loop(block)) {
                    writers[around].push(inst);
                    stores.extend(store.map(|store| ((around, store.address), inst)));
                }
            }
        }
        let mut loops = Self {
            func,
            flow,
            writers,
            stores,
            variations: SecondaryMap::new(),
        };
        for block in Vec::from_iter(loops.flow.dominators.cfg_rpo().copied()) {
            loops.follow(block);
        }
        loops
    }

    fn follow(&mut self, block: Block) {
        let (func, around) = (self.func, self.flow.loops.innermost_loop(block));
        let here = Variation {
            certainly: around,
            possibly: around,
        };
        for &parameter in func.dfg.block_params(block) {
            self.variations[parameter] = here;
        }
        for inst in func.layout.block_insts(block) {
            let mut variation = self.of_operands(inst);
            if memory::is_barrier(func, inst) || self.overwriter(inst).is_some() {
                variation = here;
            } else if Access::of(func, inst).is_some() {
                variation.possibly = around;
            }
            for &result in func.dfg.inst_results(inst) {
                self.variations[result] = variation;
            }
        }
    }

    fn of_operands(&self, inst: Inst) -> Variation {
        let (dfg, flow) = (&self.func.dfg, &self.flow);
        let deepest = |of: fn(Variation) -> Option<Loop>| {
            let block = self.func.layout.inst_block(inst)?;
            let operands = dfg
                .inst_values(inst)
                .map(|value| of(self.variations[dfg.resolve_aliases(value)]));
            // What an earlier loop left behind changes only with the loops around both.
            let shared = operands.filter_map(|inner| {
                flow.outwards(inner)
                    .find(|&outer| flow.contains(Some(outer), block))
            });
            shared.max_by_key(|&around| flow.depth(flow.loops.loop_header(around)))
        };
        Variation {
            certainly: deepest(|variation| variation.certainly),
            possibly: deepest(|variation| variation.possibly),
        }
    }

    pub fn around(&self, inst: Inst) -> Option<Loop> {
        self.flow
            .loops
            .innermost_loop(self.func.layout.inst_block(inst)?)
    }

    /// Whether an operand of `inst` is certain to change from one trip of its loop to the next.
    pub fn varies(&self, inst: Inst) -> bool {
        self.around(inst)
            .is_some_and(|around| self.of_operands(inst).certainly == Some(around))
    }

    /// Whether `inst` is in a loop, with operands that are certain to be the same on every trip.
    pub fn is_invariant(&self, inst: Inst) -> bool {
        self.around(inst)
            .is_some_and(|around| self.of_operands(inst).possibly != Some(around))
    }

    pub fn runs_on_every_trip(&self, inst: Inst) -> bool {
        let place = self.around(inst).zip(self.func.layout.inst_block(inst));
        place.is_some_and(|(around, block)| self.is_unavoidable(around, block))
    }

    /// Whether a trip of the loop of `load` can do without the block of `call`.
    pub fn can_spare(&self, load: Inst, call: Inst) -> bool {
        let layout = &self.func.layout;
        let place = self.around(load).zip(layout.inst_block(call));
        place.is_some_and(|(around, block)| {
            layout.inst_block(load) != Some(block) && !self.is_unavoidable(around, block)
        })
    }

    fn is_unavoidable(&self, around: Loop, block: Block) -> bool {
        let flow = &self.flow;
        let edges = flow.cfg.pred_iter(flow.loops.loop_header(around));
        let mut latches = edges.filter(|edge| flow.contains(Some(around), edge.block));
        latches.all(|latch| flow.dominators.block_dominates(block, latch.block))
    }

    /// A store, in the loop of `load`, to the very address that it reads.
    pub fn overwriter(&self, load: Inst) -> Option<Inst> {
        let access = Access::of(self.func, load).filter(|access| access.is_load)?;
        self.stores
            .get(&(self.around(load)?, access.address))
            .copied()
    }

    /// Whatever may, by its flags, write the memory of `load` in its loop.
    pub fn clobbers(&self, load: Inst) -> Vec<Inst> {
        let (Some(access), Some(around)) = (Access::of(self.func, load), self.around(load)) else {
            return Vec::new();
        };
        let flags = access.flags;
        let is_constant = flags.readonly() && flags.notrap() && flags.can_move();
        let clobbers = |&writer: &Inst| {
            !is_constant
                && Access::of(self.func, writer).is_none_or(|store| store.may_alias(&access))
        };
        self.writers[around]
            .iter()
            .copied()
            .filter(clobbers)
            .collect()
    }
}
