//! Puts the planner's decisions into words.

use super::region::Point;
use super::{PlanContext, Planner, Spot};
use crate::model::{Hazard, Kind, Reads, access_flags};
use crate::{Cause, Obstacle, Outcome, Place, Remark, Sets};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Block, Function, Inst, SourceLoc};
use rustc_hash::FxHashMap;

/// The latest word on each expression.
#[derive(Default)]
pub(crate) struct Remarks {
    list: Vec<Option<Remark>>,
    /// How many instructions there were before the stage.
    pub(super) originals: usize,
    /// Where each instruction's remark is, while it is one about staying.
    stayed: FxHashMap<Inst, usize>,
}

impl Remarks {
    /// All remarks, except those on instructions that went away with another.
    pub(crate) fn take(&mut self, func: &Function) -> Vec<Remark> {
        for (inst, index) in self.stayed.drain() {
            if func.layout.inst_block(inst).is_none() {
                self.list[index] = None;
            }
        }
        self.list.drain(..).flatten().collect()
    }
}

impl Planner {
    pub(super) fn remark_on_move(&mut self, cx: PlanContext) {
        let saving = self.placement.saving;
        let mut remark = self.remark(cx, Outcome::Moved { saving });
        let graph = &cx.model.graph;
        let carried = self
            .solving
            .solution
            .life_set()
            .map(|node| &self.region[node]);
        let carried = carried.filter(|site| matches!(site.point, Point::Entry | Point::Exit));
        remark.sets.life = distinct(carried.map(|site| graph[site.block].block));
        let places = self
            .placement
            .insertions
            .iter()
            .map(|copy| match copy.spot {
                Spot::Before(inst) => cx.func.layout.inst_block(inst).map(Place::Block),
                Spot::Edge(edge) => {
                    let [from, to] = [graph[edge].from, graph[edge].to].map(|end| graph[end].block);
                    Some(Place::Edge(from, to))
                }
            });
        remark.sets.insertions = places.flatten().collect();
        self.remarks.list.push(Some(remark));
    }

    pub(super) fn remark_on_stay(&mut self, cx: PlanContext) {
        // Whoever reads the remarks knows nothing of the stage's own copies.
        let is_original = self.expression.term.root().inst.index() < self.remarks.originals;
        let Some((cause, inst)) = self.obstacle(cx).filter(|_| is_original) else {
            return;
        };
        let func = cx.func;
        let obstacle = Obstacle {
            cause,
            instruction: inst.map(|inst| func.dfg.display_inst(inst).to_string()),
            srcloc: inst.map_or_else(SourceLoc::default, |inst| location(func, inst)),
        };
        let remark = self.remark(cx, Outcome::Stayed(obstacle));
        let Remarks { list, stayed, .. } = &mut self.remarks;
        if let Some(earlier) = stayed.insert(self.expression.term.root().inst, list.len()) {
            list[earlier] = None;
        }
        list.push(Some(remark));
    }

    fn remark(&self, cx: PlanContext, outcome: Outcome) -> Remark {
        let (func, graph) = (cx.func, &cx.model.graph);
        let root = self.expression.term.root().inst;
        let invalidations = self.region.invalidations.iter();
        Remark {
            instruction: func.dfg.display_inst(root).to_string(),
            block: graph[self.expression.home].block,
            srcloc: location(func, root),
            outcome,
            sets: Sets {
                uses: distinct(self.expression.uses().map(|used| graph[used.block].block)),
                invalidations: distinct(invalidations.map(|&(block, _)| graph[block].block)),
                ..Sets::default()
            },
        }
    }

    /// The likeliest reason, or `None` if the expression is cold or was never redundant.
    fn obstacle(&self, cx: PlanContext) -> Option<(Cause, Option<Inst>)> {
        let (dfg, graph) = (&cx.func.dfg, &cx.model.graph);
        let (expression, region) = (&self.expression, &self.region);
        if graph[expression.home].is_cold {
            return None;
        }
        let clobbers = region.invalidations.iter().filter(|&&(block, inst)| {
            let is_hot = graph[block].frequency >= graph[expression.home].frequency / 4.0;
            (is_hot || !region.has_redundancy) && expression.reads.is_clobbered_by(dfg, inst)
        });
        let hottest = clobbers.max_by(|a, b| graph[a.0].frequency.total_cmp(&graph[b.0].frequency));
        if let Some(&(_, inst)) = hottest {
            let data = &dfg.insts[inst];
            let cause = match (Kind::of(dfg, data), expression.reads) {
                (Kind::Call, _) => Cause::Call,
                _ if access_flags(dfg, data).alias_region().is_none() => Cause::StoreWithoutRegion,
                (_, Reads::Anything) => Cause::LoadWithoutRegion,
                _ => Cause::AliasingStore,
            };
            return Some((cause, Some(inst)));
        }
        if region.meets_poll {
            return Some((Cause::Poll, None));
        }
        if !region.has_redundancy || expression.sinks {
            return None;
        }
        if !self.is_restricted() {
            return Some((Cause::NotWorthARegister, None));
        }
        let cause = match expression.hazard {
            Hazard::Traps => Cause::MayTrap,
            Hazard::Guarded => Cause::GuardedLoad,
            _ if cx.rules.speculates => Cause::NotWorthARegister,
            _ => Cause::SpeculationOff,
        };
        Some((cause, region.links.iter().find_map(|link| link.barrier)))
    }
}

/// The e-graph's copies have no location, and borrow the next one in their block.
fn location(func: &Function, inst: Inst) -> SourceLoc {
    let following = std::iter::successors(Some(inst), |&inst| func.layout.next_inst(inst));
    let mut locations = following.map(|inst| func.srcloc(inst));
    locations.find(|loc| !loc.is_default()).unwrap_or_default()
}

fn distinct(blocks: impl Iterator<Item = Block>) -> Vec<Block> {
    let mut blocks: Vec<Block> = blocks.collect();
    blocks.sort_unstable();
    blocks.dedup();
    blocks
}
