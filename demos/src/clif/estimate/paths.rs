//! Adds up the prices of blocks along the paths through a function.
//!
//! Two versions of a function are to be compared, so nothing here may depend on how a loop is
//! written. Every loop makes the same number of trips, whatever its exits, and a branch around a
//! loop is not taken: otherwise, the test in front of a rotated loop would halve its cost.

use super::listing::Prices;
use super::nest::Nest;
use crate::clif::flow::Flow;
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Opcode};

pub const TRIPS: f64 = 32.0;

/// The cost of one call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Estimate {
    /// With even odds at each branch.
    pub usual: f64,
    /// With each branch going its cheapest way. Work hoisted out of an arm shows here as a loss.
    pub leanest: f64,
    /// How deep its loops nest.
    pub depth: usize,
}

/// The way from some point to the end of its loop's trip, or of the function.
#[derive(Clone, Copy, Default)]
struct Rest {
    usual: f64,
    leanest: f64,
    /// The loops on the way: a bit for each, modulo the width.
    loops: u128,
}

impl Rest {
    fn after(self, price: f64) -> Self {
        Self {
            usual: self.usual + price,
            leanest: self.leanest + price,
            ..self
        }
    }

    fn skips_loops_of(&self, other: &Self) -> bool {
        self.loops != other.loops && self.loops & other.loops == self.loops
    }
}

pub fn estimate(func: &Function, flow: &Flow, prices: &Prices) -> Estimate {
    // For a loop's header: the whole loop and what follows it, as seen from outside.
    let mut rests = SecondaryMap::<Block, Rest>::new();
    let mut exits = SecondaryMap::<Block, Vec<(Block, f64)>>::new();
    let (mut rest, mut depth) = (Rest::default(), 0);
    let (nest, mut bit) = (Nest::of(flow), 1_u128);
    // The targets of back edges come later in postorder, and so still have a rest of nothing.
    for &block in flow.dominators.cfg_postorder() {
        let (around, edges) = (nest.around(block).next(), &prices.edges[block]);
        for &(to, price) in edges {
            let left = (nest.around(block)).take_while(|&left| !nest.contains(Some(left), to));
            if let Some(outermost) = left.last() {
                exits[outermost].push((to, price));
            }
        }
        let ways = |edges: &[(Block, f64)], within: Option<Block>| {
            let staying = edges.iter().filter(|&&(to, _)| nest.contains(within, to));
            let has_warm = staying.clone().any(|&(to, _)| !is_cold(func, to));
            let likely = staying.filter(|&&(to, _)| !(has_warm && is_cold(func, to)));
            Vec::from_iter(likely.map(|&(to, price)| rests[nest.entrance(within, to)].after(price)))
        };
        // An arm of a switch is no likelier for holding a loop.
        rest = choose(ways(edges, around), edges.len() <= 2).after(prices.blocks[block]);
        if around == Some(block) {
            let next = choose(ways(&exits[block], nest.around(block).nth(1)), true);
            bit = bit.rotate_left(1);
            rest = Rest {
                usual: rest.usual * TRIPS + next.usual,
                leanest: rest.leanest * TRIPS + next.leanest,
                loops: next.loops | bit,
            };
        }
        rests[block] = rest;
        depth = depth.max(nest.around(block).count());
    }
    // The entry comes last.
    Estimate {
        usual: rest.usual,
        leanest: rest.leanest,
        depth,
    }
}

fn choose(mut ways: Vec<Rest>, enters_loops: bool) -> Rest {
    let loops = ways.iter().fold(0, |all, way| all | way.loops);
    let fullest = ways
        .iter()
        .copied()
        .max_by_key(|way| way.loops.count_ones());
    let Some(fullest) = fullest else {
        return Rest::default();
    };
    ways.retain(|way| !(enters_loops && way.skips_loops_of(&fullest)));
    Rest {
        usual: ways.iter().map(|way| way.usual).sum::<f64>() / ways.len() as f64,
        leanest: ways.iter().map(|way| way.leanest).fold(f64::MAX, f64::min),
        loops,
    }
}

fn is_cold(func: &Function, block: Block) -> bool {
    let last = func.layout.last_inst(block);
    func.layout.is_cold(block)
        || last.is_some_and(|inst| func.dfg.insts[inst].opcode() == Opcode::Trap)
}
