//! Finds the store that each load of a field reads, and then replaces both by values.

use super::fields::{Field, Fields};
use super::pieces::{self, Pieces};
use crate::flow::{BlockId, Graph, Reaching, Ssa};
use crate::memory::{SlotAccess, extension, integer_of_size};
use crate::solver::{Exhausted, Meter};
use crate::substitutes::Substitutes;
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Function, InstBuilder, StackSlot, Type, Value};
use rustc_hash::FxHashMap;

/// One field of one store, numbered in the order of the accesses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Write(u32);

pub(super) struct Renaming<'a> {
    fields: &'a Fields,
    ssa: Ssa<'a, Write>,
    /// For each field of each load, in order.
    reads: Vec<Reaching<Write>>,
}

impl<'a> Renaming<'a> {
    pub(super) fn plan(
        graph: &'a Graph,
        fields: &'a Fields,
        accesses: &[SlotAccess],
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        meter.spend(2 * accesses.len())?;
        let mut latest: Vec<Option<(BlockId, Write)>> = vec![None; fields.len()];
        // Most fields are temporaries, which each block writes before it reads them.
        let mut crosses_blocks = vec![false; fields.len()];
        let mut writes: Vec<(Field, Write, BlockId)> = Vec::new();
        let (mut reads, mut exposed) = (Vec::new(), Vec::new());
        for access in accesses {
            for field in fields.covered(access) {
                let latest = &mut latest[field.index()];
                match *latest {
                    _ if access.is_store => {
                        let write = Write(writes.len() as u32);
                        *latest = Some((access.block, write));
                        writes.push((field, write, access.block));
                    }
                    Some((block, write)) if block == access.block => {
                        reads.push(Reaching::Definition(write));
                    }
                    _ => {
                        crosses_blocks[field.index()] = true;
                        exposed.push((field, reads.len(), access.block));
                        reads.push(Reaching::Undefined);
                    }
                }
            }
        }
        writes.retain(|write| crosses_blocks[write.0.index()]);
        writes.sort_unstable();
        exposed.sort_unstable();
        let mut ssa = Ssa::new(graph, meter)?;
        for uses in exposed.chunk_by(|a, b| a.0 == b.0) {
            let field = uses[0].0;
            let own = writes[writes.partition_point(|write| write.0 < field)..].iter();
            let own = own.take_while(|write| write.0 == field);
            ssa.start_variable(
                fields.ty(field),
                own.map(|&(_, write, block)| (block, write)),
            );
            for &(_, read, block) in uses {
                reads[read] = ssa.at_entry(block);
            }
            ssa.finish_variable(meter)?;
        }
        Ok(Self { fields, ssa, reads })
    }

    pub(super) fn fits(&self, func: &Function) -> bool {
        self.ssa.fits(func)
    }

    /// Loads are to be replaced by their `substitutes`. Stores stay unless their slot `goes`.
    pub(super) fn apply(
        mut self,
        func: &mut Function,
        substitutes: &mut Substitutes,
        accesses: &[SlotAccess],
        goes: impl Fn(StackSlot) -> bool,
    ) {
        self.ssa.add_params(func);
        let mut values = Values::default();
        let mut reads = self.reads.iter();
        for access in accesses {
            if access.is_store {
                let value = substitutes.resolve(func.dfg.inst_args(access.inst)[0]);
                values.store(func, self.fields, access, value);
                if goes(access.slot) {
                    func.layout.remove_inst(access.inst);
                }
                continue;
            }
            let covered = self.fields.covered(access).zip(&mut reads);
            let pieces = covered.map(|(field, &read)| {
                let value = match read {
                    Reaching::Definition(write) => values.written[write.0 as usize],
                    Reaching::Merge(id) => self.ssa.param(id),
                    Reaching::Undefined => values.zero(func, self.fields.ty(field)),
                };
                (self.fields.start(field) - access.offset.unwrap_or(0), value)
            });
            let pieces = pieces.collect();
            let value = values.load(func, access, pieces);
            func.layout.remove_inst(access.inst);
            substitutes.insert(
                func,
                access.block,
                func.dfg.first_result(access.inst),
                value,
            );
        }
        self.ssa.add_arguments(func, |func, write, ty| match write {
            Some(write) => values.written[write.0 as usize],
            None => values.zero(func, ty),
        });
    }
}

#[derive(Default)]
struct Values {
    /// By write.
    written: Vec<Value>,
    /// What each load of several fields was joined from, so that a copy can hand on those.
    joined: FxHashMap<Value, Pieces>,
    zeros: Vec<(Type, Value)>,
}

impl Values {
    fn store(&mut self, func: &mut Function, fields: &Fields, store: &SlotAccess, value: Value) {
        let cursor = &mut FuncCursor::new(func).at_inst(store.inst);
        let joined = self.joined.get(&value).map_or(&[][..], |pieces| pieces);
        for field in fields.covered(store) {
            let offset = fields.start(field) - store.offset.unwrap_or(0);
            let (ty, dfg) = (fields.ty(field), &cursor.func.dfg);
            let fits = |&&(start, piece): &&(u32, Value)| {
                start == offset && dfg.value_type(piece).bytes() == ty.bytes()
            };
            let (source, offset) = (joined.iter().find(fits)).map_or((value, offset), |p| (p.1, 0));
            self.written
                .push(pieces::extract(cursor, source, offset, ty));
        }
    }

    fn load(&mut self, func: &mut Function, load: &SlotAccess, pieces: Pieces) -> Value {
        let ty = func.dfg.value_type(func.dfg.first_result(load.inst));
        let extension = extension(func.dfg.insts[load.inst].opcode());
        let cursor = &mut FuncCursor::new(func).at_inst(load.inst);
        let stored = extension.map_or(ty, |_| integer_of_size(load.size));
        let mut value = pieces::join(cursor, &pieces, stored);
        if let Some(opcode) = extension {
            let (inst, dfg) = cursor.ins().Unary(opcode, ty, value);
            value = dfg.first_result(inst);
        }
        if pieces.len() > 1 {
            self.joined.insert(value, pieces);
        }
        value
    }

    fn zero(&mut self, func: &mut Function, ty: Type) -> Value {
        if let Some(&(_, known)) = self.zeros.iter().find(|known| known.0 == ty) {
            return known;
        }
        let mut cursor = FuncCursor::new(func);
        cursor.next_block();
        cursor.next_inst();
        let zero = pieces::zero(&mut cursor, ty);
        self.zeros.push((ty, zero));
        zero
    }
}
