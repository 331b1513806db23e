//! What the expression costs where it stands, and what a fresh copy costs.

use super::expression::Occurrence;
use super::{Expression, PlanContext};
use crate::clif::definition;
use crate::cost::Price;
use crate::cost::instructions::LOWERED_SHARE;
use crate::flow::{BlockId, LoopId, Order};
use crate::memory::{Hazard, Reads};
use crate::model;
use crate::model::{Operand, Term};
use crate::opcodes::Kind;
use cranelift_codegen::ir::{Inst, Value};
use smallvec::{SmallVec, smallvec};

/// How many instructions are credited for following a load or a division out of its loop.
const MOST_FOLLOWERS: usize = 12;

/// The cycles for which a use waits for the last trip's store, as would a copy in its loop.
#[derive(Clone, Copy)]
pub(crate) struct Stall {
    pub(crate) price: Price,
    load: Inst,
    id: LoopId,
}

/// What the expression costs as it stands.
#[derive(Default)]
pub(crate) struct Baseline {
    /// By use, in order.
    pub(crate) costs: Vec<f64>,
    pub(crate) total: f64,
    pub(crate) hottest: f64,
    /// The price of a fresh copy, with the work that would follow it.
    pub(crate) copy: Price,
    /// The part of that price which is the expression's own.
    pub(crate) own_share: f64,
    pub(crate) stall: Option<Stall>,
}

impl Baseline {
    pub(crate) fn assess(&mut self, cx: PlanContext, expression: &Expression) {
        let (graph, term) = (&cx.model.flow.graph, &expression.term);
        self.stall = stall(cx, expression);
        // Nothing follows a value out of a loop that stores it anew on every trip.
        let followers = if expression.is_partially_invariant && self.stall.is_none() {
            follower_price(cx, term.root().inst, expression.home)
        } else {
            Price::FREE
        };
        self.copy = term.price() + followers;
        self.own_share = 1.0 - followers.times(1.0) / self.copy.times(1.0).max(f64::MIN_POSITIVE);
        self.costs.clear();
        self.hottest = 0.0;
        for occurrence in expression.uses() {
            let frequency = graph[occurrence.block].frequency;
            self.hottest = self.hottest.max(frequency);
            self.costs.push(if expression.sinks {
                self.copy.times(frequency)
            } else {
                let stall = self.stall.filter(|stall| stall.load == occurrence.inst);
                let extra = followers + stall.map_or(Price::FREE, |stall| stall.price);
                baseline_cost(cx, term, occurrence.inst) + extra.times(frequency)
            });
        }
        self.total = self.costs.iter().sum();
        if expression.sinks {
            self.hottest = graph[expression.home].frequency;
            self.total = baseline_cost(cx, term, term.root().inst);
        }
    }

    pub(crate) fn stall_in(&self, cx: PlanContext, block: BlockId) -> Price {
        let (graph, loops) = (&cx.model.flow.graph, &cx.model.flow.loops);
        let stall = self
            .stall
            .filter(|stall| loops.contains(graph, stall.id, block));
        stall.map_or(Price::FREE, |stall| stall.price)
    }
}

/// The expression's loop, with the load in it that reads what a store in it wrote a trip before.
fn recurrence(cx: PlanContext, expression: &Expression) -> Option<(LoopId, Inst, Inst)> {
    let PlanContext { func, model, rules } = cx;
    let id = model.flow.graph[expression.home].innermost_loop.expand();
    let is_carried =
        expression.is_partially_invariant || expression.occurrences.len() > expression.own.len();
    let id =
        id.filter(|_| is_carried && expression.reads != Reads::Nothing && rules.weighs_lifetimes)?;
    let is_inside =
        |other: &&Occurrence| model.flow.graph[other.block].innermost_loop.expand() == Some(id);
    let inside = expression.occurrences.iter().filter(is_inside);
    // Only the last store reaches the next trip, and only its first load.
    let store = inside
        .clone()
        .rfind(|other| rules.kind(&func.dfg, other.inst) == Kind::Store)?;
    let load = inside.clone().find(|other| other.is_use)?.inst;
    Some((id, load, store.inst))
}

fn stall(cx: PlanContext, expression: &Expression) -> Option<Stall> {
    let (id, load, store) = recurrence(cx, expression)?;
    let work = LOWERED_SHARE * cx.model.flow.loops[id].work;
    Some(Stall {
        price: model::stall(cx.func, &cx.model.flow, id, work, [load, store]),
        load,
        id,
    })
}

/// The steps of one occurrence that disappear with its root.
pub(crate) fn dying_steps(
    cx: PlanContext,
    term: &Term,
    root: Inst,
) -> SmallVec<[(Inst, Price); 8]> {
    let PlanContext { func, model, rules } = cx;
    let mut dying = smallvec![(root, model.values.root_price(func, rules, root))];
    if term.steps.len() == 1 {
        return dying;
    }
    let Some(matched) = term.matches(&func.dfg, root, &term.leaves) else {
        return dying;
    };
    let mut lost_uses: SmallVec<[u32; 32]> = smallvec![0; term.steps.len()];
    for (index, step) in term.steps.iter().enumerate().rev() {
        if index + 1 < term.steps.len() {
            let Some(value) = matched[index].expand() else {
                continue;
            };
            // Lowering makes a constant anew for each user, however many it has.
            let info = &model.values[value];
            if lost_uses[index] == 0 || !info.traits.is_constant && lost_uses[index] < info.uses() {
                continue;
            }
            let place = definition(&func.dfg, value).filter(|_| !info.traits.is_constant);
            dying.push((place.unwrap_or(root), step.price));
        }
        for &operand in &step.operands {
            if let Operand::Step(inner) = operand {
                lost_uses[inner] += 1;
            }
        }
    }
    dying
}

/// What removing the occurrence at `root` saves, at the frequencies of the blocks involved.
fn baseline_cost(cx: PlanContext, term: &Term, root: Inst) -> f64 {
    let graph = &cx.model.flow.graph;
    if serves_as_reload(cx, term, root) {
        return 0.0;
    }
    let costs = dying_steps(cx, term, root)
        .into_iter()
        .map(|(inst, price)| {
            let block = graph.block_of(cx.func, inst);
            price.times(block.map_or(0.0, |block| graph[block].frequency))
        });
    costs.sum()
}

/// Whether `root` is as cheap as a reload and stands in front of a loop that uses it. Its short
/// range wins a register there, where a longer one would be spilled and reloaded inside.
fn serves_as_reload(cx: PlanContext, term: &Term, root: Inst) -> bool {
    let PlanContext { func, model, rules } = cx;
    let depth = |inst| {
        let block = model.flow.graph.block_of(func, inst);
        block.map_or(0, |block| model.flow.loops.depth(&model.flow.graph, block))
    };
    let mut users =
        (func.dfg.inst_results(root).iter()).flat_map(|&v| model.values.some_users(func, v));
    !model.scope.is_thorough()
        && term.price() <= rules.overheads.reload
        && users.any(|user| depth(user) > depth(root))
}

/// The price of the work that only waits for this expression to leave the loop. A term never holds
/// a load inside it, so without this credit a cheap load could pin an expensive chain.
pub(crate) fn follower_price(cx: PlanContext, root: Inst, home: BlockId) -> Price {
    let PlanContext { func, model, rules } = cx;
    let results = func.dfg.inst_results(root);
    let is_chained = Kind::of(&func.dfg, &func.dfg.insts[root]) == Kind::Pure && results.len() == 1;
    let start = model.flow.loops.start(&model.flow.graph, home);
    let Some(start) = start.filter(|_| rules.weighs_lifetimes && !is_chained) else {
        return Price::FREE;
    };
    let mut freed: SmallVec<[Value; 16]> = results.into();
    let mut followers: SmallVec<[Inst; 16]> = SmallVec::new();
    let (mut price, mut next) = (Price::FREE, 0);
    while let Some(&value) = freed.get(next).filter(|_| followers.len() < MOST_FOLLOWERS) {
        next += 1;
        for user in model.values.some_users(func, value) {
            if !followers.contains(&user) && follows(cx, user, &freed, start) {
                followers.push(user);
                freed.extend_from_slice(func.dfg.inst_results(user));
                if !model.values.belongs_with_users(func, rules, user) {
                    price = price + rules.price(&func.dfg, user);
                }
            }
        }
    }
    price
}

fn follows(cx: PlanContext, user: Inst, freed: &[Value], start: Order) -> bool {
    let PlanContext { func, model, rules } = cx;
    let dfg = &func.dfg;
    let is_warm =
        |block: BlockId| !model.flow.graph[block].is_cold && model.flow.graph[block].order >= start;
    let is_partially_invariant =
        |&operand: &Value| freed.contains(&operand) || model.is_partially_invariant(operand, start);
    // Of two loads that feed one operation, neither would go first without faith in the other.
    let is_free = |operand: &Value| {
        is_partially_invariant(operand)
            || definition(dfg, *operand).is_some_and(|load| {
                Hazard::of(rules, dfg, load) == Hazard::OtherAddress
                    && dfg.inst_args(load).iter().all(is_partially_invariant)
            })
    };
    let may_move = match rules.kind(dfg, user) {
        Kind::Load => Hazard::of(rules, dfg, user) == Hazard::OtherAddress,
        kind => kind.is_movable(),
    };
    may_move
        && model.flow.graph.block_of(func, user).is_some_and(is_warm)
        && dfg.inst_args(user).iter().all(is_free)
}
