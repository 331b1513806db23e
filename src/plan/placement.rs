//! A solution as edits: what to compute where, what to merge, and what to replace.

use super::anticipation::Anticipation;
use super::region::{BindingId, Passage, Point, Region};
use super::{Expression, PlanContext};
use crate::flow::{BlockId, EdgeId, MergeId, Merges, Origin};
use crate::model::Leaves;
use crate::solver::{Edge, Exhausted, Meter, Node, Solution};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Inst, Opcode};

/// Where a copy of the term goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spot {
    Before(Inst),
    /// In a new block.
    Edge(EdgeId),
}

/// The cheapest spot that runs exactly when `edge` is taken.
pub(crate) fn spot_on(cx: PlanContext, edge: EdgeId) -> Spot {
    let PlanContext { func, model, .. } = cx;
    let graph = &model.flow.graph;
    let (terminator, to) = (graph[graph[edge].from].terminator, graph[edge].to);
    if func.dfg.insts[terminator].opcode() == Opcode::Jump {
        return Spot::Before(terminator);
    }
    let first = func.layout.first_inst(graph[to].block);
    let first = first.filter(|_| graph.predecessors(to).len() == 1);
    first.map_or(Spot::Edge(edge), Spot::Before)
}

pub(crate) struct Insertion {
    pub(crate) spot: Spot,
    pub(crate) leaves: Leaves,
    /// The instruction whose source location the copy's root takes.
    pub(crate) origin: Inst,
    /// Whether its leaves are not those of the uses.
    pub(crate) is_translated: bool,
}

/// An instruction that provides the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Provider {
    /// An occurrence that stays, or a store.
    Existing(Inst),
    /// An index into the insertions.
    Inserted(usize),
}

#[derive(Default)]
pub(crate) struct Placement {
    pub(crate) insertions: Vec<Insertion>,
    /// The entries at which the value is live. Those that are needed get parameters.
    pub(crate) merges: Merges<Provider>,
    /// By merge.
    pub(crate) blocks: Vec<BlockId>,
    /// The uses that take their value from elsewhere.
    pub(crate) replacements: Vec<(Inst, Origin<Provider>)>,
    pub(crate) splits_division: bool,
    pub(crate) is_translated: bool,
    pub(crate) is_forwarded: bool,
    /// In cycles for each call, or bytes.
    pub(crate) saving: f64,
    entries: Vec<Node>,
    /// By node: the value that is live there.
    origins: Vec<Option<Origin<Provider>>>,
    /// By link: the copy that is computed on it.
    computed: Vec<Option<Provider>>,
}

/// A solved region.
#[derive(Clone, Copy)]
pub(crate) struct Solved<'a> {
    pub(crate) cx: PlanContext<'a>,
    pub(crate) expression: &'a Expression,
    pub(crate) region: &'a Region,
    pub(crate) anticipation: &'a Anticipation,
    pub(crate) solution: &'a Solution<u64>,
}

impl Placement {
    /// Turns the solution into edits, and tells whether it changes anything.
    pub(crate) fn finalize(
        &mut self,
        solved: Solved,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let (region, solution) = (solved.region, solved.solution);
        meter.spend(region.sites.len() + region.links.len())?;
        self.list_insertions(solved);
        self.list_entries(solved);
        for node in solution.life_set() {
            let site = &region[node];
            self.is_translated |= site.binding != BindingId::OWN;
            self.is_forwarded |= matches!(site.point, Point::Supply(inst)
                if solved.cx.func.dfg.insts[inst].opcode().can_store());
        }
        // Inside a block a node's value comes from the node before it. Uses are numbered in
        // order, and nothing follows an exit.
        let is_exit = |&node: &Node| region[node].point == Point::Exit;
        let supplies = region
            .nodes()
            .filter(|&n| matches!(region[n].point, Point::Supply(_)));
        let uses = region
            .nodes()
            .filter(|&n| matches!(region[n].point, Point::Use(_)));
        for node in supplies.chain(uses).chain(region.nodes().filter(is_exit)) {
            self.origins[node.index()] = self.arriving(region, region.links_into(node).start);
        }
        self.merges.clear();
        let mut inputs = Vec::new();
        for &entry in &self.entries {
            let arriving = region
                .links_into(entry)
                .map(|link| self.arriving(region, link));
            inputs.extend(arriving.flatten());
            debug_assert_eq!(inputs.len(), region.links_into(entry).len());
            self.merges.add(inputs.drain(..));
        }
        self.merges.resolve(meter)?;
        self.list_replacements(region);
        Ok(!self.replacements.is_empty())
    }

    fn list_insertions(&mut self, solved: Solved) {
        let Solved {
            cx,
            expression,
            region,
            ..
        } = solved;
        (self.is_translated, self.is_forwarded) = (false, false);
        self.insertions.clear();
        self.computed.clear();
        self.computed.resize(region.links.len(), None);
        for index in solved.solution.calculation_set().map(Edge::index) {
            let link = &region.links[index];
            let site = &region[link.to];
            let (spot, binding) = match (link.passage, site.point) {
                (Passage::Edge(edge, binding), _) => (spot_on(cx, edge), binding),
                (_, Point::Use(consumer)) if expression.sinks => {
                    (Spot::Before(consumer), site.binding)
                }
                (_, Point::Use(inst) | Point::Supply(inst)) => {
                    self.computed[index] = Some(Provider::Existing(inst));
                    continue;
                }
                _ => {
                    let terminator = cx.model.flow.graph[site.block].terminator;
                    (Spot::Before(terminator), site.binding)
                }
            };
            let root = expression.term.root().inst;
            let is_translated = binding != BindingId::OWN;
            self.is_translated |= is_translated;
            self.computed[index] = Some(Provider::Inserted(self.insertions.len()));
            self.insertions.push(Insertion {
                spot,
                leaves: region.bindings[binding].leaves.clone(),
                origin: solved.anticipation.witness(link.to).unwrap_or(root),
                is_translated,
            });
        }
    }

    /// Gives each live entry a merge, in reverse postorder.
    fn list_entries(&mut self, solved: Solved) {
        let (region, graph) = (solved.region, &solved.cx.model.flow.graph);
        let live = solved.solution.life_set();
        self.entries.clear();
        self.entries
            .extend(live.filter(|&node| region[node].point == Point::Entry));
        self.entries
            .sort_unstable_by_key(|&node| (graph[region[node].block].order, node));
        self.origins.clear();
        self.origins.resize(region.sites.len(), None);
        self.blocks.clear();
        for (index, &entry) in self.entries.iter().enumerate() {
            self.origins[entry.index()] = Some(Origin::Merge(MergeId::new(index)));
            self.blocks.push(region[entry].block);
        }
    }

    /// Every origin that a replaced use or a new parameter takes its value from.
    pub(crate) fn origins_in_use(&self) -> impl Iterator<Item = Origin<Provider>> {
        let needed = self.merges.ids().filter(|&id| self.merges.is_needed(id));
        let inputs = needed.flat_map(|id| self.merges.inputs(id));
        let replacements = self.replacements.iter().map(|&(_, origin)| origin);
        replacements.chain(inputs.map(|&input| self.merges.label(input)))
    }

    /// The value that comes along a link.
    fn arriving(&self, region: &Region, link: usize) -> Option<Origin<Provider>> {
        let computed = self.computed[link].map(Origin::Definition);
        computed.or(self.origins[region.links[link].from.index()])
    }

    fn list_replacements(&mut self, region: &Region) {
        self.replacements.clear();
        for node in region.nodes() {
            if let (Point::Use(inst), Some(origin)) =
                (region[node].point, self.origins[node.index()])
                && origin != Origin::Definition(Provider::Existing(inst))
            {
                self.replacements.push((inst, self.merges.label(origin)));
            }
        }
    }
}
