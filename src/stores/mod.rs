//! Places stores: lospre on the reversed graph (Lo, Chow, Kennedy, Liu and Tu, PLDI 1998).
//!
//! A store is *pending* where it has been put off. It must be made before anything could see that
//! it is missing, unless another store to the word comes first. So the paper's life set is where it
//! is pending, and a computation is the store itself.
//!
//! ```text
//! block1:
//!     store v1, v0            ; goes to block3, the only place that can see it
//!     brif v9, block3, block2
//! block2:
//!     store v2, v0
//! ```

mod feeding;
mod region;
mod word;

use crate::clif::{self, MOST_PARAMETERS};
use crate::flow::{BlockId, EdgeId, Flow, Graph, Reaching, Ssa};
use crate::memory::Slots;
use crate::pass::Pass;
use crate::solver::{Meter, Solver};
use crate::{Stop, Technique};
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{Inst, Value};
use region::{Decision, Region, Spot};
use word::{Word, Words};

/// Its buffers are kept from one function to the next.
#[derive(Default)]
pub(crate) struct Stores {
    region: Region,
    solver: Solver,
}

/// What has been decided so far. Old stores stay until the end, to keep others from passing them.
struct Edits<'a> {
    ssa: Option<Ssa<'a, Value>>,
    /// The new stores, each with what it is to write.
    added: Vec<(Inst, Reaching<Value>)>,
    /// The edges that need a block before a store can go there.
    wanted_edges: Vec<EdgeId>,
}

impl Stores {
    pub(crate) fn run(&mut self, pass: &mut Pass, slots: &mut Slots) -> Result<(), Stop> {
        if !pass.rules.allows(Technique::StoreSinking) {
            return Ok(());
        }
        pass.weigh()?;
        let mut words = Words::collect(pass, slots)?;
        if words.list.is_empty() {
            return Ok(());
        }
        let flow = std::mem::take(pass.flow);
        let mut edits = Edits {
            ssa: None,
            added: Vec::new(),
            wanted_edges: Vec::new(),
        };
        let result = self.place_all(pass, &flow, &mut words, &mut edits);
        finish(pass, &flow.graph, &words, &mut edits);
        let wanted_edges = edits.wanted_edges;
        *pass.flow = flow;
        split(pass, wanted_edges);
        result
    }

    /// The latest store goes first, so that those that end up together keep their order.
    fn place_all<'a>(
        &mut self,
        pass: &mut Pass,
        flow: &'a Flow,
        words: &mut Words,
        edits: &mut Edits<'a>,
    ) -> Result<(), Stop> {
        let params = |block: BlockId| pass.ctx.func.dfg.num_block_params(flow.graph[block].block);
        let most = flow.graph.blocks().map(params).max();
        for word in std::mem::take(&mut words.list)
            .iter()
            .rev()
            .take(MOST_PARAMETERS.saturating_sub(most.unwrap_or(0)))
        {
            let (func, rules) = (&pass.ctx.func, pass.rules);
            self.region
                .map((func, flow, rules), words, word, &mut pass.meter)?;
            let Some(decision) =
                self.region
                    .solve((func, flow, rules), &mut self.solver, &mut pass.meter)?
            else {
                continue;
            };
            let known = edits.wanted_edges.len();
            edits
                .wanted_edges
                .extend(decision.spots.iter().filter_map(|spot| match *spot {
                    Spot::Edge(edge) => Some(edge),
                    Spot::Start(_) | Spot::End(_) => None,
                }));
            if edits.wanted_edges.len() == known
                && pass.grow(decision.spots.len().saturating_sub(decision.removed.len()))
            {
                let known = edits.added.len();
                edits.apply(pass, &flow.graph, word, &decision)?;
                edits.added[known..]
                    .iter()
                    .for_each(|&(store, _)| words.add(store, word));
                words.doomed.extend(&decision.removed);
            }
        }
        Ok(())
    }
}

impl<'a> Edits<'a> {
    fn apply(
        &mut self,
        pass: &mut Pass,
        graph: &'a Graph,
        word: &Word,
        decision: &Decision,
    ) -> Result<(), Stop> {
        let (func, first) = (&mut pass.ctx.func, word.stores[0].0);
        if !decision.spots.is_empty() {
            let ssa = match &mut self.ssa {
                Some(ssa) => ssa,
                none => none.insert(Ssa::new(graph, &mut pass.meter)?),
            };
            let stored = |store| func.dfg.inst_args(store)[0];
            let definitions = word
                .stores
                .iter()
                .map(|&(store, block)| (block, stored(store)));
            ssa.start_variable(func.dfg.value_type(stored(first)), definitions);
            for &spot in &decision.spots {
                let cursor = FuncCursor::new(func);
                let (mut cursor, value) = match spot {
                    Spot::Start(block) => (
                        cursor.at_first_inst(graph[block].block),
                        ssa.at_entry(block),
                    ),
                    Spot::End(block) => {
                        (cursor.at_last_inst(graph[block].block), ssa.at_exit(block))
                    }
                    Spot::Edge(_) => continue,
                };
                self.added.push((word.insert(&mut cursor), value));
            }
            // The edit has begun, so it runs to its end.
            ssa.finish_variable(&mut Meter::unlimited())?;
        }
        pass.report.moves.sunk_stores += decision.removed.len() as u32;
        pass.note_applied(
            Technique::StoreSinking,
            decision.removed[0],
            decision.saving,
        );
        Ok(())
    }
}

fn finish(pass: &mut Pass, graph: &Graph, words: &Words, edits: &mut Edits) {
    let func = &mut pass.ctx.func;
    if let Some(ssa) = &mut edits.ssa {
        ssa.add_params(func);
        ssa.add_arguments(func, |_, value, _| {
            value.expect("a store moves only where it is available")
        });
        for &(store, value) in &edits.added {
            func.dfg.inst_args_mut(store)[0] = match value {
                Reaching::Definition(value) => value,
                Reaching::Merge(id) => ssa.param(id),
                Reaching::Undefined => unreachable!("a store moves only where it is available"),
            };
        }
    }
    let mut doomed: Vec<Inst> = words.doomed.iter().copied().collect();
    doomed.sort_unstable();
    for store in doomed {
        pass.hints
            .removed_stores
            .extend(func.layout.next_inst(store).map(|next| (store, next)));
        func.layout.remove_inst(store);
        pass.may_have_dead_code = true;
    }
    let added: Vec<Inst> = edits.added.iter().map(|&(store, _)| store).collect();
    if !added.is_empty() {
        pass.report.moves.inserted +=
            added.len() as u32 + feeding::sink(func, graph, pass.rules, &added);
    }
}

/// Gives the edges blocks, and asks for another run to fill them.
fn split(pass: &mut Pass, mut edges: Vec<EdgeId>) {
    edges.sort_unstable_by_key(|edge| edge.as_u32());
    edges.dedup();
    if edges.is_empty() {
        return;
    }
    let Flow { graph, counts, .. } = &mut *pass.flow;
    if let Some(counts) = counts {
        counts.update(graph);
    }
    for edge in edges {
        let (from, (branch, slot)) = (graph[graph[edge].from].block, graph.branch(edge));
        let (middle, _) = clif::split_edge(&mut pass.ctx.func, (from, branch), slot);
        if let Some(counts) = counts {
            counts.split(from, slot, middle);
        }
        pass.report.moves.split_edges += 1;
    }
    (pass.has_edited, pass.wants_repeat) = (true, true);
    pass.forget_flow();
}
