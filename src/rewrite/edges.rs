//! Edits to the edges of the block graph.

use super::Editor;
use crate::clif;
use crate::clif::Role;
use crate::flow::{BlockId, EdgeId};
use cranelift_codegen::ir::{Block, Inst, Value};

impl Editor<'_> {
    /// Passes `values` on the edge into `block` from its predecessor at `position`.
    pub(super) fn append_arguments(&mut self, block: BlockId, position: usize, values: &[Value]) {
        let graph = &self.model.flow.graph;
        let (branch, slot) = graph.branch(graph.predecessors(block)[position]);
        let (to, mut arguments) = clif::target(self.func, branch, slot);
        for &value in values {
            arguments.push(value.into());
            self.model.values.add_use(value, branch, Role::Argument);
        }
        clif::set_target(self.func, branch, slot, to, &arguments);
        self.steps += 1 + arguments.len() / 4;
    }

    /// Puts a block on `edge`, and returns its jump. The target's predecessors keep their order.
    pub(super) fn split(&mut self, edge: EdgeId) -> Inst {
        let graph = &self.model.flow.graph;
        let (from, (branch, slot)) = (graph[graph[edge].from].block, graph.branch(edge));
        for argument in clif::target(self.func, branch, slot)
            .1
            .iter()
            .filter_map(|arg| arg.as_value())
        {
            self.model.values.drop_use(argument, Role::Argument);
        }
        let (block, jump) = clif::split_edge(self.func, (from, branch), slot);
        let id = self.add_edge_block(edge, block, jump);
        for &param in self.func.dfg.block_params(block) {
            self.model.define_param(self.rules, param, id);
        }
        self.adopt(jump);
        self.moves.split_edges += 1;
        jump
    }

    fn add_edge_block(&mut self, edge: EdgeId, block: Block, jump: Inst) -> BlockId {
        let (graph, loops) = (&mut self.model.flow.graph, &self.model.flow.loops);
        let info = graph[edge];
        let order = graph[info.from].order.just_after();
        let id = graph.add_block(self.func, block, jump, order, info.from);
        graph.add_successors(self.func, id);
        let mut around = graph[info.from].innermost_loop.expand();
        while let Some(left) = around.filter(|&id| !loops.contains(graph, id, info.to)) {
            around = loops[left].parent.expand();
            self.steps += 1;
        }
        graph[id].innermost_loop = around.into();
        graph[id].frequency = info.frequency;
        let position = graph.predecessors(info.to).iter().position(|&e| e == edge);
        self.steps += graph.predecessors(info.to).len() / 16;
        for (onward, position) in graph.successors(id).zip(position) {
            graph[onward].frequency = info.frequency;
            graph.replace_predecessor(info.to, position, onward);
        }
        graph.set_predecessors(id, &[edge]);
        id
    }
}
