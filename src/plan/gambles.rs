//! Bounds the loss from a wrong guess. Hoisting work out of a conditional arm bets that the arm
//! runs, and only a profile can know that. So each loop has one allowance for such work, which goes
//! to the most valuable candidates first, and the hoisted values get only registers that are free.

use super::{Expression, Scene};
use crate::model::{BlockId, LoopId, Price};
use cranelift_codegen::ir::Block;
use rustc_hash::FxHashMap;

/// The most that is staked on each entry to a loop: a division or a root, with the work around it.
const STAKE: Price = Price::whole(24);
/// An arm that runs in fewer of its loop's iterations than this is conditional.
const NEARLY_ALWAYS: f64 = 0.7;

/// A loop whose conditional work an expression is.
#[derive(Clone, Copy)]
pub(crate) struct Gamble {
    id: LoopId,
    may_leave: bool,
}

impl Gamble {
    pub(crate) fn allows(self, scene: Scene, block: BlockId) -> bool {
        self.may_leave || self.is_inside(scene, block)
    }

    fn is_inside(self, scene: Scene, block: BlockId) -> bool {
        (scene.model.loops).contains(&scene.model.graph, self.id, block)
    }
}

/// What has left each loop's arms, by the loop's header.
#[derive(Default)]
pub(crate) struct Gambles {
    staked: FxHashMap<Block, Price>,
}

impl Gambles {
    pub(crate) fn clear(&mut self) {
        self.staked.clear();
    }

    /// The bet in moving `expression`, of which a copy costs `price`, if there is one.
    pub(crate) fn assess(
        &self,
        scene: Scene,
        expression: &Expression,
        price: Price,
    ) -> Option<Gamble> {
        let Scene { model, rules, .. } = scene;
        let id = model.graph[expression.home].innermost_loop.expand()?;
        let header = &model.graph[model.loops[id].header];
        let frequencies = expression
            .uses()
            .map(|used| model.graph[used.block].frequency);
        if rules.is_profiled
            || !rules.weighs_lifetimes
            || !expression.is_steady
            || frequencies.sum::<f64>() >= NEARLY_ALWAYS * header.frequency
        {
            return None;
        }
        let staked = self.staked.get(&header.block).copied().unwrap_or_default();
        Some(Gamble {
            id,
            may_leave: staked + price <= STAKE,
        })
    }

    /// Notes that work of this price is being placed so that it is live in `blocks`.
    pub(crate) fn commit(
        &mut self,
        scene: Scene,
        gamble: Gamble,
        blocks: &[BlockId],
        price: Price,
    ) {
        let header = scene.model.loops[gamble.id].header;
        if blocks.contains(&header) {
            let staked = self
                .staked
                .entry(scene.model.graph[header].block)
                .or_default();
            *staked = *staked + price;
        }
    }
}
