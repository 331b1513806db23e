//! Safety: the places from which the expression is certain to be the next thing that matters.
//!
//! This is a least fixpoint, counted back from the uses. So a cycle without a use is never safe:
//! it might not end.

use super::accessed::Accessed;
use super::region::{BindingId, Link, Passage, Point, Region};
use super::{Expression, PlanContext};
use crate::flow::EdgeId;
use crate::memory::Hazard;
use crate::solver::{Exhausted, Meter, Node};
use cranelift_codegen::ir::Inst;
use rustc_hash::FxHashSet;

#[derive(Clone, Copy)]
struct State {
    /// Ways out that are not yet known to reach a use.
    open: usize,
    /// A use that is reached. If the expression may trap, all have its source location.
    witness: Option<Inst>,
}

#[derive(Default)]
pub(crate) struct Anticipation {
    states: Vec<State>,
    safe: Vec<Node>,
    /// One edge can lead from one exit to several bindings, and must count once.
    counted: FxHashSet<(Node, EdgeId)>,
    /// Whether the term may be inserted wherever its own leaves are available, and its
    /// translations too.
    speculates_own: bool,
    speculates_all: bool,
    pub(crate) accessed: Accessed,
}

impl Anticipation {
    pub(crate) fn compute(
        &mut self,
        cx: PlanContext,
        expression: &Expression,
        region: &Region,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let speculates = cx.rules.speculates;
        // A sunk expression only moves to where the original has already run.
        self.speculates_all = expression.sinks || speculates && expression.hazard == Hazard::None;
        self.speculates_own = speculates && expression.hazard == Hazard::OtherAddress;
        self.states.clear();
        self.accessed.clear();
        if self.speculates_all || self.speculates_own && region.bindings.len() == 1 {
            return Ok(());
        }
        self.counted.clear();
        self.safe.clear();
        for (index, site) in region.sites.iter().enumerate() {
            let (open, witness) = match site.point {
                Point::Use(inst) => (0, Some(inst)),
                Point::Exit => (cx.model.flow.graph.successors(site.block).len(), None),
                Point::Entry | Point::Source | Point::Supply(_) => (1, None),
            };
            self.states.push(State { open, witness });
            self.safe.extend(witness.map(|_| Node::new(index)));
        }
        while let Some(node) = self.safe.pop() {
            meter.spend(region.links_into(node).len())?;
            for link in &region.links[region.links_into(node)] {
                self.count(cx, expression, region, link);
            }
        }
        Ok(())
    }

    /// Counts a link whose target is safe.
    fn count(&mut self, cx: PlanContext, expression: &Expression, region: &Region, link: &Link) {
        if link.barrier.is_some() || !matches!(region[link.from].point, Point::Entry | Point::Exit)
        {
            return;
        }
        if let Passage::Edge(edge, _) = link.passage
            && region.bindings.len() > 1
            && !self.counted.insert((link.from, edge))
        {
            return;
        }
        let reached = self.states[link.to.index()].witness;
        let state = &mut self.states[link.from.index()];
        let location = |witness: Option<Inst>| witness.map(|inst| cx.func.srcloc(inst));
        state.witness = state.witness.or(reached);
        if expression.hazard != Hazard::Traps || location(state.witness) == location(reached) {
            state.open -= 1;
            if state.open == 0 {
                self.safe.push(link.from);
            }
        }
    }

    /// The use that is certain to follow `node`, if this was needed and there is one.
    pub(crate) fn witness(&self, node: Node) -> Option<Inst> {
        let state = self.states.get(node.index())?;
        state.witness.filter(|_| state.open == 0)
    }

    /// Whether the expression may be computed on `link`.
    pub(crate) fn permits(&self, region: &Region, link: &Link) -> bool {
        let binding = match (link.passage, region[link.to].point) {
            (Passage::Impassable, _) => return false,
            (Passage::Within, Point::Use(_) | Point::Supply(_)) => return true,
            (Passage::Within, _) => region[link.to].binding,
            (Passage::Edge(_, binding), _) => binding,
        };
        self.speculates_all
            || self.speculates_own && binding == BindingId::OWN
            || self.witness(link.to).is_some()
            || binding == BindingId::OWN && self.accessed.covers(link)
    }
}
