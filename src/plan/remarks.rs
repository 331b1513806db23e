//! Puts the planner's decisions into words.

use super::analysis::Analysis;
use super::region::Point;
use super::{Placement, PlanContext, Spot};
use crate::memory::{Hazard, Reads, access_flags};
use crate::opcodes::Kind;
use crate::remark::{Chain, location};
use crate::solver::Solution;
use crate::{Cause, Obstacle, Outcome, Place, Remark, Sets};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Block, Function, Inst};
use rustc_hash::FxHashMap;

/// The latest word on each expression.
#[derive(Default)]
pub(crate) struct Remarks {
    list: Vec<Option<Remark>>,
    /// How many instructions there were before the stage.
    originals: usize,
    /// Where each instruction's remark is, while it is one about staying.
    stayed: FxHashMap<Inst, usize>,
}

impl Remarks {
    pub(crate) fn start_function(&mut self, func: &Function) {
        self.originals = func.dfg.num_insts();
    }

    /// All remarks, except those on instructions that went away with another.
    pub(crate) fn take(&mut self, func: &Function) -> Vec<Remark> {
        for (inst, index) in self.stayed.drain() {
            if func.layout.inst_block(inst).is_none() {
                self.list[index] = None;
            }
        }
        self.list.drain(..).flatten().collect()
    }

    pub(crate) fn note_move(
        &mut self,
        cx: PlanContext,
        analysis: &Analysis,
        solution: &Solution<u64>,
        placement: &Placement,
    ) {
        let saving = placement.saving;
        let mut remark = remark(cx, analysis, Outcome::Moved { saving });
        let graph = &cx.model.flow.graph;
        let carried = solution.life_set().map(|node| &analysis.region[node]);
        let carried = carried.filter(|site| matches!(site.point, Point::Entry | Point::Exit));
        remark.sets.life = distinct(carried.map(|site| graph[site.block].block));
        let places = placement.insertions.iter().map(|copy| match copy.spot {
            Spot::Before(inst) => cx.func.layout.inst_block(inst).map(Place::Block),
            Spot::Edge(edge) => {
                let [from, to] = [graph[edge].from, graph[edge].to].map(|end| graph[end].block);
                Some(Place::Edge(from, to))
            }
        });
        remark.sets.insertions = places.flatten().collect();
        self.list.push(Some(remark));
    }

    pub(crate) fn note_chain(&mut self, func: &Function, chain: &Chain) {
        self.list.push(Some(Remark {
            instruction: func.dfg.display_inst(chain.last).to_string(),
            block: chain.from,
            srcloc: location(func, chain.last),
            outcome: Outcome::Moved {
                saving: chain.saving,
            },
            sets: Sets {
                uses: vec![chain.from],
                insertions: vec![Place::Block(chain.to)],
                ..Sets::default()
            },
        }));
    }

    pub(crate) fn note_stay(&mut self, cx: PlanContext, analysis: &Analysis) {
        // Whoever reads the remarks knows nothing of the stage's own copies.
        let is_original = analysis.expression.term.root().inst.index() < self.originals;
        let Some((cause, inst)) = obstacle(cx, analysis).filter(|_| is_original) else {
            return;
        };
        let func = cx.func;
        let obstacle = Obstacle::new(func, cause, inst);
        let remark = remark(cx, analysis, Outcome::Stayed(obstacle));
        let Remarks { list, stayed, .. } = self;
        if let Some(earlier) = stayed.insert(analysis.expression.term.root().inst, list.len()) {
            list[earlier] = None;
        }
        list.push(Some(remark));
    }
}

fn remark(cx: PlanContext, analysis: &Analysis, outcome: Outcome) -> Remark {
    let (func, graph) = (cx.func, &cx.model.flow.graph);
    let root = analysis.expression.term.root().inst;
    let invalidations = analysis.region.invalidations.iter();
    Remark {
        instruction: func.dfg.display_inst(root).to_string(),
        block: graph[analysis.expression.home].block,
        srcloc: location(func, root),
        outcome,
        sets: Sets {
            uses: distinct(
                analysis
                    .expression
                    .uses()
                    .map(|used| graph[used.block].block),
            ),
            invalidations: distinct(invalidations.map(|&(block, _)| graph[block].block)),
            ..Sets::default()
        },
    }
}

/// The likeliest reason, or `None` if the expression is cold or was never redundant.
fn obstacle(cx: PlanContext, analysis: &Analysis) -> Option<(Cause, Option<Inst>)> {
    let (dfg, graph) = (&cx.func.dfg, &cx.model.flow.graph);
    let (expression, region) = (&analysis.expression, &analysis.region);
    if graph[expression.home].is_cold {
        return None;
    }
    let clobbers = region.invalidations.iter().filter(|&&(block, inst)| {
        let is_hot = graph[block].frequency >= graph[expression.home].frequency / 4.0;
        (is_hot || !region.has_redundancy) && expression.reads.is_clobbered_by(cx.rules, dfg, inst)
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
    if !analysis.is_restricted() {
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

fn distinct(blocks: impl Iterator<Item = Block>) -> Vec<Block> {
    let mut blocks: Vec<Block> = blocks.collect();
    blocks.sort_unstable();
    blocks.dedup();
    blocks
}
