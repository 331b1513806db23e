//! SSA construction for variables with several definitions (Cytron and others, TOPLAS 1991).
//!
//! A join gets a parameter only if some use asks for it. Nothing is edited until every variable
//! has been answered for, so a pass whose budget ends in the middle has changed nothing.

use super::{BlockId, Dominance, Graph, MergeId};
use crate::clif::{self, MOST_PARAMETERS};
use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::{EntityRef, PrimaryMap};
use cranelift_codegen::ir::{Function, Type, Value};

/// What a variable holds at some place. `D` is the client's name for a definition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reaching<D> {
    Undefined,
    Definition(D),
    Merge(MergeId),
}

/// A block that gives the current variable a new value, at its start or inside or both.
struct Site<D> {
    block: BlockId,
    is_join: bool,
    merge: Option<MergeId>,
    last: Option<D>,
    /// The nearest site that dominates this one.
    parent: Option<usize>,
}

struct Merge {
    block: BlockId,
    ty: Type,
    /// There is one for each of the block's predecessors.
    first_input: usize,
}

pub(crate) struct Ssa<'a, D> {
    graph: &'a Graph,
    dominance: Dominance,
    ty: Type,
    /// In the preorder of the dominator tree.
    sites: Vec<Site<D>>,
    /// By block: its index in `sites` while they are collected.
    site_of: Vec<Option<u32>>,
    merges: PrimaryMap<MergeId, Merge>,
    inputs: Vec<Reaching<D>>,
    /// The merges before this one have their inputs.
    complete: usize,
    params: Vec<Value>,
    steps: usize,
}

impl<'a, D: Copy> Ssa<'a, D> {
    pub(crate) fn new(graph: &'a Graph, meter: &mut Meter) -> Result<Self, Exhausted> {
        let mut dominance = Dominance::default();
        dominance.number(graph);
        dominance.find_frontiers(graph, meter)?;
        Ok(Self {
            graph,
            dominance,
            ty: Type::default(),
            sites: Vec::new(),
            site_of: vec![None; graph.len()],
            merges: PrimaryMap::new(),
            inputs: Vec::new(),
            complete: 0,
            params: Vec::new(),
            steps: 0,
        })
    }

    /// Turns to another variable. Of its definitions in one block, the last one counts.
    pub(crate) fn start_variable(
        &mut self,
        ty: Type,
        definitions: impl IntoIterator<Item = (BlockId, D)>,
    ) {
        self.ty = ty;
        self.sites.clear();
        for (block, definition) in definitions {
            site_in(&mut self.sites, &mut self.site_of, block).last = Some(definition);
        }
        let mut next = 0;
        while let Some(block) = self.sites.get(next).map(|site| site.block) {
            next += 1;
            for join in self.dominance.frontier(block) {
                self.steps += 1;
                site_in(&mut self.sites, &mut self.site_of, join).is_join = true;
            }
        }
        (self.sites).sort_unstable_by_key(|site| self.dominance.position(site.block));
        for index in 0..self.sites.len() {
            let block = self.sites[index].block;
            self.site_of[block.index()] = None;
            self.sites[index].parent = self.dominating_site(index.checked_sub(1), block);
        }
    }

    /// The first of `site` and its parents that dominates `block`.
    fn dominating_site(&mut self, mut site: Option<usize>, block: BlockId) -> Option<usize> {
        while let Some(index) = site {
            self.steps += 1;
            if self.dominance.dominates(self.sites[index].block, block) {
                break;
            }
            site = self.sites[index].parent;
        }
        site
    }

    fn nearest_site(&mut self, block: BlockId) -> Option<usize> {
        let position = |block| self.dominance.position(block);
        let count = (self.sites).partition_point(|site| position(site.block) <= position(block));
        self.dominating_site(count.checked_sub(1), block)
    }

    fn merge_at(&mut self, site: usize) -> Reaching<D> {
        let Site { block, merge, .. } = &mut self.sites[site];
        Reaching::Merge(*merge.get_or_insert_with(|| {
            self.merges.push(Merge {
                block: *block,
                ty: self.ty,
                first_input: 0,
            })
        }))
    }

    fn after(&mut self, site: Option<usize>) -> Reaching<D> {
        match site.map(|index| (index, self.sites[index].last)) {
            None => Reaching::Undefined,
            Some((_, Some(definition))) => Reaching::Definition(definition),
            Some((index, None)) => self.merge_at(index),
        }
    }

    pub(crate) fn at_exit(&mut self, block: BlockId) -> Reaching<D> {
        let site = self.nearest_site(block);
        self.after(site)
    }

    pub(crate) fn at_entry(&mut self, block: BlockId) -> Reaching<D> {
        match self.nearest_site(block) {
            Some(own) if self.sites[own].block == block => match self.sites[own].is_join {
                true => self.merge_at(own),
                false => self.after(self.sites[own].parent),
            },
            above => self.after(above),
        }
    }

    /// Finds the inputs of the merges that the current variable's uses have asked for.
    pub(crate) fn finish_variable(&mut self, meter: &mut Meter) -> Result<(), Exhausted> {
        let graph = self.graph;
        while let Some(merge) = self.merges.get_mut(MergeId::new(self.complete)) {
            self.complete += 1;
            merge.first_input = self.inputs.len();
            for &edge in graph.predecessors(merge.block) {
                let input = self.at_exit(graph[edge].from);
                self.inputs.push(input);
            }
            meter.spend(std::mem::take(&mut self.steps))?;
        }
        meter.spend(std::mem::take(&mut self.steps))
    }

    /// Whether no block would get too many parameters.
    pub(crate) fn fits(&self, func: &Function) -> bool {
        let mut added = vec![0; self.graph.len()];
        self.merges.values().all(|merge| {
            added[merge.block.index()] += 1;
            let own = func.dfg.num_block_params(self.graph[merge.block].block);
            own + added[merge.block.index()] <= MOST_PARAMETERS
        })
    }

    /// The first edit. [`add_arguments`](Self::add_arguments) must follow.
    pub(crate) fn add_params(&mut self, func: &mut Function) {
        let param =
            |merge: &Merge| (func.dfg).append_block_param(self.graph[merge.block].block, merge.ty);
        self.params = self.merges.values().map(param).collect();
    }

    pub(crate) fn param(&self, id: MergeId) -> Value {
        self.params[id.index()]
    }

    /// Passes the new parameters their values. `value_of` gives that of a definition, or makes one
    /// of the type for a path without any.
    pub(crate) fn add_arguments(
        &self,
        func: &mut Function,
        mut value_of: impl FnMut(&mut Function, Option<D>, Type) -> Value,
    ) {
        let mut ids: Vec<MergeId> = self.merges.keys().collect();
        ids.sort_unstable_by_key(|&id| (self.merges[id].block, id));
        for ids in ids.chunk_by(|&a, &b| self.merges[a].block == self.merges[b].block) {
            let edges = self.graph.predecessors(self.merges[ids[0]].block);
            for (position, &edge) in edges.iter().enumerate() {
                let (branch, slot) = self.graph.branch(edge);
                let (to, mut arguments) = clif::target(func, branch, slot);
                for merge in ids.iter().map(|&id| &self.merges[id]) {
                    let value = match self.inputs[merge.first_input + position] {
                        Reaching::Merge(id) => self.param(id),
                        Reaching::Definition(last) => value_of(func, Some(last), merge.ty),
                        Reaching::Undefined => value_of(func, None, merge.ty),
                    };
                    arguments.push(value.into());
                }
                clif::set_target(func, branch, slot, to, &arguments);
            }
        }
    }
}

fn site_in<'s, D>(
    sites: &'s mut Vec<Site<D>>,
    site_of: &mut [Option<u32>],
    block: BlockId,
) -> &'s mut Site<D> {
    let index = site_of[block.index()].get_or_insert_with(|| {
        sites.push(Site {
            block,
            is_join: false,
            merge: None,
            last: None,
            parent: None,
        });
        sites.len() as u32 - 1
    });
    &mut sites[*index as usize]
}
