//! The paper's enlarged invalidation set, in two sweeps.

use super::sweep::Sweep;
use super::{Cost, Exhausted, Meter, Node, Problem};
use bumpalo::Bump;

pub(super) fn enforce<C: Cost>(
    arena: &Bump,
    problem: &mut Problem<C>,
    meter: &mut Meter,
) -> Result<(), Exhausted> {
    // A node is certain to reach a use once all its successors are. Counting them down never
    // admits a cycle, so a loop that might not end is unsafe.
    let mut backwards = Sweep::backwards(arena, problem, meter)?;
    let doubtful = arena.alloc_slice_fill_copy(problem.node_count(), 0_u32);
    for edge in &problem.edges {
        doubtful[edge.from.index()] += 1;
    }
    let certain = arena.alloc_slice_fill_iter(problem.roles.iter().map(|role| role.is_use()));
    backwards.grow(certain, meter, |_, node| {
        doubtful[node.index()] -= 1;
        doubtful[node.index()] == 0 && !problem.is_invalidating(node)
    })?;

    let invalid = arena.alloc_slice_fill_iter(problem.roles.iter().map(|role| role.invalidates()));
    Sweep::forwards(arena, problem, meter)?.grow(invalid, meter, |_, to| !certain[to.index()])?;
    for node in (0..invalid.len()).filter(|&node| invalid[node]) {
        problem.add_invalidation(Node::new(node));
    }
    Ok(())
}
