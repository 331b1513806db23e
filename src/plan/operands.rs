//! Extended lifetime optimality: in a loop that is short of registers, a move may pay for its own
//! register by freeing an operand's.

use super::lifetimes::Shortage;
use super::region::Region;
use super::{Expression, PlanContext, baseline};
use crate::cost::RegisterClass;
use crate::solver::{Extension, Operand};
use cranelift_codegen::ir::{Inst, Value};
use smallvec::SmallVec;

/// Tables have eight states for each node of a bag, so larger regions get the plain solver.
const MOST_SITES: usize = 24;
/// An operand with more uses than this is taken to be needed anyway.
const MOST_USES: u32 = 16;

/// Prices the shortages with the operands in mind. Returns what the operands cost as things stand,
/// or `None` if no operand could be freed, so that the plain solver gives the same answer.
pub(crate) fn extend(
    cx: PlanContext,
    expression: &Expression,
    region: &Region,
    shortages: &[Shortage],
    extension: &mut Extension<u64>,
) -> Option<u64> {
    if shortages.is_empty() || region.bindings.len() > 1 || region.sites.len() > MOST_SITES {
        return None;
    }
    let dying = expression.uses().flat_map(|occurrence| {
        baseline::dying_steps(cx, &expression.term, occurrence.inst).into_iter()
    });
    let dying: SmallVec<[Inst; 16]> = dying.map(|(inst, _)| inst).collect();
    let is_freed = |leaf: Value, shortage: &Shortage| is_freed(cx, leaf, shortage, &dying);
    let leaves = expression.term.leaves.iter().copied();
    let mut freed = leaves.filter(|&leaf| shortages.iter().any(|s| is_freed(leaf, s)));
    let operands = [Some(freed.next()?), freed.next()];

    extension.clear();
    let mut baseline = 0;
    for shortage in shortages {
        let counts = operands.map(|leaf| leaf.is_some_and(|leaf| is_freed(leaf, shortage)));
        let cost = |temporary: bool, left: bool, right: bool| {
            let held = [temporary, left && counts[0], right && counts[1]];
            shortage.spill * held.into_iter().map(u64::from).sum::<u64>()
        };
        extension.set_lifetime(shortage.node, cost);
        baseline += cost(false, true, true);
        for (operand, counts) in Operand::BOTH.into_iter().zip(counts) {
            // As things stand it is live here, and only a computation that leaves can change that.
            if !counts {
                extension.add_need(operand, shortage.node);
            }
        }
    }
    Some(baseline)
}

/// Whether the loop needs `leaf` for this expression alone.
fn is_freed(cx: PlanContext, leaf: Value, shortage: &Shortage, dying: &[Inst]) -> bool {
    let PlanContext { func, model, .. } = cx;
    let is_inside = |block| {
        model
            .flow
            .loops
            .contains(&model.flow.graph, shortage.id, block)
    };
    let info = &model.values[leaf];
    if info.uses() > MOST_USES
        || is_inside(info.block)
        || RegisterClass::of(func.dfg.value_type(leaf)).0 != shortage.class
    {
        return false;
    }
    let users = model.values.users(leaf);
    let mut inside = users
        .filter(|&user| model.flow.graph.block_of(func, user).is_some_and(is_inside))
        .peekable();
    inside.peek().is_some() && inside.all(|user| dying.contains(&user))
}
