//! Edits to the edges of the block graph.

use super::Editor;
use crate::model::{BlockId, EdgeId, Role};
use cranelift_codegen::ir::{Block, BlockArg, BlockCall, Inst, InstructionData, Opcode, Value};
use smallvec::SmallVec;

pub(super) type Arguments = SmallVec<[BlockArg; 16]>;

impl Editor<'_> {
    /// Writes a fresh call into the slot, because two slots can share one's storage.
    pub(super) fn set_target(
        &mut self,
        branch: Inst,
        slot: usize,
        to: Block,
        arguments: &[BlockArg],
    ) {
        let dfg = &mut self.func.dfg;
        let call = BlockCall::new(to, arguments.iter().copied(), &mut dfg.value_lists);
        let data = &mut dfg.insts[branch];
        data.branch_destination_mut(&mut dfg.jump_tables, &mut dfg.exception_tables)[slot] = call;
        self.steps += 1 + arguments.len() / 4;
    }

    pub(super) fn arguments(&self, edge: EdgeId) -> Arguments {
        let call = self.model.graph.call(self.func, edge);
        call.args(&self.func.dfg.value_lists).collect()
    }

    /// Points the edge's slot at `to`. The graph and the use counts are the caller's business.
    pub(super) fn set_edge(&mut self, edge: EdgeId, to: BlockId, arguments: &[BlockArg]) {
        let graph = &self.model.graph;
        let branch = graph[graph[edge].from].terminator;
        self.set_target(branch, graph.slot(edge), graph[to].block, arguments);
    }

    /// Passes `values` on the edge into `block` from its predecessor at `position`.
    pub(super) fn append_arguments(&mut self, block: BlockId, position: usize, values: &[Value]) {
        let graph = &self.model.graph;
        let edge = graph.predecessors(block)[position];
        let branch = graph[graph[edge].from].terminator;
        let mut arguments = self.arguments(edge);
        for &value in values {
            arguments.push(value.into());
            self.model.values.add_use(value, branch, Role::Argument);
        }
        self.set_edge(edge, block, &arguments);
    }

    /// Puts a block on `edge`, and returns its jump. The target's predecessors keep their order.
    pub(super) fn split(&mut self, edge: EdgeId) -> Inst {
        let info = self.model.graph[edge];
        let [from, to] = [info.from, info.to].map(|end| self.model.graph[end].clone());
        let block = self.func.dfg.make_block();
        self.func.layout.insert_block_after(block, from.block);
        if from.is_cold || to.is_cold {
            self.func.layout.set_cold(block);
        }
        // A call's results and an exception's payload exist only on the edge itself.
        let (mut arguments, mut forwarded) = (self.arguments(edge), Arguments::new());
        for (index, argument) in arguments.iter_mut().enumerate() {
            if let Some(value) = argument.as_value() {
                self.model.values.drop_use(value, Role::Argument);
            } else {
                let ty = self
                    .func
                    .dfg
                    .value_type(self.func.dfg.block_params(to.block)[index]);
                let param = self.func.dfg.append_block_param(block, ty);
                forwarded.push(std::mem::replace(argument, param.into()));
            }
        }
        let jump = InstructionData::Jump {
            opcode: Opcode::Jump,
            destination: BlockCall::new(to.block, arguments, &mut self.func.dfg.value_lists),
        };
        let jump = self.func.dfg.make_inst(jump);
        self.func.layout.append_inst(jump, block);
        self.copy_location(from.terminator, jump);

        let id = self.add_edge_block(edge, block, jump);
        self.set_edge(edge, id, &forwarded);
        for &param in self.func.dfg.block_params(block) {
            self.model.define_param(self.rules, param, id);
        }
        self.adopt(jump);
        self.moves.split_edges += 1;
        jump
    }

    fn add_edge_block(&mut self, edge: EdgeId, block: Block, jump: Inst) -> BlockId {
        let (graph, loops) = (&mut self.model.graph, &self.model.loops);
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
