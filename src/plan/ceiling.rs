//! How far up an expression could profitably go. Nothing above that is mapped.

use super::savings::Standing;
use super::{Expression, Scene};
use crate::model::{BlockId, Lead, Motive, Order};
use crate::solver::{Exhausted, Meter};

/// The larger a loop, the more must be at stake to map it, up to this size.
const MOST_CHARGED_BLOCKS: u32 = 64;

/// The place in reverse postorder at which the walk back from the uses stops.
pub(crate) fn ceiling(
    scene: Scene,
    expression: &Expression,
    lead: Lead,
    standing: &Standing,
    meter: &mut Meter,
) -> Result<Order, Exhausted> {
    let Scene { func, model, rules } = scene;
    let graph = &model.graph;
    let mut top = expression.home;
    if expression.sinks {
        return Ok(graph[top].order);
    }
    // Neighbours are close, so this walks far less than going up to `top` from each.
    for pair in expression.occurrences.windows(2) {
        let above = graph.common_dominator(pair[0].block, pair[1].block, meter)?;
        top = std::cmp::min_by_key(top, above, |&block| graph[block].order);
    }
    let is_translated = lead.motive == Motive::Translated || !rules.weighs_lifetimes;
    if is_translated && let Some((join, twin)) = model.translated_twin(func, lead.inst) {
        top = graph.common_dominator(top, twin, meter)?;
        top = graph.common_dominator(top, graph[join].idom, meter)?;
    }
    let mut at_stake = standing.total;
    while let Some(above) = above_loop(scene, expression, top, at_stake) {
        meter.spend(1)?;
        top = above;
        at_stake = at_stake.min(standing.copy.times(graph[top].frequency));
    }
    Ok(graph[top].order)
}

/// The block in front of the loop around `block`, if the expression might leave that loop.
fn above_loop(
    scene: Scene,
    expression: &Expression,
    block: BlockId,
    at_stake: f64,
) -> Option<BlockId> {
    let Scene { model, rules, .. } = scene;
    let around = &model.loops[model.graph[block].innermost_loop.expand()?];
    let header = &model.graph[around.header];
    let leaves = &expression.term.leaves;
    let is_steady = leaves
        .iter()
        .all(|&leaf| model.is_steady(leaf, header.order));
    let bulk = f64::from(around.blocks.min(MOST_CHARGED_BLOCKS));
    let holding = rules
        .overheads
        .iteration
        .times(1.0)
        .max(rules.overheads.block.times(bulk / 2.0));
    let is_worth_holding = at_stake > holding * header.frequency || !rules.weighs_lifetimes;
    (rules.is_for_speed() && is_steady && is_worth_holding || rules.chaos.is_some())
        .then_some(header.idom)
}
