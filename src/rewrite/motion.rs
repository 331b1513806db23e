//! Carries out one placement.

use super::Editor;
use super::replace::Derivation;
use crate::clif::with_operands;
use crate::flow::{BlockId, Origin};
use crate::memory::{Hazard, can_move, conversions};
use crate::model::{Operand, Term};
use crate::opcodes::Kind;
use crate::plan::{Expression, Insertion, Placement, Provider, Spot};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Inst, InstructionData, MemFlagsData, Opcode, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// An instruction's results. A check has none.
type Results = SmallVec<[Value; 2]>;

/// The values behind a placement's providers and merges.
struct Sources {
    inserted: Vec<Results>,
    merged: Vec<Results>,
    /// What the load would read after each store that supplies it.
    stored: FxHashMap<Inst, Value>,
}

fn derivation(expression: &Expression, placement: &Placement) -> Derivation {
    let is_pure = Kind::of_opcode(expression.term.root().data.opcode()) == Kind::Pure;
    let runs_anywhere = is_pure || expression.hazard == Hazard::OtherAddress;
    if runs_anywhere && !placement.is_forwarded && !placement.is_translated {
        Derivation::Same
    } else {
        Derivation::New
    }
}

impl Editor<'_> {
    /// Returns the new value, if there is just one.
    pub(crate) fn apply(
        &mut self,
        expression: &Expression,
        placement: &Placement,
    ) -> Option<Value> {
        let root = expression.term.root().inst;
        let mut sources = Sources {
            inserted: self.insert_copies(expression, placement),
            merged: Vec::new(),
            stored: self.convert_stored_values(root, placement),
        };
        let results: Results = self.func.dfg.inst_results(root).into();
        if !results.is_empty() {
            self.add_merges(&results, placement, &mut sources);
        }
        for &(inst, origin) in &placement.replacements {
            let new = self.values_of(origin, &sources);
            if expression.sinks {
                let position = |value| results.iter().position(|&result| result == value);
                self.map_uses(inst, |value| {
                    position(value).map_or(value, |index| new[index])
                });
                continue;
            }
            if placement.splits_division {
                self.insert_checks(inst, expression.term.may_overflow());
            }
            for (index, &new) in new.iter().enumerate() {
                let old = self.func.dfg.inst_results(inst)[index];
                self.will_replace(old, new);
            }
        }
        if expression.sinks {
            self.remove(root);
        } else {
            self.replace_queued(derivation(expression, placement));
            for &(inst, _) in &placement.replacements {
                self.remove(inst);
            }
        }
        self.sweep();
        self.reread_users();
        self.count(expression, placement);
        match &sources.inserted[..] {
            [results] if !expression.sinks && results.len() == 1 => Some(results[0]),
            _ => None,
        }
    }

    fn insert_copies(&mut self, expression: &Expression, placement: &Placement) -> Vec<Results> {
        let (term, mut jumps) = (&expression.term, FxHashMap::default());
        let copies = placement.insertions.iter().map(|insertion| {
            let before = match insertion.spot {
                Spot::Before(inst) => inst,
                Spot::Edge(edge) => *jumps.entry(edge).or_insert_with(|| self.split(edge)),
            };
            let root = self.insert_copy(term, insertion, before, placement.splits_division);
            if expression.private.is_some() {
                self.model.privacy.inherit(root, term.root().inst);
            }
            if insertion.is_translated {
                can_move::revoke(self.func, root);
            }
            self.func.dfg.inst_results(root).into()
        });
        copies.collect()
    }

    fn convert_stored_values(
        &mut self,
        load: Inst,
        placement: &Placement,
    ) -> FxHashMap<Inst, Value> {
        let mut stored = FxHashMap::default();
        for origin in placement.origins_in_use() {
            if let Origin::Definition(Provider::Existing(store)) = origin
                && self.rules.kind(&self.func.dfg, store) == Kind::Store
            {
                stored
                    .entry(store)
                    .or_insert_with(|| self.convert(store, load));
            }
        }
        stored
    }

    fn convert(&mut self, store: Inst, load: Inst) -> Value {
        let steps = conversions(&self.func.dfg, [store, load], self.rules.target.endianness);
        let mut arg = self.func.dfg.inst_args(store)[0];
        for (opcode, ty) in steps.unwrap_or_default() {
            let data = match opcode {
                Opcode::Bitcast => {
                    let flags = self
                        .func
                        .dfg
                        .mem_flags
                        .insert_unchecked(MemFlagsData::new());
                    InstructionData::LoadNoOffset { opcode, arg, flags }
                }
                _ => InstructionData::Unary { opcode, arg },
            };
            let inst = self.insert(data, ty, store, load);
            arg = self.func.dfg.first_result(inst);
        }
        arg
    }

    fn insert_copy(
        &mut self,
        term: &Term,
        insertion: &Insertion,
        before: Inst,
        guards: bool,
    ) -> Inst {
        let mut copies: SmallVec<[Inst; 16]> = SmallVec::new();
        for (index, step) in term.steps.iter().enumerate() {
            let operands = step.operands.iter().map(|&operand| match operand {
                Operand::Leaf(leaf) => insertion.leaves[leaf],
                Operand::Step(inner) => self.func.dfg.first_result(copies[inner]),
            });
            let operands: SmallVec<[Value; 3]> = operands.collect();
            let is_root = index + 1 == term.steps.len();
            let origin = if is_root { insertion.origin } else { step.inst };
            copies.push(match operands[..] {
                [dividend, divisor] if is_root && guards => self.insert_quotient(
                    step.data.opcode(),
                    [dividend, divisor],
                    before,
                    origin,
                    term.may_overflow(),
                ),
                _ => {
                    let data = with_operands(step.data, &operands, &mut self.func.dfg.value_lists);
                    self.insert(data, step.control_type, before, origin)
                }
            });
        }
        copies[copies.len() - 1]
    }

    /// Adds parameters like `results` where different values meet, and passes those values.
    fn add_merges(&mut self, results: &[Value], placement: &Placement, sources: &mut Sources) {
        let merges = &placement.merges;
        for id in merges.ids() {
            let block = placement.blocks[id.index()];
            let needed = results.iter().filter(|_| merges.is_needed(id));
            let params = needed.map(|&like| self.add_param(block, like));
            sources.merged.push(params.collect());
        }
        for id in merges.ids().filter(|&id| merges.is_needed(id)) {
            let block = placement.blocks[id.index()];
            let loop_start = self.model.flow.loops.start(&self.model.flow.graph, block);
            // At a header, the parameter exists because its value can last.
            let mut is_partially_invariant = loop_start == Some(self.model.flow.graph[block].order);
            for (position, &input) in merges.inputs(id).iter().enumerate() {
                let values = self.values_of(merges.label(input), sources);
                is_partially_invariant |=
                    loop_start.is_some_and(|start| self.model.keeps_value(values[0], start));
                self.append_arguments(block, position, &values);
            }
            for &param in &sources.merged[id.index()] {
                let traits = &mut self.model.values[param].traits;
                traits.is_partially_invariant = is_partially_invariant && traits.follows_param;
            }
        }
    }

    fn add_param(&mut self, block: BlockId, like: Value) -> Value {
        let ty = self.func.dfg.value_type(like);
        let param = self
            .func
            .dfg
            .append_block_param(self.model.flow.graph[block].block, ty);
        self.model.define_param(self.rules, param, block);
        param
    }

    fn values_of(&self, origin: Origin<Provider>, sources: &Sources) -> Results {
        let dfg = &self.func.dfg;
        match origin {
            Origin::Merge(id) => sources.merged.get(id.index()).cloned().unwrap_or_default(),
            Origin::Definition(Provider::Inserted(index)) => sources.inserted[index].clone(),
            Origin::Definition(Provider::Existing(inst)) => match sources.stored.get(&inst) {
                Some(&value) => [value][..].into(),
                None => dfg.inst_results(inst).into(),
            },
        }
    }

    fn count(&mut self, expression: &Expression, placement: &Placement) {
        let kind = Kind::of_opcode(expression.term.root().data.opcode());
        let moves = &mut *self.moves;
        moves.expressions += 1;
        moves.loads += u32::from(kind == Kind::Load);
        moves.trapping += u32::from(expression.hazard == Hazard::Traps);
        moves.translated += u32::from(placement.is_translated);
        moves.forwarded += u32::from(placement.is_forwarded);
        moves.split_divisions += u32::from(placement.splits_division);
        moves.sunk += u32::from(expression.sinks);
    }
}
