//! Execution counts for a function, and the counters that collect them.

mod counters;
mod error;
mod estimate;
mod fingerprint;
mod flow;
mod format;
mod probes;

pub use counters::Counters;
pub use error::ProfileError;

use crate::solver::{Exhausted, Meter};
use cranelift_codegen::ir::{Block, Function};
use fingerprint::Fingerprint;
use flow::{FlowGraph, Site};
use std::collections::BTreeMap;

/// Any change to the stored layout or to the fingerprint needs a new version.
const VERSION: u32 = 1;

/// How often the blocks and edges of one function ran.
///
/// It belongs to the function as the embedder built it, before any optimisation. Any counts may be
/// left out, and they need not add up: they steer placement, and never decide what is correct.
///
/// ```
/// # let text = "function %f(i8) {\nblock0(v0: i8):\nbrif v0, block1, block2\nblock1:\nreturn\nblock2:\nreturn\n}";
/// # let func = cranelift_reader::parse_functions(text)?.remove(0);
/// use lospre::{Options, Profile};
///
/// let entry = func.layout.entry_block().unwrap();
/// let mut profile = Profile::new(&func);
/// profile.set_block_count(entry, 1000);
/// profile.set_edge_count(entry, 0, 990);
/// let options = Options::default().with_profile(profile);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    fingerprint: Fingerprint,
    counts: BTreeMap<Site, u64>,
}

impl Profile {
    /// A profile of `func` without any counts.
    pub fn new(func: &Function) -> Self {
        Self {
            fingerprint: unmetered(|meter| Fingerprint::of(func, meter)),
            counts: BTreeMap::new(),
        }
    }

    /// Sets how often `block` was entered. If the function has no such block, the profile is
    /// refused when it is used.
    pub fn set_block_count(&mut self, block: Block, count: u64) {
        self.counts.insert(Site::block(block), count);
    }

    /// Sets how often `block` was left by the branch at index `slot` of its terminator's
    /// `branch_destination`. If there is no such edge, the profile is refused when it is used.
    ///
    /// The slots of `brif` are then and else. The default of `br_table` is first, and the normal
    /// return of `try_call` is last.
    pub fn set_edge_count(&mut self, block: Block, slot: usize, count: u64) {
        self.counts.insert(Site::edge(block, slot), count);
    }

    /// The count that was set for `block`.
    pub fn block_count(&self, block: Block) -> Option<u64> {
        self.counts.get(&Site::block(block)).copied()
    }

    /// The count that was set for an edge.
    pub fn edge_count(&self, block: Block, slot: usize) -> Option<u64> {
        self.counts.get(&Site::edge(block, slot)).copied()
    }

    /// This profile as the stage reads it for `func`: with a count for every block and edge.
    ///
    /// Missing counts are exact where conservation of flow determines them, and estimates
    /// elsewhere. It fails exactly when the stage would refuse the profile.
    pub fn completed(&self, func: &Function) -> Result<Self, ProfileError> {
        let resolved = unmetered(|meter| self.resolve(func, meter))?;
        let mut profile = self.clone();
        for block in func.layout.blocks() {
            profile.set_block_count(block, resolved.block(block));
            for (slot, &count) in resolved.edges(block).iter().enumerate() {
                profile.set_edge_count(block, slot, count);
            }
        }
        Ok(profile)
    }

    pub(crate) fn resolve(
        &self,
        func: &Function,
        meter: &mut Meter,
    ) -> Result<Result<EdgeCounts, ProfileError>, Exhausted> {
        if let Err(error) = self.fingerprint.check(Fingerprint::of(func, meter)?) {
            return Ok(Err(error));
        }
        let graph = FlowGraph::new(func);
        let mut counts = vec![None; graph.arc_count()];
        for (index, (&site, &count)) in self.counts.iter().enumerate() {
            let Some(arc) = graph.arc(site) else {
                return Ok(Err(site.missing()));
            };
            counts[arc] = Some(count);
            charge_batch(index, meter)?;
        }
        meter.spend(graph.arc_count())?;
        estimate::complete(func, &graph, &mut counts, meter)?;
        let counts = counts.into_iter().map(Option::unwrap_or_default).collect();
        Ok(Ok(EdgeCounts { graph, counts }))
    }
}

/// Charges for items in whole batches, so that no budget hides that a small profile does not fit.
fn charge_batch(index: usize, meter: &mut Meter) -> Result<(), Exhausted> {
    const BATCH: usize = 512;
    if (index + 1).is_multiple_of(BATCH) {
        meter.spend(BATCH)?;
    }
    Ok(())
}

fn unmetered<T>(work: impl FnOnce(&mut Meter) -> Result<T, Exhausted>) -> T {
    work(&mut Meter::unlimited()).expect("a meter without limits never runs out")
}

/// A count for every block and edge of a function as it was built. They need not add up.
#[derive(Clone, Debug)]
pub(crate) struct EdgeCounts {
    graph: FlowGraph,
    counts: Vec<u64>,
}

impl EdgeCounts {
    /// Zero for a block that the function did not have.
    pub fn block(&self, block: Block) -> u64 {
        let arc = self.graph.arc(Site::block(block));
        arc.map_or(0, |arc| self.counts[arc])
    }

    /// By branch slot. Empty for a block that the function did not have.
    pub fn edges(&self, block: Block) -> &[u64] {
        &self.counts[self.graph.edge_arcs(block)]
    }
}
