//! The block graph on dense indices. An edge is a terminator and a slot, so parallel edges differ.

use crate::Stop;
use crate::clif::{self, targets};
use crate::memory::Summary;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntityRef, PrimaryMap, entity_impl};
use cranelift_codegen::ir::{Block, BlockCall, Function, Inst, InstructionData, Value, ValueDef};
use rustc_hash::FxHashSet;
use std::ops::{Index, IndexMut, Range};

/// A block of the graph. Those present at the start are numbered in reverse postorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BlockId(u32);
entity_impl!(BlockId);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct EdgeId(u32);
entity_impl!(EdgeId);

/// Inner loops have lower numbers than the loops around them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LoopId(u32);
entity_impl!(LoopId);

/// A place in reverse postorder, with room on either side for the blocks that the stage adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Order(u32);

impl Order {
    pub(crate) const FIRST: Self = Self(0);
    const SPACING: u32 = 4;

    pub(crate) fn just_after(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct BlockInfo {
    pub(crate) block: Block,
    pub(crate) terminator: Inst,
    pub(crate) order: Order,
    /// A dominator, and the immediate one unless a block was added. It only guides searches.
    pub(crate) idom: BlockId,
    pub(crate) innermost_loop: PackedOption<LoopId>,
    pub(crate) is_cold: bool,
    /// Its instructions when the graph was built.
    pub(crate) length: u32,
    pub(crate) summary: Summary,
    pub(crate) frequency: f64,
    successors: Range<u32>,
    predecessors: Range<u32>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct EdgeInfo {
    pub(crate) from: BlockId,
    pub(crate) to: BlockId,
    pub(crate) frequency: f64,
}

#[derive(Default)]
pub(crate) struct Graph {
    blocks: PrimaryMap<BlockId, BlockInfo>,
    edges: PrimaryMap<EdgeId, EdgeInfo>,
    incoming: Vec<EdgeId>,
    /// By `Block`. Entries of blocks outside the layout are left over from other functions.
    ids: Vec<BlockId>,
    tables: FxHashSet<(bool, u32)>,
    length: usize,
}

impl Graph {
    pub(crate) const ENTRY: BlockId = BlockId(0);

    pub(crate) fn build(
        &mut self,
        func: &Function,
        domtree: &DominatorTree,
        meter: &mut Meter,
    ) -> Result<(), Stop> {
        self.blocks.clear();
        self.edges.clear();
        self.tables.clear();
        self.length = 0;
        self.ids.resize(func.dfg.num_blocks(), Self::ENTRY);
        for (index, block) in domtree.cfg_rpo().enumerate() {
            self.ids[block.index()] = BlockId::new(index);
        }
        for (index, &block) in (0..).zip(domtree.cfg_rpo()) {
            let idom = domtree.idom(block).map_or(Self::ENTRY, |b| self.id(b));
            let terminator = func
                .layout
                .last_inst(block)
                .ok_or(Stop::Unsupported("a block is empty"))?;
            self.claim_table(&func.dfg.insts[terminator])?;
            let id = self.add_block(func, block, terminator, Order(index * Order::SPACING), idom);
            self.add_successors(func, id);
            meter.spend(1 + self.successors(id).len())?;
            self.length += self[id].length as usize;
        }
        self.index_predecessors();
        Ok(())
    }

    /// Takes in the blocks' new instructions, and tells whether the graph is otherwise as it was.
    pub(super) fn revise(
        &mut self,
        func: &Function,
        domtree: &DominatorTree,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let known = self.blocks.values().map(|info| &info.block);
        if !domtree.cfg_rpo().eq(known) {
            return Ok(false);
        }
        meter.spend(self.edges.len())?;
        self.length = 0;
        for id in self.blocks() {
            let block = self[id].block;
            let Some(terminator) = func.layout.last_inst(block) else {
                return Ok(false);
            };
            let calls = targets(func, terminator).iter();
            let known = self.successors(id).map(|edge| self[self[edge].to].block);
            if !known.eq(calls.map(|call| call.block(&func.dfg.value_lists)))
                || self[id].is_cold != clif::is_cold(func, block)
            {
                return Ok(false);
            }
            self[id].terminator = terminator;
            self[id].length = func.layout.block_insts(block).count() as u32;
            self.length += self[id].length as usize;
        }
        Ok(true)
    }

    /// An edit to one branch must not change another. The verifier does not check this.
    fn claim_table(&mut self, data: &InstructionData) -> Result<(), Stop> {
        let table = match (data, data.exception_table()) {
            (InstructionData::BranchTable { table, .. }, _) => (false, table.as_u32()),
            (_, Some(table)) => (true, table.as_u32()),
            _ => return Ok(()),
        };
        if self.tables.insert(table) {
            Ok(())
        } else {
            Err(Stop::Unsupported("two branches share one table"))
        }
    }

    fn index_predecessors(&mut self) {
        for edge in self.edges.values() {
            self.blocks[edge.to].predecessors.end += 1;
        }
        let mut start = 0;
        for info in self.blocks.values_mut() {
            let count = info.predecessors.end;
            info.predecessors = start..start;
            start += count;
        }
        self.incoming.clear();
        self.incoming.resize(self.edges.len(), EdgeId(0));
        for (id, edge) in &self.edges {
            let range = &mut self.blocks[edge.to].predecessors;
            self.incoming[range.end as usize] = id;
            range.end += 1;
        }
    }

    /// Adds a block with no edges.
    pub(crate) fn add_block(
        &mut self,
        func: &Function,
        block: Block,
        terminator: Inst,
        order: Order,
        idom: BlockId,
    ) -> BlockId {
        if self.ids.len() <= block.index() {
            self.ids.resize(block.index() + 1, Self::ENTRY);
        }
        self.ids[block.index()] = self.blocks.next_key();
        self.blocks.push(BlockInfo {
            block,
            terminator,
            order,
            idom,
            innermost_loop: None.into(),
            is_cold: clif::is_cold(func, block),
            length: func.layout.block_insts(block).count() as u32,
            summary: Summary::default(),
            frequency: 1.0,
            successors: 0..0,
            predecessors: 0..0,
        })
    }

    /// Adds an edge for each of the block's targets, whose predecessors are not yet told.
    pub(crate) fn add_successors(&mut self, func: &Function, from: BlockId) {
        let start = self.edges.len() as u32;
        for call in targets(func, self[from].terminator) {
            let to = self.id(call.block(&func.dfg.value_lists));
            let frequency = 1.0;
            self.edges.push(EdgeInfo {
                from,
                to,
                frequency,
            });
        }
        self.blocks[from].successors = start..self.edges.len() as u32;
    }

    pub(crate) fn set_predecessors(&mut self, block: BlockId, edges: &[EdgeId]) {
        let start = self.incoming.len() as u32;
        self.incoming.extend_from_slice(edges);
        self.blocks[block].predecessors = start..self.incoming.len() as u32;
        for &edge in edges {
            self.edges[edge].to = block;
        }
    }

    /// Puts `edge` in the place of the block's predecessor at `position`.
    pub(crate) fn replace_predecessor(&mut self, block: BlockId, position: usize, edge: EdgeId) {
        let start = self[block].predecessors.start as usize;
        self.incoming[start + position] = edge;
    }

    pub(crate) fn len(&self) -> usize {
        self.blocks.len()
    }

    /// The instructions in all blocks when the graph was built.
    pub(crate) fn length(&self) -> usize {
        self.length
    }

    pub(crate) fn blocks(&self) -> impl DoubleEndedIterator<Item = BlockId> + use<> {
        (0..self.blocks.len() as u32).map(BlockId)
    }

    pub(crate) fn edges(&self) -> impl Iterator<Item = &EdgeInfo> {
        self.edges.values()
    }

    /// The id of a block that is in the layout.
    pub(crate) fn id(&self, block: Block) -> BlockId {
        self.ids[block.index()]
    }

    /// The block of `inst`, unless it has been removed.
    pub(crate) fn block_of(&self, func: &Function, inst: Inst) -> Option<BlockId> {
        func.layout.inst_block(inst).map(|block| self.id(block))
    }

    pub(crate) fn successors(
        &self,
        block: BlockId,
    ) -> impl ExactSizeIterator<Item = EdgeId> + use<> {
        self[block].successors.clone().map(EdgeId)
    }

    pub(crate) fn predecessors(&self, block: BlockId) -> &[EdgeId] {
        let range = &self[block].predecessors;
        &self.incoming[range.start as usize..range.end as usize]
    }

    /// The edge's index among its terminator's targets.
    pub(crate) fn slot(&self, edge: EdgeId) -> usize {
        (edge.0 - self[self[edge].from].successors.start) as usize
    }

    pub(crate) fn call(&self, func: &Function, edge: EdgeId) -> BlockCall {
        targets(func, self[self[edge].from].terminator)[self.slot(edge)]
    }

    /// The edge as a terminator and one of its slots.
    pub(crate) fn branch(&self, edge: EdgeId) -> (Inst, usize) {
        (self[self[edge].from].terminator, self.slot(edge))
    }

    /// The value that `value` has on the far side of `edge`. `None` if it is a call's result or an
    /// exception's payload, which have no name there.
    pub(crate) fn translate(&self, func: &Function, edge: EdgeId, value: Value) -> Option<Value> {
        match func.dfg.value_def(value) {
            ValueDef::Param(block, index) if block == self[self[edge].to].block => {
                let call = self.call(func, edge);
                call.args(&func.dfg.value_lists).nth(index)?.as_value()
            }
            _ => Some(value),
        }
    }

    pub(crate) fn common_dominator(
        &self,
        mut a: BlockId,
        mut b: BlockId,
        meter: &mut Meter,
    ) -> Result<BlockId, Exhausted> {
        let mut steps = 0;
        while a != b {
            if self[a].order > self[b].order {
                a = self[a].idom;
            } else {
                b = self[b].idom;
            }
            steps += 1;
        }
        meter.spend(steps / 4)?;
        Ok(a)
    }
}

impl Index<BlockId> for Graph {
    type Output = BlockInfo;
    fn index(&self, id: BlockId) -> &BlockInfo {
        &self.blocks[id]
    }
}

impl IndexMut<BlockId> for Graph {
    fn index_mut(&mut self, id: BlockId) -> &mut BlockInfo {
        &mut self.blocks[id]
    }
}

impl Index<EdgeId> for Graph {
    type Output = EdgeInfo;
    fn index(&self, id: EdgeId) -> &EdgeInfo {
        &self.edges[id]
    }
}

impl IndexMut<EdgeId> for Graph {
    fn index_mut(&mut self, id: EdgeId) -> &mut EdgeInfo {
        &mut self.edges[id]
    }
}
