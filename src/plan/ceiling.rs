//! How far up an expression could profitably go. Nothing above that is mapped.

use super::{Expression, Scene};
use crate::model::{BlockId, Lead, Motive, Order};
use crate::solver::{Exhausted, Meter};

/// `standing` is what the expression costs where it stands, and so the most that a move can save.
pub(crate) fn ceiling(
    scene: Scene,
    expression: &Expression,
    lead: Lead,
    standing: f64,
    meter: &mut Meter,
) -> Result<Order, Exhausted> {
    let Scene { func, model, rules } = scene;
    let graph = &model.graph;
    let mut top = expression.home;
    if expression.sinks {
        return Ok(graph[top].order);
    }
    for occurrence in &expression.occurrences {
        top = graph.common_dominator(top, occurrence.block, meter)?;
    }
    let is_translated = lead.motive == Motive::Translated || !rules.weighs_lifetimes;
    if is_translated && let Some((join, twin)) = model.translated_twin(func, lead.inst) {
        top = graph.common_dominator(top, twin, meter)?;
        top = graph.common_dominator(top, graph[join].idom, meter)?;
    }
    while let Some(above) = above_loop(scene, expression, top, standing) {
        meter.spend(1)?;
        top = above;
    }
    Ok(graph[top].order)
}

/// The block in front of the loop around `block`, if the expression might leave that loop.
fn above_loop(
    scene: Scene,
    expression: &Expression,
    block: BlockId,
    standing: f64,
) -> Option<BlockId> {
    let Scene { model, rules, .. } = scene;
    let header = &model.graph[model.loops[model.graph[block].innermost_loop.expand()?].header];
    let leaves = &expression.term.leaves;
    let is_steady = leaves
        .iter()
        .all(|&leaf| model.is_steady(leaf, header.order));
    let is_worth_holding = standing > rules.overheads.iteration.times(header.frequency);
    (rules.is_for_speed() && is_steady && is_worth_holding || rules.chaos.is_some())
        .then_some(header.idom)
}
