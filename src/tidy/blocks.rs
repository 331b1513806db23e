//! Joins a block to the one that jumps to it, where copying has left it no other way in. Lowering
//! folds a load only within a block, and takes time for each.
//!
//! ```text
//! block2:
//!     v3 = load.i64 v0
//!     jump block1             ; goes
//! block1:                     ; a rotated loop's test
//!     v4 = iadd v2, v3
//! ```

use crate::Stop;
use crate::flow::{BlockId, Graph};
use crate::pass::Pass;
use cranelift_codegen::ir::{Function, Opcode};

pub(crate) fn merge(pass: &mut Pass) -> Result<(), Stop> {
    let moves = &pass.report.moves;
    if moves.rotated_loops + moves.peeled_loops + moves.threaded_branches == 0 {
        return Ok(());
    }
    pass.refresh()?;
    let (func, graph) = (&mut pass.ctx.func, &pass.flow.graph);
    pass.meter.spend(graph.len() + graph.length() / 4)?;
    for first in graph.blocks() {
        let (head, mut last) = (graph[first].block, first);
        while let Some(next) =
            sequel(func, graph, last).filter(|_| func.layout.is_block_inserted(head))
        {
            func.layout.remove_inst(graph[last].terminator);
            while let Some(inst) = func.layout.first_inst(graph[next].block) {
                func.layout.remove_inst(inst);
                func.layout.append_inst(inst, head);
            }
            func.layout.remove_block(graph[next].block);
            pass.report.moves.merged_blocks += 1;
            pass.has_edited = true;
            last = next;
        }
    }
    if pass.has_edited {
        pass.forget_flow();
    }
    Ok(())
}

/// The block that always follows `block`, and no other.
fn sequel(func: &Function, graph: &Graph, block: BlockId) -> Option<BlockId> {
    let next = graph[graph.successors(block).next()?].to;
    let [from, to] = [block, next].map(|id| &graph[id]);
    // `get_exception_handler_address` names a call by its block.
    let is_joinable = graph.predecessors(next).len() == 1
        && func.dfg.insts[from.terminator].opcode() == Opcode::Jump
        && func.dfg.num_block_params(to.block) == 0
        && func.layout.is_cold(from.block) == func.layout.is_cold(to.block)
        && func.dfg.insts[to.terminator].exception_table().is_none();
    is_joinable.then_some(next)
}
