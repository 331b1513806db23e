//! Loops that would let work leave if their test or their first iteration were copied in front.
//!
//! ```text
//! block1(v2: i64):             ; rotation copies this test in front of the loop,
//!     brif v2, block2, block3
//! block2:
//!     v3 = udiv v0, v1         ; and then this can stand between the copy and the loop
//!     v4 = isub v2, v3
//!     jump block1(v4)
//! ```

use super::analysis::Analysis;
use super::pricing::Variant;
use super::region::{BindingId, Point};
use super::trial::Trials;
use super::{Expression, PlanContext, Round};
use crate::Technique;
use crate::cost::Price;
use crate::cost::growth::{self, DEAREST_BLIND_HOIST, LARGEST_PEELED, LARGEST_TEST, MOST_LATCHES};
use crate::model::{BlockId, Hazard, LoopId, Model};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter, Solution};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::Inst;
use rustc_hash::{FxHashMap, FxHashSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reshaping {
    /// Copy the header, which tests whether to go on.
    Rotate,
    /// Copy the whole loop.
    Peel,
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) id: LoopId,
    pub(crate) reshaping: Reshaping,
    /// Cycles for each iteration.
    gain: f64,
    by: Inst,
}

impl Request {
    /// The most instructions that this is worth copying.
    pub(crate) fn size_limit(&self) -> u32 {
        match self.reshaping {
            Reshaping::Rotate => LARGEST_TEST,
            Reshaping::Peel => growth::peeling_limit(self.gain),
        }
    }
}

#[derive(Default)]
pub(crate) struct Requests {
    list: Vec<Request>,
    /// Loops that are to be rotated. Their invariants wait for the next round.
    rotating: EntitySet<LoopId>,
    /// Whether a loop may be rotated is decided once a round, not for each of its expressions.
    rotatable_bodies: FxHashMap<LoopId, Option<BlockId>>,
    /// Without one, nothing could profit.
    has_later_round: bool,
    /// Whether a loop's test may still be one that the front end put on top.
    may_rotate: bool,
}

impl Requests {
    pub(crate) fn start_round(&mut self, rules: &Rules, round: Round) {
        self.list.clear();
        self.rotating.clear();
        self.rotatable_bodies.clear();
        self.has_later_round = rules.allows(Technique::LoopPeeling) && !round.is_last;
        self.may_rotate = self.has_later_round && round.is_first;
    }

    /// Work in the header does not wait: copying it would only put a parameter in its way.
    pub(crate) fn awaits_rotation(&self, model: &Model, block: BlockId) -> bool {
        let innermost = model.graph[block].innermost_loop.expand();
        innermost.is_some_and(|id| self.rotating.contains(id) && model.loops[id].header != block)
    }

    /// One request for each loop, inner loops first. Rotation comes first, being cheaper: whatever
    /// still wants peeling will ask again.
    pub(crate) fn take(&mut self, cx: PlanContext) -> Vec<Request> {
        if cx.rules.effort.is_exhaustive && self.has_later_round {
            self.request_unasked(cx);
        }
        let mut list = std::mem::take(&mut self.list);
        let still_stands = |request: &Request| cx.func.layout.inst_block(request.by).is_some();
        list.retain(|request| request.reshaping == Reshaping::Rotate || still_stands(request));
        list.sort_by_key(|request| (request.id, request.reshaping, request.by));
        list.dedup_by_key(|request| (request.id, request.reshaping, request.by));
        list.dedup_by(|later, first| {
            let is_same_loop = later.id == first.id;
            first.gain += if is_same_loop { later.gain } else { 0.0 };
            is_same_loop
        });
        list
    }

    fn rotatable_body(&mut self, cx: PlanContext, id: LoopId) -> Option<BlockId> {
        let known = self.rotatable_bodies.entry(id);
        *known.or_insert_with(|| rotatable_body(cx, id))
    }

    fn request(
        &mut self,
        cx: PlanContext,
        analysis: &Analysis,
        id: LoopId,
        reshaping: Reshaping,
        gain: f64,
    ) {
        let header = &cx.model.graph[cx.model.loops[id].header];
        if reshaping == Reshaping::Rotate {
            self.rotating.insert(id);
        }
        self.list.push(Request {
            id,
            reshaping,
            gain: gain / header.frequency,
            by: analysis.expression.term.root().inst,
        });
    }

    /// Whether the solution runs costly work above a loop's test, where it is wasted if the loop
    /// does not run. If so, asks for the loop to be rotated: then the work waits behind the test.
    pub(crate) fn consider_rotation(
        &mut self,
        cx: PlanContext,
        analysis: &Analysis,
        solution: &Solution<u64>,
        gain: f64,
    ) -> bool {
        let PlanContext { model, rules, .. } = cx;
        let is_costly =
            analysis.baseline.copy > DEAREST_BLIND_HOIST && analysis.is_worth_a_round(cx);
        if !(self.may_rotate && is_costly && rules.weighs_lifetimes) || analysis.expression.sinks {
            return false;
        }
        // Were a loop's own test to wait, it would be copied, and its users would get a parameter.
        let tested = model
            .loops
            .headed_by(&model.graph, analysis.expression.home);
        if tested.is_some_and(|id| self.rotatable_body(cx, id).is_some()) {
            return false;
        }
        let requested = self.list.len();
        let tested_first = loops_tested_before_use(model, analysis);
        for node in analysis.region.nodes() {
            let site = &analysis.region[node];
            if site.point == Point::Entry
                && solution.is_live(node)
                && let Some(id) = model.loops.headed_by(&model.graph, site.block)
                && tested_first.contains(&id)
                && self.rotatable_body(cx, id).is_some()
            {
                self.request(cx, analysis, id, Reshaping::Rotate, gain);
            }
        }
        self.list.len() > requested
    }

    /// For an expression that safety keeps in its loop: asks the solver what peeling would gain,
    /// and tells whether it has asked for that.
    pub(crate) fn consider_peeling(
        &mut self,
        cx: PlanContext,
        analysis: &Analysis,
        trials: &mut Trials,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let (model, home) = (cx.model, analysis.expression.home);
        let is_restricted = analysis.expression.hazard != Hazard::None || !cx.rules.speculates;
        let Some(id) = model.graph[home].innermost_loop.expand() else {
            return Ok(false);
        };
        let is_possible = self.has_later_round && model.loops[id].is_natural;
        if !(is_possible && is_restricted && analysis.is_worth_a_round(cx)) {
            return Ok(false);
        }
        for (count, latch) in model.loops.latches(&model.graph, id).enumerate() {
            if count >= MOST_LATCHES || model.graph.common_dominator(home, latch, meter)? != home {
                return Ok(false);
            }
        }
        let variant = Variant {
            peeled: Some(id),
            ..Variant::default()
        };
        let Some(gain) = trials.solve(cx, analysis, variant, meter)? else {
            return Ok(false);
        };
        let body = self.rotatable_body(cx, id).filter(|_| self.may_rotate);
        let is_safe_in_body = analysis.region.nodes().any(|node| {
            let site = &analysis.region[node];
            (Some(site.block), site.point, site.binding) == (body, Point::Entry, BindingId::OWN)
                && analysis.anticipation.witness(node).is_some()
        });
        let reshaping = if is_safe_in_body {
            Reshaping::Rotate
        } else {
            Reshaping::Peel
        };
        self.request(cx, analysis, id, reshaping, gain);
        Ok(true)
    }

    /// Asks for loops that no gain speaks for, where noise does.
    fn request_unasked(&mut self, cx: PlanContext) {
        let (model, noise) = (cx.model, &cx.rules.noise);
        for id in model.loops.inner_first() {
            if !(model.loops[id].is_natural && noise.decide(false, 4)) {
                continue;
            }
            let has_test = model.loops.body_after_test(&model.graph, id).is_some();
            let rotates = has_test && noise.decide(true, 2);
            self.list.push(Request {
                id,
                reshaping: if rotates {
                    Reshaping::Rotate
                } else {
                    Reshaping::Peel
                },
                gain: f64::from(LARGEST_PEELED),
                by: model.graph[model.loops[id].header].terminator,
            });
        }
    }
}

/// The region's loops that hold a use, and whose header comes before every use. One in front
/// of the loop, or in its header, would run anyway. Outer loops are left out: regalloc2 guesses
/// loop depth from block order, and after such a rotation it spills inside the inner loops.
fn loops_tested_before_use(model: &Model, analysis: &Analysis) -> FxHashSet<LoopId> {
    let (graph, loops) = (&model.graph, &model.loops);
    let blocks = || analysis.expression.uses().map(|used| &graph[used.block]);
    let start = |id| Some(graph[loops[id].header].order);
    let top = analysis
        .region
        .sites
        .iter()
        .map(|s| graph[s.block].order)
        .min();
    let mut holders = FxHashSet::default();
    for info in blocks() {
        let mut around = info.innermost_loop.expand();
        while let Some(id) = around.filter(|&id| start(id) >= top && holders.insert(id)) {
            around = loops[id].parent.expand();
        }
    }
    let first = blocks().map(|info| info.order).min();
    holders.retain(|&id| start(id) < first && loops.is_innermost(id));
    holders
}

/// Whether a copy of the expression's loop is less code than splitting its other divisions too.
pub(crate) fn peels_smaller(cx: PlanContext, expression: &Expression) -> bool {
    let innermost = cx.model.graph[expression.home].innermost_loop.expand();
    let may_peel = expression.is_partially_invariant && !cx.rules.effort.is_exhaustive;
    innermost.filter(|_| may_peel).is_some_and(|id| {
        let around = &cx.model.loops[id];
        let others = around.divisions.saturating_sub(1) as usize;
        others * 2 * expression.guard_size() > around.size as usize
    })
}

/// The body of a loop that is tested at the top and not at the bottom.
fn rotatable_body(cx: PlanContext, id: LoopId) -> Option<BlockId> {
    let (graph, loops) = (&cx.model.graph, &cx.model.loops);
    let header = loops[id].header;
    if !loops[id].is_natural
        || graph[header].size > LARGEST_TEST
        || graph.predecessors(header).len() > 8 * MOST_LATCHES
    {
        return None;
    }
    let exits = |latch: BlockId| {
        let mut targets = graph.successors(latch).take(2).map(|edge| graph[edge].to);
        targets.any(|to| !loops.contains(graph, id, to))
    };
    let is_tested_at_bottom = loops.latches(graph, id).all(exits);
    // A way out to a cold block is a check, not the loop's test.
    let is_check = graph
        .successors(header)
        .take(2)
        .any(|edge| graph[graph[edge].to].is_cold);
    let body = (loops.body_after_test(graph, id)).filter(|_| !is_tested_at_bottom && !is_check);
    body.filter(|_| unfolding_price(cx, id) <= cx.rules.overheads.jump)
}

/// Rotation saves a jump. But a value that goes round the loop and is needed after it gets a second
/// use, on the way out.
fn unfolding_price(cx: PlanContext, id: LoopId) -> Price {
    let PlanContext { func, model, rules } = cx;
    let (graph, header) = (&model.graph, model.loops[id].header);
    let is_inside = |block| model.loops.contains(graph, id, block);
    let mut back_edges = graph
        .predecessors(header)
        .iter()
        .filter(|&&edge| is_inside(graph[edge].from));
    // With more, the header keeps its parameters, and those take the second use.
    let (Some(&edge), None, true) = (back_edges.next(), back_edges.next(), rules.weighs_lifetimes)
    else {
        return Price::FREE;
    };
    let params = func.dfg.block_params(graph[header].block).iter();
    let arguments = params.zip(graph.call(func, edge).args(&func.dfg.value_lists));
    let shared = arguments.filter(|&(&param, _)| model.values[param].uses() > 1);
    let prices = shared.filter_map(|(_, argument)| {
        Some(model.unfolding_price(func, rules, argument.as_value()?, |_| false))
    });
    prices.fold(Price::FREE, |sum, price| sum + price)
}
