//! How far up an expression could profitably go. Nothing above that is mapped.

use super::baseline::Baseline;
use super::{Expression, PlanContext};
use crate::cost::effort::MOST_CHARGED_BLOCKS;
use crate::flow::{BlockId, Order};
use crate::model::{Candidate, Opportunity};
use crate::solver::{Exhausted, Meter};

/// The place in reverse postorder at which the walk back from the uses stops.
pub(crate) fn ceiling(
    cx: PlanContext,
    expression: &Expression,
    candidate: Candidate,
    baseline: &Baseline,
    meter: &mut Meter,
) -> Result<Order, Exhausted> {
    let PlanContext { func, model, rules } = cx;
    let graph = &model.flow.graph;
    let mut top = expression.home;
    if expression.sinks {
        return Ok(graph[top].order);
    }
    // Neighbours are close, so this walks far less than going up to `top` from each.
    for pair in expression.occurrences.windows(2) {
        let above = graph.common_dominator(pair[0].block, pair[1].block, meter)?;
        top = std::cmp::min_by_key(top, above, |&block| graph[block].order);
    }
    let is_translated = candidate.opportunity == Opportunity::Translated || !rules.weighs_lifetimes;
    if is_translated && let Some((join, twin)) = model.translated_twin(func, candidate.inst) {
        top = graph.common_dominator(top, twin, meter)?;
        top = graph.common_dominator(top, graph[join].idom, meter)?;
    }
    let mut most_saved = baseline.total;
    while let Some(above) = above_loop(cx, expression, top, most_saved) {
        meter.spend(1)?;
        top = above;
        most_saved = most_saved.min(baseline.copy.times(graph[top].frequency));
    }
    Ok(graph[top].order)
}

/// The block in front of the loop around `block`, if the expression might leave that loop.
fn above_loop(
    cx: PlanContext,
    expression: &Expression,
    block: BlockId,
    most_saved: f64,
) -> Option<BlockId> {
    let PlanContext { model, rules, .. } = cx;
    let around = &model.flow.loops[model.flow.graph[block].innermost_loop.expand()?];
    let header = &model.flow.graph[around.header];
    let leaves = &expression.term.leaves;
    let is_partially_invariant = leaves
        .iter()
        .all(|&leaf| model.is_partially_invariant(leaf, header.order));
    let bulk = f64::from(around.blocks.min(MOST_CHARGED_BLOCKS));
    let holding = rules
        .overheads
        .iteration
        .times(1.0)
        .max(rules.overheads.block.times(bulk / 2.0));
    let is_worth_holding = most_saved > holding * header.frequency || !rules.weighs_lifetimes;
    (rules.is_for_speed() && is_partially_invariant && is_worth_holding
        || rules.effort.is_exhaustive)
        .then_some(header.idom)
}
