//! Loops that would let work leave if their test or their first iteration were copied in front.

use super::pricing::Variant;
use super::region::{BindingId, Point};
use super::{PlanContext, Planner};
use crate::model::{BlockId, Hazard, LoopId, Model, Price};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::Inst;
use rustc_hash::FxHashSet;

/// Cheaper work is speculated above a loop's test rather than have the test copied.
const DEAREST_BLIND_HOIST: Price = Price::whole(1);
/// The most instructions that are copied, for a test and for a whole loop.
const LARGEST_TEST: u32 = 24;
const LARGEST_PEELED: u32 = 160;
/// Peeling must save a cycle in each iteration for this many copied instructions.
const COPIES_PER_CYCLE: f64 = 16.0;
/// An expression is worth another round if it costs a cycle for this many of the function's
/// instructions, or this many cycles.
const INSTRUCTIONS_PER_CYCLE: f64 = 200.0;
const ALWAYS_WORTH_A_ROUND: f64 = 8.0;
/// Loops with more back edges are not peeled.
const MOST_LATCHES: usize = 8;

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
            Reshaping::Peel => LARGEST_PEELED.min((self.gain * COPIES_PER_CYCLE) as u32),
        }
    }
}

#[derive(Default)]
pub(crate) struct Requests {
    list: Vec<Request>,
    /// Loops that are to be rotated. Their invariants wait for the next round.
    rotating: EntitySet<LoopId>,
    /// Whether there is a later round in which to profit.
    pub(crate) are_heard: bool,
    /// Whether a loop's test may still be one that the front end put on top.
    pub(crate) may_rotate: bool,
}

impl Requests {
    pub(crate) fn clear(&mut self) {
        self.list.clear();
        self.rotating.clear();
    }

    /// Work in the header does not wait: copying it would only put a parameter in its way.
    pub(crate) fn awaits_rotation(&self, model: &Model, block: BlockId) -> bool {
        let innermost = model.graph[block].innermost_loop.expand();
        innermost.is_some_and(|id| self.rotating.contains(id) && model.loops[id].header != block)
    }

    /// One request for each loop, inner loops first. Rotation comes first, being cheaper: whatever
    /// still wants peeling will ask again.
    pub(crate) fn take(&mut self, cx: PlanContext) -> Vec<Request> {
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
}

impl Planner {
    fn request(&mut self, cx: PlanContext, id: LoopId, reshaping: Reshaping, gain: f64) {
        let header = &cx.model.graph[cx.model.loops[id].header];
        if reshaping == Reshaping::Rotate {
            self.requests.rotating.insert(id);
        }
        self.requests.list.push(Request {
            id,
            reshaping,
            gain: gain / header.frequency,
            by: self.expression.term.root().inst,
        });
    }

    /// Whether the solution runs costly work above a loop's test, where it is wasted if the loop
    /// does not run. If so, asks for the loop to be rotated: then the work waits behind the test.
    pub(super) fn prefers_rotation(&mut self, cx: PlanContext, gain: f64) -> bool {
        let PlanContext { model, rules, .. } = cx;
        let is_costly = self.baseline.copy > DEAREST_BLIND_HOIST && self.is_worth_a_round(model);
        if !(self.requests.may_rotate && is_costly && rules.weighs_lifetimes)
            || self.expression.sinks
        {
            return false;
        }
        // Were a loop's own test to wait, it would be copied, and its users would get a parameter.
        let tested = model.loops.headed_by(&model.graph, self.expression.home);
        if tested.is_some_and(|id| rotatable_body(cx, id).is_some()) {
            return false;
        }
        let requested = self.requests.list.len();
        let candidates = self.loops_tested_before_use(model);
        for node in self.region.nodes() {
            let site = &self.region[node];
            if site.point == Point::Entry
                && self.solving.solution.is_live(node)
                && let Some(id) = model.loops.headed_by(&model.graph, site.block)
                && candidates.contains(&id)
                && rotatable_body(cx, id).is_some()
            {
                self.request(cx, id, Reshaping::Rotate, gain);
            }
        }
        self.requests.list.len() > requested
    }

    /// Another round reads the whole function again, so the larger that is, the more must be at stake.
    fn is_worth_a_round(&self, model: &Model) -> bool {
        let stall = self.baseline.stall.map_or(Price::FREE, |stall| stall.price);
        let cycles = (self.baseline.copy + stall).times(1.0);
        cycles >= ALWAYS_WORTH_A_ROUND.min(model.size as f64 / INSTRUCTIONS_PER_CYCLE)
    }

    /// The region's loops that hold a use, and whose header comes before every use. One in front
    /// of the loop, or in its header, would run anyway. Outer loops are left out: regalloc2 guesses
    /// loop depth from block order, and after such a rotation it spills inside the inner loops.
    fn loops_tested_before_use(&self, model: &Model) -> FxHashSet<LoopId> {
        let (graph, loops) = (&model.graph, &model.loops);
        let blocks = || self.expression.uses().map(|used| &graph[used.block]);
        let start = |id| Some(graph[loops[id].header].order);
        let top = self.region.sites.iter().map(|s| graph[s.block].order).min();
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

    /// For an expression that safety keeps in its loop: asks the solver what peeling would gain,
    /// and tells whether it has asked for that.
    pub(super) fn consider_peeling(
        &mut self,
        cx: PlanContext,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let (model, home) = (cx.model, self.expression.home);
        let is_restricted = self.expression.hazard != Hazard::None || !cx.rules.speculates;
        let Some(id) = model.graph[home].innermost_loop.expand() else {
            return Ok(false);
        };
        let is_possible = self.requests.are_heard && model.loops[id].is_natural;
        if !(is_possible && is_restricted && self.is_worth_a_round(model)) {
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
        let Some(gain) = self.try_variant(cx, variant, meter)? else {
            return Ok(false);
        };
        let body = rotatable_body(cx, id).filter(|_| self.requests.may_rotate);
        let is_safe_in_body = self.region.nodes().any(|node| {
            let site = &self.region[node];
            (Some(site.block), site.point, site.binding) == (body, Point::Entry, BindingId::OWN)
                && self.anticipation.witness(node).is_some()
        });
        let reshaping = if is_safe_in_body {
            Reshaping::Rotate
        } else {
            Reshaping::Peel
        };
        self.request(cx, id, reshaping, gain);
        Ok(true)
    }

    /// In chaos mode: asks for arbitrary loops to be rotated or peeled.
    pub(super) fn request_at_random(&mut self, cx: PlanContext) {
        let (model, Some(mut chaos)) = (cx.model, self.chaos) else {
            return;
        };
        for id in model.loops.inner_first() {
            let header = model.loops[id].header;
            if !(self.requests.are_heard && model.loops[id].is_natural && chaos.one_in(4)) {
                continue;
            }
            let rotates =
                model.loops.body_after_test(&model.graph, id).is_some() && chaos.one_in(2);
            self.requests.list.push(Request {
                id,
                reshaping: if rotates {
                    Reshaping::Rotate
                } else {
                    Reshaping::Peel
                },
                gain: f64::from(LARGEST_PEELED),
                by: model.graph[header].terminator,
            });
        }
        self.chaos = Some(chaos);
    }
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
