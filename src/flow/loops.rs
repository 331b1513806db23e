//! The loop forest. An irreducible cycle counts as a loop under its first block.

use super::{BlockId, EdgeId, Graph, LoopId, Order};
use crate::cost::frequency::USUAL_SHARE;
use crate::memory::Summary;
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{EntityRef, PrimaryMap};
use std::ops::{Index, Range};

#[derive(Clone, Debug)]
pub(crate) struct Loop {
    pub(crate) header: BlockId,
    pub(crate) parent: PackedOption<LoopId>,
    /// Whether the header is the only way in.
    pub(crate) is_natural: bool,
    pub(crate) depth: u32,
    /// Its blocks, with those of the loops inside it.
    pub(crate) blocks: u32,
    /// What its own blocks may do, and those of them that run in most iterations.
    pub(crate) possible: Summary,
    pub(crate) usual: Summary,
    /// The instructions that run in one trip, with those of the loops inside it.
    pub(crate) work: f64,
    /// Its instructions, with those of the loops inside it. Both are known once the flow is weighed.
    pub(crate) length: u32,
    /// The preorder numbers of this loop and of all inside it.
    subtree: Range<u32>,
    /// The outermost loop around this one, or itself. While building, a union-find link.
    pub(crate) outer: LoopId,
    first_member: PackedOption<BlockId>,
    /// Where `Loops::entrances` lists the blocks that branch into it from outside.
    entrances: Range<usize>,
}

#[derive(Default)]
pub(crate) struct Loops {
    loops: PrimaryMap<LoopId, Loop>,
    first_outside: PackedOption<BlockId>,
    next_member: Vec<PackedOption<BlockId>>,
    entrances: Vec<BlockId>,
    stack: Vec<BlockId>,
}

impl Loops {
    pub(crate) fn build(&mut self, graph: &mut Graph, meter: &mut Meter) -> Result<(), Exhausted> {
        self.loops.clear();
        self.entrances.clear();
        self.stack.clear();
        meter.spend(graph.len())?;
        for header in graph.blocks().rev() {
            let sources = graph.predecessors(header).iter().map(|&e| graph[e].from);
            self.stack.extend(sources.filter(|&latch| latch >= header));
            if !self.stack.is_empty() {
                self.collect_body(graph, header, meter)?;
            }
        }
        self.number();
        self.list_members(graph);
        Ok(())
    }

    fn push_predecessors(&mut self, graph: &Graph, block: BlockId) {
        let edges = graph.predecessors(block);
        self.stack.extend(edges.iter().map(|&e| graph[e].from));
    }

    /// Walks back to `header` from the latches on the stack.
    fn collect_body(
        &mut self,
        graph: &mut Graph,
        header: BlockId,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let id = self.loops.next_key();
        self.loops.push(Loop {
            header,
            parent: None.into(),
            is_natural: true,
            depth: 1,
            blocks: 1,
            possible: Summary::default(),
            usual: Summary::default(),
            work: 0.0,
            length: 0,
            subtree: 0..1,
            outer: id,
            first_member: None.into(),
            entrances: self.entrances.len()..0,
        });
        graph[header].innermost_loop = id.into();
        while let Some(block) = self.stack.pop() {
            meter.spend(1)?;
            if block < header {
                self.loops[id].is_natural = false;
                self.entrances.push(block);
            } else if let Some(inner) = graph[block].innermost_loop.expand() {
                let child = self.outermost_so_far(inner);
                if child != id {
                    self.loops[child].parent = id.into();
                    self.loops[child].outer = id;
                    self.loops[id].is_natural &= self.loops[child].is_natural;
                    self.loops[id].blocks += self.loops[child].blocks;
                    self.loops[id].subtree.end += self.loops[child].subtree.end;
                    let entrances = self.loops[child].entrances.clone();
                    self.stack.extend_from_slice(&self.entrances[entrances]);
                }
            } else {
                graph[block].innermost_loop = id.into();
                self.loops[id].blocks += 1;
                self.push_predecessors(graph, block);
            }
        }
        let sources = graph.predecessors(header).iter().map(|&e| graph[e].from);
        self.entrances.extend(sources.filter(|&from| from < header));
        self.loops[id].entrances.end = self.entrances.len();
        Ok(())
    }

    fn outermost_so_far(&mut self, mut id: LoopId) -> LoopId {
        while self.loops[id].outer != id {
            let skip = self.loops[self.loops[id].outer].outer;
            self.loops[id].outer = skip;
            id = skip;
        }
        id
    }

    /// Turns subtree sizes into preorder ranges. Each range grows as its children are handed out.
    fn number(&mut self) {
        let mut next_root = 0;
        for id in self.loops.keys().rev() {
            let size = self.loops[id].subtree.end;
            let (next, depth) = match self.loops[id].parent.expand() {
                Some(parent) => {
                    let parent = &mut self.loops[parent];
                    (&mut parent.subtree.end, parent.depth + 1)
                }
                None => (&mut next_root, 1),
            };
            let start = *next;
            *next += size;
            self.loops[id].subtree = start..start + 1;
            self.loops[id].depth = depth;
            self.loops[id].outer = self.loops[self.loops[id].outer].outer;
        }
    }

    fn list_members(&mut self, graph: &Graph) {
        self.first_outside = None.into();
        self.next_member.resize(graph.len(), None.into());
        for block in graph.blocks().rev() {
            let level = match self.headed_by(graph, block) {
                Some(id) => self.loops[id].parent,
                None => graph[block].innermost_loop,
            };
            let first = match level.expand() {
                Some(id) => &mut self.loops[id].first_member,
                None => &mut self.first_outside,
            };
            self.next_member[block.index()] = std::mem::replace(first, block.into());
        }
    }

    pub(crate) fn summarise(&mut self, graph: &Graph) {
        for info in graph.blocks().map(|block| &graph[block]) {
            let Some(id) = info.innermost_loop.expand() else {
                continue;
            };
            let this = &mut self.loops[id];
            let share = info.frequency / graph[this.header].frequency.max(f64::MIN_POSITIVE);
            this.possible.include(info.summary);
            if share >= USUAL_SHARE {
                this.usual.include(info.summary);
            }
        }
    }

    /// Gives each loop its length and its work, and returns the work of a call.
    pub(super) fn add_up_work(&mut self, graph: &Graph) -> f64 {
        let mut outside = (0, 0.0);
        let mut add =
            |loops: &mut PrimaryMap<LoopId, Loop>, to: PackedOption<LoopId>, length, work| {
                let sums = match to.expand().map(|id| &mut loops[id]) {
                    Some(this) => (&mut this.length, &mut this.work),
                    None => (&mut outside.0, &mut outside.1),
                };
                *sums.0 += length;
                *sums.1 += work;
            };
        for this in self.loops.values_mut() {
            (this.length, this.work) = (0, 0.0);
        }
        for info in graph.blocks().map(|block| &graph[block]) {
            let work = info.frequency * f64::from(info.length);
            add(&mut self.loops, info.innermost_loop, info.length, work);
        }
        for id in self.loops.keys() {
            let Loop {
                header,
                parent,
                length,
                work,
                ..
            } = self.loops[id];
            add(&mut self.loops, parent, length, work);
            self.loops[id].work = work / graph[header].frequency.max(f64::MIN_POSITIVE);
        }
        outside.1 / graph[Graph::ENTRY].frequency.max(1.0)
    }

    pub(crate) fn len(&self) -> usize {
        self.loops.len()
    }

    pub(crate) fn inner_first(&self) -> impl DoubleEndedIterator<Item = LoopId> + use<> {
        self.loops.keys()
    }

    /// The blocks directly in `level` after its header, with each inner loop's header standing
    /// for that loop, in reverse postorder. Blocks that the stage added are missing.
    pub(crate) fn members(&self, level: Option<LoopId>) -> impl Iterator<Item = BlockId> {
        let first = level.map_or(self.first_outside, |id| self.loops[id].first_member);
        std::iter::successors(first.expand(), |b| self.next_member[b.index()].expand())
    }

    pub(crate) fn is_innermost(&self, id: LoopId) -> bool {
        self.loops[id].subtree.len() == 1
    }

    pub(crate) fn headed_by(&self, graph: &Graph, block: BlockId) -> Option<LoopId> {
        let id = graph[block].innermost_loop.expand()?;
        (self.loops[id].header == block).then_some(id)
    }

    pub(crate) fn contains(&self, graph: &Graph, id: LoopId, block: BlockId) -> bool {
        graph[block].innermost_loop.expand().is_some_and(|inner| {
            let number = self.loops[inner].subtree.start;
            self.loops[id].subtree.contains(&number)
        })
    }

    pub(crate) fn depth(&self, graph: &Graph, block: BlockId) -> u32 {
        let innermost = graph[block].innermost_loop.expand();
        innermost.map_or(0, |id| self.loops[id].depth)
    }

    /// Where the block's innermost loop starts: a value defined earlier is invariant in it.
    pub(crate) fn start(&self, graph: &Graph, block: BlockId) -> Option<Order> {
        let id = graph[block].innermost_loop.expand()?;
        Some(graph[self.loops[id].header].order)
    }

    /// The header and then the [`members`](Self::members).
    pub(crate) fn own_blocks(&self, id: LoopId) -> impl Iterator<Item = BlockId> {
        std::iter::once(self.loops[id].header).chain(self.members(Some(id)))
    }

    /// The edges that reach the header from outside.
    pub(crate) fn entries<'a>(
        &'a self,
        graph: &'a Graph,
        id: LoopId,
    ) -> impl Iterator<Item = EdgeId> + 'a {
        let edges = graph.predecessors(self.loops[id].header).iter().copied();
        edges.filter(move |&edge| !self.contains(graph, id, graph[edge].from))
    }

    /// The blocks that branch back to the header.
    pub(crate) fn latches<'a>(
        &'a self,
        graph: &'a Graph,
        id: LoopId,
    ) -> impl Iterator<Item = BlockId> + 'a {
        let edges = graph.predecessors(self.loops[id].header).iter();
        edges
            .map(|&edge| graph[edge].from)
            .filter(move |&from| self.contains(graph, id, from))
    }
}

impl Index<LoopId> for Loops {
    type Output = Loop;
    fn index(&self, id: LoopId) -> &Loop {
        &self.loops[id]
    }
}
