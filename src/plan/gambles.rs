//! Bounds the loss from a wrong guess. Hoisting work out of a conditional arm bets that the arm
//! runs at least once for each entry to its loop, and only a profile can know that.

use super::{Expression, Scene};
use crate::model::{BlockId, LoopId, Price};
use cranelift_codegen::ir::Block;
use rustc_hash::FxHashMap;

/// The most that is staked in each iteration of an outer loop, and in each call: about one and two
/// divisions with the work around them.
const STAKE_IN_LOOP: Price = Price::whole(24);
const STAKE_IN_CALL: Price = Price::whole(48);
/// An arm that runs in fewer of its loop's iterations than this is conditional.
const NEARLY_ALWAYS: f64 = 0.7;

/// A loop that an expression may not leave for just anywhere.
#[derive(Clone, Copy)]
pub(crate) struct Gamble {
    id: LoopId,
    stake: Price,
}

impl Gamble {
    pub(crate) fn allows(self, scene: Scene, block: BlockId) -> bool {
        let (graph, loops) = (&scene.model.graph, &scene.model.loops);
        let limit = match loops.depth(graph, block) {
            0 => STAKE_IN_CALL,
            _ => STAKE_IN_LOOP,
        };
        self.stake <= limit || loops.contains(graph, self.id, block)
    }
}

/// The dearest expression of each arm. The dearest is tried first, and if it is too much, the arm
/// is not hoisted from piece by piece either.
#[derive(Default)]
pub(crate) struct Gambles {
    stakes: FxHashMap<Block, Price>,
}

impl Gambles {
    pub(crate) fn clear(&mut self) {
        self.stakes.clear();
    }

    /// The bet in moving `expression`, of which a copy costs `price`, if there is one.
    pub(crate) fn assess(
        &mut self,
        scene: Scene,
        expression: &Expression,
        price: Price,
    ) -> Option<Gamble> {
        let Scene { model, rules, .. } = scene;
        let home = &model.graph[expression.home];
        let id = home.innermost_loop.expand()?;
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
        let stake = self.stakes.entry(home.block).or_default();
        *stake = price.max(*stake);
        Some(Gamble { id, stake: *stake })
    }
}
