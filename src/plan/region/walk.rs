//! One step of the walk back: links a site to what comes before it.

use super::{Binding, BindingId, Passage, Point, Region, Site};
use crate::Technique;
use crate::clif::{MOST_PARAMETERS, definition};
use crate::flow::{BlockId, EdgeId, Order};
use crate::model::Leaves;
use crate::opcodes::Kind;
use crate::plan::{Expression, PlanContext};
use crate::solver::{Exhausted, Meter, Node};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Inst, Value};

/// How many sets of leaves are followed in all.
const MOST_BINDINGS: usize = 16;

/// What a walk back through part of a block meets.
#[derive(Default)]
struct Stretch {
    clobber: Option<Inst>,
    barrier: Option<Inst>,
    has_call: bool,
}

pub(super) struct Walk<'a> {
    pub(super) region: &'a mut Region,
    pub(super) expression: &'a mut Expression,
    pub(super) cx: PlanContext<'a>,
    pub(super) ceiling: Order,
    pub(super) meter: &'a mut Meter,
}

impl Walk<'_> {
    /// Adds the links into `node`, and the nodes that they come from.
    pub(super) fn link(&mut self, node: Node) -> Result<(), Exhausted> {
        let Site {
            point,
            block,
            binding,
            ..
        } = self.region[node];
        self.meter.spend(3)?;
        match point {
            Point::Source => {}
            Point::Supply(_) => self
                .region
                .add_link(Region::source(), node, Passage::Within, None),
            Point::Use(inst) => self.link_within(node, inst)?,
            Point::Exit => self.link_within(node, self.cx.model.flow.graph[block].terminator)?,
            Point::Entry => {
                for &edge in self.cx.model.flow.graph.predecessors(block) {
                    self.link_edge(node, edge, binding)?;
                }
            }
        }
        Ok(())
    }

    /// Links a use or an exit, which stands at `end`, to what comes before it in its block.
    fn link_within(&mut self, node: Node, end: Inst) -> Result<(), Exhausted> {
        let Site { block, binding, .. } = self.region[node];
        let previous = self.previous_occurrence(node, end);
        let start = previous.map(|index| self.expression.occurrences[index].inst);
        // An earlier occurrence has the value, even if it spells its address with other leaves.
        let definition = start.map_or_else(|| self.definition_in(block, binding), |_| None);
        let stretch = match definition {
            Some(_) => Stretch::default(),
            None => self.survey(block, binding, start, end)?,
        };
        let from = match (definition.or(stretch.clobber), previous) {
            (Some(inst), _) => {
                self.region.invalidations.push((block, inst));
                Region::source()
            }
            (None, Some(index)) => self.occurrence_node(index, binding),
            (None, None) if !self.may_enter(block, binding) => Region::source(),
            (None, None) if self.expression.is_polled_at(self.cx.model, block) => {
                self.region.meets_poll = true;
                Region::source()
            }
            (None, None) => self.region.add_site(Point::Entry, block, binding),
        };
        self.region.sites[from.index()].crosses_call = stretch.has_call;
        self.region
            .add_link(from, node, Passage::Within, stretch.barrier);
        Ok(())
    }

    /// The last occurrence in the node's block that comes before it.
    fn previous_occurrence(&self, node: Node, end: Inst) -> Option<usize> {
        let site = &self.region[node];
        let range = self.region.bindings[site.binding].occurrences.clone();
        let occurrences = &self.expression.occurrences[range.clone()];
        let layout = &self.cx.func.layout;
        let before = occurrences.partition_point(|other| {
            other.block < site.block
                || other.block == site.block
                    && (site.point == Point::Exit || layout.pp_cmp(other.inst, end).is_lt())
        });
        let index = before.checked_sub(1)?;
        (occurrences[index].block == site.block).then_some(range.start + index)
    }

    fn occurrence_node(&mut self, index: usize, binding: BindingId) -> Node {
        let (region, occurrence) = (&mut *self.region, self.expression.occurrences[index]);
        region.has_redundancy = true;
        region.nodes.resize(self.expression.occurrences.len(), None);
        let point = Point::Supply(occurrence.inst);
        region.nodes[index].unwrap_or_else(|| region.add_site(point, occurrence.block, binding))
    }

    /// An instruction in `block` that defines a leaf.
    fn definition_in(&self, block: BlockId, binding: BindingId) -> Option<Inst> {
        let PlanContext { func, model, .. } = self.cx;
        let leaves = self.region.bindings[binding].leaves.iter();
        let mut local = leaves.filter(|&&leaf| model.values[leaf].block == block);
        local.find_map(|&leaf| definition(&func.dfg, leaf))
    }

    fn may_enter(&self, block: BlockId, binding: BindingId) -> bool {
        let PlanContext { func, model, rules } = self.cx;
        let is_local = |&leaf: &Value| model.values[leaf].block == block;
        model.flow.graph[block].order > self.ceiling
            && func.dfg.num_block_params(model.flow.graph[block].block) < MOST_PARAMETERS
            && (rules.allows(Technique::Translation)
                || !self.region.bindings[binding].leaves.iter().any(is_local))
    }

    /// Looks at the instructions after `start` and before `end`, back to the first clobber.
    fn survey(
        &mut self,
        block: BlockId,
        binding: BindingId,
        start: Option<Inst>,
        end: Inst,
    ) -> Result<Stretch, Exhausted> {
        let (func, info) = (self.cx.func, &self.cx.model.flow.graph[block]);
        let Expression { hazard, reads, .. } = *self.expression;
        let may_clobber = info.summary.may_clobber(reads);
        let mut seeks_barrier = start.is_none() && info.summary.may_stop(hazard);
        let is_whole = start.is_none() && end == info.terminator;
        let mut stretch = Stretch {
            has_call: is_whole && info.summary.has_call,
            ..Stretch::default()
        };
        let mut cursor = func.layout.prev_inst(end);
        while let Some(inst) = cursor.filter(|_| cursor != start) {
            if !(may_clobber || seeks_barrier || info.summary.has_call && !stretch.has_call) {
                break;
            }
            self.meter.spend(1)?;
            if may_clobber && self.is_clobber(binding, inst) {
                stretch.clobber = Some(inst);
                break;
            }
            if seeks_barrier && hazard.is_stopped_by(self.cx.rules, &func.dfg, inst) {
                (stretch.barrier, seeks_barrier) = (Some(inst), false);
            }
            stretch.has_call |= Kind::of(&func.dfg, &func.dfg.insts[inst]) == Kind::Call;
            cursor = func.layout.prev_inst(inst);
        }
        Ok(stretch)
    }

    fn is_clobber(&mut self, binding: BindingId, inst: Inst) -> bool {
        let PlanContext { func, model, rules } = self.cx;
        let Binding {
            leaves, footprint, ..
        } = &mut self.region.bindings[binding];
        self.expression
            .reads
            .is_clobbered_by(rules, &func.dfg, inst)
            && footprint
                .get_or_insert_with(|| self.expression.footprint(self.cx, leaves))
                .is_clobbered_by(func, rules, &model.privacy, inst)
    }

    fn link_edge(&mut self, node: Node, edge: EdgeId, binding: BindingId) -> Result<(), Exhausted> {
        let (dfg, graph) = (&self.cx.func.dfg, &self.cx.model.flow.graph);
        let hazard = self.expression.hazard;
        self.meter.spend(2)?;
        let Some(binding) = self.translate(edge, binding)? else {
            self.region
                .add_link(Region::source(), node, Passage::Impassable, None);
            return Ok(());
        };
        let from = graph[edge].from;
        let terminator = graph[from].terminator;
        let is_call = graph[from].summary.has_call;
        let exit = if is_call && self.is_clobber(binding, terminator) {
            self.region.invalidations.push((from, terminator));
            None
        } else if binding.index() < MOST_BINDINGS {
            self.region.exit(from, binding)
        } else {
            None
        };
        let barrier =
            (is_call && hazard.is_stopped_by(self.cx.rules, dfg, terminator)).then_some(terminator);
        // A translated value can go around a loop without passing an occurrence.
        let is_back_edge = graph[from].order >= graph[graph[edge].to].order;
        self.region.has_redundancy |= is_back_edge && self.region.bindings.len() > 1;
        let from = exit.unwrap_or_else(Region::source);
        self.region
            .add_link(from, node, Passage::Edge(edge, binding), barrier);
        Ok(())
    }

    /// The binding on the far side of `edge`.
    fn translate(
        &mut self,
        edge: EdgeId,
        binding: BindingId,
    ) -> Result<Option<BindingId>, Exhausted> {
        let PlanContext { func, model, .. } = self.cx;
        let (bindings, block) = (&mut self.region.bindings, model.flow.graph[edge].to);
        let leaves = &bindings[binding].leaves;
        if leaves.iter().all(|&leaf| model.values[leaf].block != block) {
            return Ok(Some(binding));
        }
        let translated = leaves.iter().map(|&leaf| {
            let argument = model.flow.graph.translate(func, edge, leaf)?;
            (!model.values[argument].traits.is_guarded).then_some(argument)
        });
        let Some(leaves) = translated.collect::<Option<Leaves>>() else {
            return Ok(None);
        };
        self.meter.spend(4)?;
        let mut followed = bindings.iter().take(MOST_BINDINGS);
        if let Some((known, _)) = followed.find(|(_, other)| other.leaves == leaves) {
            return Ok(Some(known));
        }
        let occurrences = if bindings.len() < MOST_BINDINGS {
            self.expression
                .find_translated(self.cx, &leaves, self.meter)?
        } else {
            0..0
        };
        Ok(Some(bindings.push(Binding {
            leaves,
            occurrences,
            footprint: None,
        })))
    }
}
