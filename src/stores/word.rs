//! Groups stores by the word that they write, and tells what each instruction is to such a word.

use crate::clif::{self, Guards, definition, integer_constant};
use crate::constants::{sign_extend, width};
use crate::cost::instructions::ACCESS;
use crate::flow::BlockId;
use crate::memory::{Hazard, Location, Slots, Substitution, access_flags, is_plain};
use crate::opcodes::Kind;
use crate::pass::Pass;
use crate::rules::Rules;
use crate::version::stack_address;
use crate::{Stop, Technique};
use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::{
    DataFlowGraph, Function, Inst, InstBuilder, InstructionData, MemFlags, Opcode, StackSlot, Type,
    Value,
};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Base {
    Value(Value),
    Slot(StackSlot),
}

/// What two stores must share for one to stand for the other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    base: Base,
    offset: i32,
    opcode: Opcode,
    ty: Type,
    flags: MemFlags,
    /// The slot that it is in, if that has not escaped yet.
    private: Option<StackSlot>,
}

pub(super) struct Word {
    key: Key,
    /// In reverse postorder.
    pub(super) stores: SmallVec<[(Inst, BlockId); 2]>,
    location: Location,
    /// Whether another thread may watch it.
    pub(super) is_shared: bool,
}

/// What an instruction is to a store that is pending.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    /// It may see the word, or change it.
    Observes,
    Overwrites,
    /// Another thread may take this store as a sign that the word has been written.
    Publishes,
}

#[derive(Default)]
pub(super) struct Words {
    /// In the order of their last stores.
    pub(super) list: Vec<Word>,
    pub(super) doomed: FxHashSet<Inst>,
    keys: FxHashMap<Inst, Key>,
    /// The slot of each access to one, and whether it is still private there.
    slots: FxHashMap<Inst, (StackSlot, bool)>,
    escapes: FxHashSet<(Inst, StackSlot)>,
}

impl Words {
    /// The words whose stores cannot trap, and might go or move.
    pub(super) fn collect(pass: &mut Pass, slots: &mut Slots) -> Result<Self, Stop> {
        let (func, flow, rules) = (&pass.ctx.func, &*pass.flow, pass.rules);
        let (dfg, mut this) = (&func.dfg, Self::default());
        if flow.loops.len() == 0 && !rules.is_felt(ACCESS, flow.work) {
            return Ok(this);
        }
        if rules.allows(Technique::SlotPromotion) {
            slots.analyse(func, &flow.graph, &mut pass.meter)?;
            let accesses = slots.accesses.iter();
            this.slots = accesses
                .map(|access| (access.inst, (access.slot, access.is_private)))
                .collect();
            this.escapes = slots.escapes().collect();
        }
        let mut groups = FxHashMap::<Key, (usize, SmallVec<[(Inst, BlockId); 2]>)>::default();
        for (block, info) in flow.graph.blocks().map(|block| (block, &flow.graph[block])) {
            // A loop may overwrite many words, each of which would not be felt alone.
            if info.innermost_loop.is_none()
                && !rules.is_felt(ACCESS, flow.work)
                && this.slots.is_empty()
            {
                continue;
            }
            pass.meter.spend(info.length as usize / 8)?;
            for inst in func.layout.block_insts(info.block) {
                if let Some(key) = this.key(dfg, inst) {
                    let group = groups.entry(key).or_default();
                    group.0 = this.keys.len();
                    group.1.push((inst, block));
                    this.keys.insert(inst, key);
                }
            }
        }
        let mut groups: Vec<_> = groups.into_iter().collect();
        groups.sort_unstable_by_key(|(_, (last, _))| *last);
        let mut guards = Guards::default();
        for (key, (_, stores)) in groups {
            let is_shared = key.private.is_none()
                && !rules.options.unshared.covers(dfg, dfg.mem_flags[key.flags]);
            let is_looped =
                |&(_, block): &(Inst, BlockId)| flow.graph[block].innermost_loop.is_some();
            let may_gain = (stores.len() > 1 || !is_shared)
                && (rules.is_felt(ACCESS, flow.work) || stores.iter().any(is_looped));
            if may_gain
                && !stores
                    .iter()
                    .any(|&(store, _)| guards.may_guard(dfg, dfg.inst_args(store)[0]))
            {
                let location = Location::of(dfg, stores[0].0, Substitution::default());
                this.list.push(Word {
                    key,
                    stores,
                    location,
                    is_shared,
                });
            }
        }
        Ok(this)
    }

    #[inline]
    fn key(&self, dfg: &DataFlowGraph, inst: Inst) -> Option<Key> {
        let data @ InstructionData::Store {
            opcode,
            args: [value, mut address],
            flags,
            offset,
        } = dfg.insts[inst]
        else {
            return None;
        };
        let private = self
            .slots
            .get(&inst)
            .and_then(|&(slot, is_private)| is_private.then_some(slot));
        let ty = dfg.value_type(value);
        let cannot_trap = dfg.mem_flags[flags].notrap() || private.is_some();
        if !cannot_trap || Kind::of(dfg, &data) != Kind::Store || ty.is_dynamic_vector() {
            return None;
        }
        let mut offset = i32::from(offset);
        let source = |value| definition(dfg, value).map(|inst| dfg.insts[inst]);
        // The e-graph makes such a sum anew in each block.
        if let Some(InstructionData::Binary {
            opcode: Opcode::Iadd,
            args: [base, by],
        }) = source(address)
            && let (Some(by), Some(bits)) = (integer_constant(dfg, by), width(dfg, by))
        {
            (address, offset) = (
                base,
                offset.checked_add(sign_extend(by, bits).try_into().ok()?)?,
            );
        }
        let base = match source(address).as_ref().and_then(stack_address) {
            Some((slot, start)) => {
                offset = offset.checked_add(start.into())?;
                Base::Slot(slot)
            }
            None => Base::Value(address),
        };
        Some(Key {
            base,
            offset,
            opcode,
            ty,
            flags,
            private,
        })
    }

    /// Notes a new store to `word`.
    pub(super) fn add(&mut self, store: Inst, word: &Word) {
        self.slots
            .extend(word.key.private.map(|slot| (store, (slot, true))));
    }

    pub(super) fn event(
        &self,
        func: &Function,
        rules: &Rules,
        word: &Word,
        inst: Inst,
    ) -> Option<Event> {
        let (dfg, kind) = (&func.dfg, rules.kind(&func.dfg, inst));
        if kind.is_pure() && word.key.private.is_none() {
            return None;
        }
        let is_access = matches!(kind, Kind::Load | Kind::Store);
        let own = self.slots.get(&inst);
        if kind == Kind::Store && self.keys.get(&inst) == Some(&word.key) {
            return Some(Event::Overwrites);
        }
        let overlaps = || {
            let regions = [
                access_flags(dfg, &dfg.insts[inst]),
                dfg.mem_flags[word.key.flags],
            ]
            .map(|flags| flags.alias_region());
            !matches!(regions, [Some(a), Some(b)] if a != b)
                && Location::of(dfg, inst, Substitution::default())
                    .may_overlap(&word.location, func)
        };
        let observes = match word.key.private {
            Some(slot) => {
                self.escapes.contains(&(inst, slot))
                    || own.is_some_and(|own| own.0 == slot) && overlaps()
            }
            None if own.is_some_and(|own| own.1) => return None,
            None => {
                let leaves = matches!(dfg.insts[inst].opcode(), Opcode::Return | Opcode::Trap);
                let may_fail = match kind {
                    Kind::Store => !access_flags(dfg, &dfg.insts[inst]).notrap(),
                    _ => Hazard::Guarded.is_stopped_by(rules, dfg, inst),
                };
                leaves || may_fail || is_access && overlaps()
            }
        };
        let is_watched = || {
            !rules
                .options
                .unshared
                .covers(dfg, access_flags(dfg, &dfg.insts[inst]))
                && !self.doomed.contains(&inst)
        };
        match observes {
            true => Some(Event::Observes),
            false => {
                // A load may be the first poll for the answer to this store.
                let is_ordered = kind == Kind::Store && is_watched()
                    || kind == Kind::Load && is_plain(dfg, &rules.options.unshared, inst);
                (word.is_shared && is_ordered).then_some(Event::Publishes)
            }
        }
    }
}

impl Word {
    /// The value that its address is an offset of, unless that is a slot.
    pub(super) fn base(&self) -> Option<Value> {
        match self.key.base {
            Base::Value(value) => Some(value),
            Base::Slot(_) => None,
        }
    }

    /// Inserts a store to it, of a value that is still to be replaced.
    pub(super) fn insert(&self, cursor: &mut FuncCursor) -> Inst {
        let (key, first) = (self.key, self.stores[0].0);
        let [value, address] = [0, 1].map(|index| cursor.func.dfg.inst_args(first)[index]);
        let pointer = cursor.func.dfg.value_type(address);
        let base = match key.base {
            Base::Value(base) => base,
            Base::Slot(slot) => cursor.ins().stack_addr(pointer, slot, 0),
        };
        let (store, _) = (cursor.ins()).Store(
            key.opcode,
            key.ty,
            key.flags,
            key.offset.into(),
            value,
            base,
        );
        clif::copy_location(cursor.func, first, store);
        store
    }
}
