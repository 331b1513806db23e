//! Bounds the loss from a wrong guess. Hoisting work out of a conditional arm assumes that the arm
//! runs, and only a profile can know that. So each loop has one allowance for such work, which goes
//! to the most valuable candidates first, and the hoisted values get only registers that are free.

use super::{Expression, PlanContext};
use crate::cost::Price;
use crate::cost::frequency::{SPECULATION_ALLOWANCE, UNCONDITIONAL_SHARE};
use crate::flow::{BlockId, LoopId};
use cranelift_codegen::ir::Block;
use rustc_hash::FxHashMap;

/// A loop whose conditional work an expression is.
#[derive(Clone, Copy)]
pub(crate) struct Speculation {
    id: LoopId,
    may_leave: bool,
}

impl Speculation {
    pub(crate) fn allows(self, cx: PlanContext, block: BlockId) -> bool {
        self.may_leave || self.is_inside(cx, block)
    }

    fn is_inside(self, cx: PlanContext, block: BlockId) -> bool {
        (cx.model.flow.loops).contains(&cx.model.flow.graph, self.id, block)
    }
}

/// What has left each loop's arms, by the loop's header.
#[derive(Default)]
pub(crate) struct Allowances {
    spent: FxHashMap<Block, Price>,
}

impl Allowances {
    pub(crate) fn clear(&mut self) {
        self.spent.clear();
    }

    /// The speculation in moving `expression`, of which a copy costs `price`, if there is one.
    pub(crate) fn assess(
        &self,
        cx: PlanContext,
        expression: &Expression,
        price: Price,
    ) -> Option<Speculation> {
        let PlanContext { model, rules, .. } = cx;
        let id = model.flow.graph[expression.home].innermost_loop.expand()?;
        let header = &model.flow.graph[model.flow.loops[id].header];
        let frequencies = expression
            .uses()
            .map(|used| model.flow.graph[used.block].frequency);
        if rules.is_profiled
            || !rules.weighs_lifetimes
            || !expression.is_partially_invariant
            || frequencies.sum::<f64>() >= UNCONDITIONAL_SHARE * header.frequency
        {
            return None;
        }
        let spent = self.spent.get(&header.block).copied().unwrap_or_default();
        Some(Speculation {
            id,
            may_leave: spent + price <= SPECULATION_ALLOWANCE,
        })
    }

    /// Notes that work of this price is being placed so that it is live in `blocks`.
    pub(crate) fn commit(
        &mut self,
        cx: PlanContext,
        speculation: Speculation,
        blocks: &[BlockId],
        price: Price,
    ) {
        let header = cx.model.flow.loops[speculation.id].header;
        if blocks.contains(&header) {
            let spent = self
                .spent
                .entry(cx.model.flow.graph[header].block)
                .or_default();
            *spent = *spent + price;
        }
    }
}
