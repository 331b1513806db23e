//! Collects a profile from running code.

use super::flow::{FlowGraph, Site, conserve, dominators_and_loops};
use super::{Profile, probes};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Type};
use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// The counters of one instrumented function. Clones share them.
///
/// **The function's code writes to memory that this value owns.** Keep it, or a clone, for as long
/// as that code may run, and run the code only in this process.
///
/// Counts are exact even after a trap or an exception, and while the function is in a call.
/// Increments are not atomic, so threads that run the function at once make them approximate.
#[derive(Clone, Debug)]
#[must_use = "the instrumented code writes to these counters, so they must outlive it"]
pub struct Counters {
    blank: Profile,
    inserted: EntitySet<Block>,
    graph: FlowGraph,
    ends: Vec<[usize; 2]>,
    /// The arc that each cell counts.
    arcs: Vec<usize>,
    cells: Arc<[AtomicU64]>,
}

impl Counters {
    /// Adds counting to `func`, which must not have been optimised yet.
    ///
    /// The profile is for `func` as it was before this call, so keep a copy or build it again.
    ///
    /// Code whose `pointer_type` is not this process's cannot reach the counters. Such a function
    /// is left alone: see [`is_counting`](Self::is_counting).
    pub fn instrument(func: &mut Function, pointer_type: Type) -> Self {
        let mut counters = Self {
            blank: Profile::new(func),
            inserted: EntitySet::new(),
            graph: FlowGraph::new(func),
            ends: Vec::new(),
            arcs: Vec::new(),
            cells: Arc::new([]),
        };
        if let Err(reason) = counters.attach(func, pointer_type) {
            log::warn!("{} gets no counters: {reason}", func.name);
        }
        counters
    }

    /// Whether the function got counters. If not, the reason was logged and its profile is empty.
    pub fn is_counting(&self) -> bool {
        !self.cells.is_empty()
    }

    /// The counts so far, of every block and edge.
    pub fn profile(&self) -> Profile {
        if !self.is_counting() {
            return self.blank.clone();
        }
        let mut counts = vec![None; self.ends.len()];
        for (&arc, count) in self.arcs.iter().zip(self.readings()) {
            counts[arc] = Some(count);
        }
        super::unmetered(|meter| {
            conserve(self.graph.vertex_count(), &self.ends, &mut counts, meter)
        });
        // Blocks that were never inserted are no part of the fingerprint, so they may be gone
        // when the function is built again.
        let sites = self
            .graph
            .sites()
            .filter(|(_, site)| self.inserted.contains(site.block));
        Profile {
            counts: sites
                .map(|(arc, site)| (site, counts[arc].unwrap_or(0)))
                .collect(),
            ..self.blank
        }
    }

    /// The sum of all counters, to find hot functions. Each finished call and each trip round a
    /// loop adds at least one.
    pub fn total(&self) -> u64 {
        self.readings().fold(0, u64::saturating_add)
    }

    fn readings(&self) -> impl Iterator<Item = u64> {
        self.cells.iter().map(|cell| cell.load(Ordering::Relaxed))
    }

    fn attach(&mut self, func: &mut Function, pointer_type: Type) -> Result<(), &'static str> {
        if Type::int(usize::BITS as u16) != Some(pointer_type) {
            return Err("its pointers are not this process's");
        }
        if !self.graph.is_closed() {
            return Err("it branches to a block that does not exist");
        }
        let flags = probes::memory_flags(func).ok_or("it has no room for more memory flags")?;
        self.inserted.extend(func.layout.blocks());
        self.ends = self.graph.ends(|block| may_leak(func, block));
        let chosen = self.choose_sites(func);
        self.arcs = chosen.iter().map(|&(arc, _)| arc).collect();
        self.cells = chosen.iter().map(|_| AtomicU64::new(0)).collect();
        let addresses = self.cells.iter().map(|c| c.as_ptr().expose_provenance());
        let sites = chosen.iter().map(|&(_, site)| site);
        probes::insert(func, pointer_type, flags, sites.zip(addresses));
        Ok(())
    }

    /// The arcs of a spanning tree follow from the others, so only the others get counters. The
    /// tree takes the deepest loops first, and there the edges that a counter would have to split.
    fn choose_sites(&self, func: &Function) -> Vec<(usize, Site)> {
        let (_, loops) = dominators_and_loops(func);
        let mut sites: Vec<_> = self.graph.sites().collect();
        sites.sort_by_cached_key(|&(arc, Site { block, slot })| {
            let depth = loops
                .loop_level(block)
                .min(loops.loop_level(self.graph.target(arc)));
            let splits = slot.is_some() && self.graph.edge_arcs(block).len() > 1;
            Reverse((depth, splits, slot.is_some()))
        });
        let mut leaders: Vec<usize> = (0..self.graph.vertex_count()).collect();
        sites.retain(|&(arc, _)| {
            let [tail, head] = self.ends[arc].map(|vertex| leader(&mut leaders, vertex));
            leaders[tail.max(head)] = tail.min(head);
            tail == head
        });
        sites.sort_unstable();
        sites
    }
}

/// The representative of a vertex in a union-find forest.
fn leader(leaders: &mut [usize], mut vertex: usize) -> usize {
    while leaders[vertex] != vertex {
        leaders[vertex] = leaders[leaders[vertex]];
        vertex = leaders[vertex];
    }
    vertex
}

/// Whether a run can enter `block` and not, or not yet, leave it by a branch.
fn may_leak(func: &Function, block: Block) -> bool {
    func.layout.block_insts(block).any(|inst| {
        let data = &func.dfg.insts[inst];
        let opcode = data.opcode();
        let accesses = opcode.can_load() || opcode.can_store();
        let flags = data.memflags().map(|flags| func.dfg.mem_flags[flags]);
        let faults = accesses && !flags.is_some_and(|flags| flags.notrap());
        faults || opcode.can_trap() || opcode.is_call()
    })
}
