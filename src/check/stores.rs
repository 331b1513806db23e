//! Proves that nothing can tell that stores have gone or moved.
//!
//! The proof is on a function that has both the old stores and the new ones. Without the new ones
//! it must be the original. From each removed store, every path must write the word again before
//! anything could see it. Back from each new store, every path must come to an old store of the
//! same value, with nothing between that writes the word.

use super::equality::{Prover, Tactic};
use super::graph::{Graph, Node};
use super::linear::Widening;
use super::model::{Model, Side};
use super::objection::{Fault, Reason};
use super::opcodes::{Class, Effect, Shape, access_size, classify_given};
use super::terms::Term;
use super::work::Work;
use super::{Hints, Premises, check_motion, read};
use cranelift_codegen::ir::{Function, Inst, MemFlagsData, Opcode, StackSlot};
use rustc_hash::FxHashSet;

/// The bytes that one store writes.
#[derive(Clone, Copy)]
struct Word {
    shape: Shape,
    address: Term,
    slot: Option<StackSlot>,
    /// Its slot, if the proof rests on nothing else reaching that.
    private: Option<StackSlot>,
    is_shared: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Relation {
    Same,
    /// It may read the word, write some of it, or leave it for others to see.
    Interferes,
    Unrelated,
}

struct Walker<'a> {
    prover: Prover<'a>,
    func: &'a Function,
    added: &'a FxHashSet<Inst>,
    removed: FxHashSet<Inst>,
}

pub(super) fn check_stores(
    tactic: Tactic,
    before: &Function,
    after: &Function,
    hints: &Hints,
    premises: Premises,
    work: &Work,
) -> Result<(), Fault> {
    let mut both = after.clone();
    for &(store, next) in hints.removed_stores.iter().rev() {
        if both.layout.inst_block(store).is_some() || both.layout.inst_block(next).is_none() {
            return Err(Fault::general(Reason::Malformed));
        }
        both.layout.insert_inst(store, next);
    }
    let insts = after
        .layout
        .blocks()
        .flat_map(|block| after.layout.block_insts(block));
    let is_new_store = |&inst: &Inst| {
        !before.dfg.inst_is_valid(inst)
            && classify_given(premises, &after.dfg, inst) == Class::Effect(Effect::Store)
    };
    let added: FxHashSet<Inst> = insts.filter(is_new_store).collect();
    let mut unmoved = both.clone();
    added
        .iter()
        .for_each(|&store| unmoved.layout.remove_inst(store));
    check_motion(tactic, before, &unmoved, &Hints::default(), premises, work)?;

    let graph = Graph::pair(&both, &both, &Hints::default())?;
    let mut model = Model::new([&both, &both], &graph, premises, work)?;
    read::traces(&mut model)?;
    let mut walker = Walker {
        prover: Prover::new(model, tactic),
        func: &both,
        added: &added,
        removed: hints
            .removed_stores
            .iter()
            .map(|&(store, _)| store)
            .collect(),
    };
    for (node, data) in &graph.nodes {
        for inst in both.layout.block_insts(data.block) {
            if walker.removed.contains(&inst) {
                [true, false]
                    .into_iter()
                    .find_map(|as_private| walker.is_made_good(node, inst, as_private))
                    .ok_or(Fault::general(Reason::Removed(inst)))?;
            } else if added.contains(&inst) {
                [true, false]
                    .into_iter()
                    .find_map(|as_private| walker.repeats_a_store(node, inst, as_private))
                    .ok_or(Fault::at(inst, Reason::NewStore))?;
            }
        }
    }
    Ok(())
}

impl Walker<'_> {
    fn address(&mut self, node: Node, access: Inst) -> Option<Term> {
        let (dfg, model) = (&self.func.dfg, &mut self.prover.model);
        let base = model.value(Side::Before, node, *dfg.inst_args(access).last()?)?;
        Some(
            model
                .terms
                .offset(base, dfg.insts[access].load_store_offset()?),
        )
    }

    fn stored(&mut self, node: Node, store: Inst) -> Option<Term> {
        self.prover
            .model
            .value(Side::Before, node, self.func.dfg.inst_args(store)[0])
    }

    /// The slot of `access`, if that has not escaped.
    fn private_slot(&mut self, access: Inst) -> Option<StackSlot> {
        let frames = &mut self.prover.model.terms.frames;
        frames
            .slot_of(access)
            .filter(|&slot| frames.is_private_at(slot, access))
    }

    /// A store that may trap can neither go nor come.
    fn word(&mut self, node: Node, store: Inst, as_private: bool) -> Option<Word> {
        let (shape, private) = (
            Shape::of(self.func, store),
            self.private_slot(store).filter(|_| as_private),
        );
        let flags = shape
            .flags
            .filter(|flags| flags.notrap() || private.is_some())?;
        Some(Word {
            shape,
            address: self.address(node, store)?,
            slot: self.prover.model.terms.frames.slot_of(store),
            private,
            is_shared: private.is_none() && !(self.prover.model.premises.is_unshared)(flags),
        })
    }

    fn relation(&mut self, word: Word, node: Node, inst: Inst) -> Option<Relation> {
        self.prover.model.work.spend(1)?;
        if word.private.is_none()
            && self
                .private_slot(inst)
                .is_some_and(|slot| Some(slot) != word.slot)
        {
            return Some(Relation::Unrelated);
        }
        let (shape, frames) = (Shape::of(self.func, inst), &self.prover.model.terms.frames);
        let class = classify_given(self.prover.model.premises, &self.func.dfg, inst);
        let is_access = matches!(class, Class::Load | Class::Effect(Effect::Store));
        let (leaves_it, may_touch) = match word.private {
            Some(slot) => (
                frames.lets_escape(inst, slot),
                frames.slot_of(inst) == Some(slot),
            ),
            None if is_access => (!shape.flags?.notrap(), true),
            None => (
                !matches!(
                    class,
                    Class::Pure | Class::Pinned | Class::Effect(Effect::Branch)
                ) && shape.data.opcode() != Opcode::GetPinnedReg,
                false,
            ),
        };
        if leaves_it || !may_touch {
            return Some(if leaves_it {
                Relation::Interferes
            } else {
                Relation::Unrelated
            });
        }
        let address = self.address(node, inst)?;
        let terms = &mut self.prover.model.terms;
        let kind = |shape: Shape| (shape.data.opcode(), shape.ty, shape.flags);
        let distance = terms.difference(address, Some(word.address), Widening::Normalised);
        let regions = [shape, word.shape].map(|shape| shape.flags?.alias_region());
        let accesses = [
            (address, access_size(shape)),
            (word.address, access_size(word.shape)),
        ];
        Some(
            if kind(shape) == kind(word.shape)
                && distance.constant == 0
                && distance.summands().next().is_none()
            {
                Relation::Same
            } else if matches!(regions, [Some(a), Some(b)] if a != b)
                || terms
                    .are_apart(accesses)
                    .is_some_and(|goals| goals.is_empty())
            {
                Relation::Unrelated
            } else {
                Relation::Interferes
            },
        )
    }

    /// Whether a store can be pending on entering `node`: its address must keep its meaning, and
    /// another thread must not be waiting for the trip to end.
    fn may_enter(&self, word: Word, node: Node) -> bool {
        let graph = self.prover.model.graph;
        let is_header =
            (graph.nodes[node].incoming.iter()).any(|&edge| graph.edges[edge].from >= node);
        let latest = self.prover.terms()[word.address].latest;
        !(word.is_shared && is_header) && latest.node != node
    }

    fn is_made_good(&mut self, node: Node, store: Inst, as_private: bool) -> Option<()> {
        let (graph, layout) = (self.prover.model.graph, &self.func.layout);
        let word = self.word(node, store, as_private)?;
        let (mut pending, mut seen) = (vec![(node, layout.next_inst(store))], FxHashSet::default());
        'paths: while let Some((node, first)) = pending.pop() {
            for inst in std::iter::successors(first, |&inst| layout.next_inst(inst)) {
                match self.relation(word, node, inst)? {
                    Relation::Same => continue 'paths,
                    Relation::Interferes => return None,
                    Relation::Unrelated => {}
                }
            }
            for to in graph.nodes[node]
                .outgoing
                .iter()
                .map(|&edge| graph.edges[edge].to)
            {
                self.may_enter(word, to).then_some(())?;
                pending.extend(
                    seen.insert(to)
                        .then(|| (to, layout.first_inst(graph.nodes[to].block))),
                );
            }
        }
        Some(())
    }

    /// Another thread may take a store that stays as a sign that `word` has been written, and
    /// a plain load may wait for its answer.
    fn publishes(&mut self, word: Word, inst: Inst) -> bool {
        let data = self.func.dfg.insts[inst];
        let is_unshared = self.prover.model.premises.is_unshared;
        let is_plain = |flags: MemFlagsData| !flags.readonly() && !flags.can_move();
        let is_poll =
            data.opcode().can_load() && data.memflags_data(&self.func.dfg).is_some_and(is_plain);
        word.is_shared
            && (data.opcode().can_store() || is_poll)
            && !(self.added.contains(&inst) || self.removed.contains(&inst))
            && !data.memflags_data(&self.func.dfg).is_some_and(is_unshared)
            && self.private_slot(inst).is_none()
    }

    fn repeats_a_store(&mut self, node: Node, store: Inst, as_private: bool) -> Option<()> {
        let (graph, layout) = (self.prover.model.graph, &self.func.layout);
        let word = self.word(node, store, as_private)?;
        let mut pending = vec![(node, layout.prev_inst(store), self.stored(node, store)?)];
        let mut seen = FxHashSet::default();
        'paths: while let Some((node, last, value)) = pending.pop() {
            for inst in std::iter::successors(last, |&inst| layout.prev_inst(inst)) {
                match self.relation(word, node, inst)? {
                    Relation::Same if self.added.contains(&inst) => {}
                    Relation::Same => {
                        let original = self.stored(node, inst)?;
                        self.prover.equal(value, original).then_some(())?;
                        continue 'paths;
                    }
                    Relation::Unrelated if !self.publishes(word, inst) => {}
                    _ => return None,
                }
            }
            (node != Node::ENTRY && self.may_enter(word, node)).then_some(())?;
            for &edge in &graph.nodes[node].incoming {
                let (from, value) = (graph.edges[edge].from, self.prover.retreat(value, edge)?);
                if seen.insert((from, value)) {
                    pending.push((from, layout.last_inst(graph.nodes[from].block), value));
                }
            }
        }
        Some(())
    }
}
