//! Solves the nodes that series and parallel reductions leave, in the order of a decomposition.

use super::decomposition::append_by_rank;
use super::network::Network;
use super::tables::{State, Tables};
use super::{Cost, Meter, Ranking, Unsolved};
use bumpalo::Bump;
use bumpalo::collections::Vec as BumpVec;

pub(super) fn solve<C: Cost>(
    arena: &Bump,
    network: &Network<'_, C>,
    ranking: &mut impl Ranking,
    max_cells: usize,
    meter: &mut Meter,
    live: &mut [bool],
) -> Result<(), Unsolved> {
    let mut order = BumpVec::with_capacity_in(network.open_count, arena);
    append_by_rank(arena, &mut order, network.open_nodes(), ranking, meter)?;
    let states = arena.alloc_slice_fill_copy(live.len(), State::Fixed(false));
    let mut tables = Tables::new(arena, order.len());
    for (variable, node) in (0..).map(State::Variable).zip(&order) {
        meter.spend(2)?;
        states[node.index()] = variable;
        let bias = network.bias[node.index()];
        tables.add(
            [variable],
            |[live]| if live { bias.live } else { bias.dead },
        );
    }
    for arc in network.links() {
        meter.spend(1)?;
        if let Some(ends) = network.open_ends(arc) {
            meter.spend(2)?;
            tables.add(ends.map(|node| states[node.index()]), |ends| match ends {
                [false, true] => network.cost(arc),
                [true, false] => network.cost(arc.reverse()),
                _ => C::ZERO,
            });
        }
    }
    for (node, &value) in order.iter().zip(tables.minimise(max_cells, meter)?) {
        live[node.index()] = value;
    }
    Ok(())
}
