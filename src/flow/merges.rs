//! Decides where different values really meet, and so where a block parameter is needed.
//!
//! Every node takes the label of its first labelled input. Two labels that arrive at one node came
//! along disjoint paths, so that node is a real merge and hands on a label of its own. This finds
//! exactly the needed parameters, on irreducible graphs too.

use crate::solver::{Exhausted, Meter};
use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MergeId(u32);
entity_impl!(MergeId);

/// Where a value comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin<D> {
    Definition(D),
    Merge(MergeId),
}

struct Node<D> {
    inputs: Range<u32>,
    label: Origin<D>,
}

/// Nodes should be added in reverse postorder. Any other order is right but may keep more merges.
pub(crate) struct Merges<D> {
    nodes: PrimaryMap<MergeId, Node<D>>,
    inputs: Vec<Origin<D>>,
    /// Nodes with an input that comes later, around a back edge.
    cyclic: Vec<MergeId>,
}

impl<D> Default for Merges<D> {
    fn default() -> Self {
        Self {
            nodes: PrimaryMap::new(),
            inputs: Vec::new(),
            cyclic: Vec::new(),
        }
    }
}

impl<D: Copy + Eq> Merges<D> {
    pub(crate) fn clear(&mut self) {
        self.nodes.clear();
        self.inputs.clear();
    }

    /// Adds a node. One without inputs is a merge from the start.
    pub(crate) fn add(&mut self, inputs: impl IntoIterator<Item = Origin<D>>) -> MergeId {
        let start = self.inputs.len() as u32;
        self.inputs.extend(inputs);
        let inputs = start..self.inputs.len() as u32;
        // Any label but its own will do until `resolve` has run.
        let label = Origin::Merge(MergeId(u32::MAX - 1));
        self.nodes.push(Node { inputs, label })
    }

    /// Makes a node a merge, whatever its inputs are.
    pub(crate) fn require(&mut self, id: MergeId) {
        self.nodes[id].label = Origin::Merge(id);
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = MergeId> + use<D> {
        self.nodes.keys()
    }

    pub(crate) fn inputs(&self, id: MergeId) -> &[Origin<D>] {
        let range = &self.nodes[id].inputs;
        &self.inputs[range.start as usize..range.end as usize]
    }

    pub(crate) fn is_needed(&self, id: MergeId) -> bool {
        self.nodes[id].label == Origin::Merge(id)
    }

    /// The definition or needed merge that `origin` stands for.
    pub(crate) fn label(&self, origin: Origin<D>) -> Origin<D> {
        match origin {
            Origin::Definition(_) => origin,
            Origin::Merge(id) => self.nodes[id].label,
        }
    }

    pub(crate) fn resolve(&mut self, meter: &mut Meter) -> Result<(), Exhausted> {
        loop {
            self.label_forwards(meter)?;
            if !self.find_merges_at_back_edges(meter)? {
                return Ok(());
            }
        }
    }

    fn label_forwards(&mut self, meter: &mut Meter) -> Result<(), Exhausted> {
        self.cyclic.clear();
        for id in self.nodes.keys() {
            if self.is_needed(id) {
                continue;
            }
            let (mut label, mut is_cyclic) = (None, false);
            for &input in self.inputs(id) {
                if matches!(input, Origin::Merge(later) if later >= id && !self.is_needed(later)) {
                    is_cyclic = true;
                } else if *label.get_or_insert(self.label(input)) != self.label(input) {
                    label = None;
                    break;
                }
            }
            meter.spend(1 + self.inputs(id).len() / 4)?;
            self.nodes[id].label = label.unwrap_or(Origin::Merge(id));
            if is_cyclic && label.is_some() {
                self.cyclic.push(id);
            }
        }
        Ok(())
    }

    fn find_merges_at_back_edges(&mut self, meter: &mut Meter) -> Result<bool, Exhausted> {
        // All are judged on this round's labels before any is changed.
        let mut cyclic = std::mem::take(&mut self.cyclic);
        let steps = cyclic.len();
        cyclic.retain(|&id| {
            let label = self.nodes[id].label;
            self.inputs(id).iter().any(|&i| self.label(i) != label)
        });
        for &id in &cyclic {
            self.nodes[id].label = Origin::Merge(id);
        }
        self.cyclic = cyclic;
        meter.spend(steps)?;
        Ok(!self.cyclic.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::Origin::{Definition, Merge};
    use super::*;

    fn needed(nodes: &[&[Origin<char>]]) -> Vec<bool> {
        let mut merges = Merges::default();
        for inputs in nodes {
            merges.add(inputs.iter().copied());
        }
        merges.resolve(&mut Meter::unlimited()).unwrap();
        merges.ids().map(|id| merges.is_needed(id)).collect()
    }

    #[test]
    fn an_irreducible_cycle_of_one_value_needs_no_merge() {
        let a = Definition('a');
        let nodes: [&[_]; 2] = [&[a, Merge(MergeId(1))], &[a, Merge(MergeId(0))]];
        assert_eq!(needed(&nodes), [false, false]);
    }

    #[test]
    fn an_inner_loop_that_forwards_an_outer_merge_needs_none() {
        let outer = [Definition('a'), Merge(MergeId(2))];
        let inner = [Merge(MergeId(0)), Merge(MergeId(1))];
        let latch = [Merge(MergeId(1)), Definition('b')];
        assert_eq!(needed(&[&outer, &inner, &latch]), [true, false, true]);
    }
}
