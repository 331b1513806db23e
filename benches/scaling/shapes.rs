//! Large functions of awkward shapes, with redundancy in every block.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{
    AbiParam, AliasRegionData, Block, Function, InstBuilder, JumpTableData, MemFlagsData,
    StackSlot, StackSlotData, StackSlotKind, Value,
};

/// A control-flow graph of any size.
#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    /// Where a block goes, given its number and the last one's. The last block returns.
    successors: fn(usize, usize) -> Vec<usize>,
    /// Fills the block with this number, and returns a value to branch on.
    work: fn(&Body, &mut FuncCursor, i32) -> Value,
}

pub const DEEP_NEST: &str = "deep nest";

pub const SHAPES: [Shape; 9] = [
    Shape {
        name: "chain",
        work: Body::compute,
        successors: |block, _| vec![block + 1],
    },
    Shape {
        name: "chain of ifs",
        work: Body::compute,
        successors: ifs,
    },
    Shape {
        name: DEEP_NEST,
        work: Body::compute,
        successors: |block, last| match last - block {
            header if header <= block => vec![header, block + 1],
            _ => vec![block + 1],
        },
    },
    Shape {
        name: "many loops",
        work: Body::compute,
        successors: loops,
    },
    Shape {
        name: "br_table",
        work: Body::compute,
        successors: |block, last| match block {
            1 => (2..=last).collect(),
            _ => vec![1],
        },
    },
    Shape {
        name: "tangled gotos",
        work: Body::compute,
        successors: |block, last| {
            let anywhere = fastrand::Rng::with_seed(block as u64).usize(1..=last);
            vec![block + 1, anywhere]
        },
    },
    Shape {
        name: "slots in ifs",
        work: Body::use_slots,
        successors: ifs,
    },
    Shape {
        name: "slots in loops",
        work: Body::use_slots,
        successors: loops,
    },
    Shape {
        name: "stores in ifs",
        work: Body::overwrite,
        successors: ifs,
    },
];

fn ifs(block: usize, last: usize) -> Vec<usize> {
    match block % 2 {
        0 => vec![block + 1, last.min(block + 2)],
        _ => vec![block + 1],
    }
}

fn loops(block: usize, last: usize) -> Vec<usize> {
    match block % 3 {
        0 => vec![block + 1],
        1 => vec![block + 1, last.min(block + 2)],
        _ => vec![block - 1],
    }
}

impl Shape {
    pub fn function(self, size: usize) -> Function {
        let mut func = Function::new();
        func.signature.params = vec![AbiParam::new(I64); 2];
        let [inputs, outputs] = [0, 1].map(|user_id| {
            let region = func.dfg.alias_regions.insert(AliasRegionData {
                user_id,
                description: "".into(),
            });
            MemFlagsData::trusted().with_alias_region(Some(region))
        });
        let blocks: Vec<Block> = (0..size).map(|_| func.dfg.make_block()).collect();
        let [base, dividend] = [I64; 2].map(|ty| func.dfg.append_block_param(blocks[0], ty));
        let body = Body {
            base,
            dividend,
            inputs,
            outputs,
        };
        let mut cursor = FuncCursor::new(&mut func);
        for (index, &block) in blocks.iter().enumerate() {
            cursor.insert_block(block);
            let selector = (self.work)(&body, &mut cursor, index as i32);
            let mut successors = Vec::new();
            if index + 1 < size {
                successors = (self.successors)(index, size - 1);
            }
            let targets: Vec<Block> = successors.iter().map(|&next| blocks[next]).collect();
            terminate(&mut cursor, selector, &targets);
        }
        func
    }
}

struct Body {
    base: Value,
    dividend: Value,
    inputs: MemFlagsData,
    outputs: MemFlagsData,
}

impl Body {
    /// One expression recurs all over the function and one only in neighbouring blocks, so both
    /// the regions and their number grow with the size. Returns a value to branch on.
    fn compute(&self, cursor: &mut FuncCursor, index: i32) -> Value {
        let movable = self.inputs.with_can_move();
        let everywhere = cursor.ins().load(I64, movable, self.base, index % 7 * 8);
        let square = cursor.ins().imul(everywhere, everywhere);
        let nearby = cursor
            .ins()
            .load(I64, movable, self.base, 64 + index / 8 * 8);
        let quotient = cursor.ins().udiv(self.dividend, nearby);
        let state = cursor.ins().load(I64, self.outputs, self.base, -8);
        let mixed = cursor.ins().bxor(state, square);
        let next = cursor.ins().iadd(mixed, quotient);
        cursor.ins().store(self.outputs, next, self.base, -8);
        if index % 50 == 49 {
            cursor.ins().store(self.inputs, next, self.base, 56);
        }
        cursor.ins().ireduce(I32, next)
    }

    /// Each block has a slot of its own, and reads an earlier block's and the first.
    fn use_slots(&self, cursor: &mut FuncCursor, index: i32) -> Value {
        let data = StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3);
        let own = cursor.func.create_sized_stack_slot(data);
        let [first, earlier, own] = [0, own.index().saturating_sub(3), own.index()]
            .map(|slot| cursor.ins().stack_addr(I64, StackSlot::new(slot), 0));
        let flags = MemFlagsData::new();
        let mut sum = cursor.ins().load(I64, flags, self.base, index % 7 * 8);
        for address in [first, earlier] {
            let value = cursor.ins().load(I64, flags, address, 0);
            sum = cursor.ins().iadd(sum, value);
        }
        for address in [first, own] {
            cursor.ins().store(flags, sum, address, 0);
        }
        cursor.ins().ireduce(I32, sum)
    }

    /// Every block overwrites one word, and a second that only its neighbours write too.
    fn overwrite(&self, cursor: &mut FuncCursor, index: i32) -> Value {
        let value = cursor.ins().iconst(I64, i64::from(index));
        let value = cursor.ins().imul(self.dividend, value);
        for offset in [-8, index / 4 * 8] {
            cursor.ins().store(self.outputs, value, self.base, offset);
        }
        cursor.ins().ireduce(I32, value)
    }
}

fn terminate(cursor: &mut FuncCursor, selector: Value, targets: &[Block]) {
    match *targets {
        [] => cursor.ins().return_(&[]),
        [only] => cursor.ins().jump(only, &[]),
        [first, second] => cursor.ins().brif(selector, first, &[], second, &[]),
        _ => {
            let call = |&target| cursor.func.dfg.block_call(target, &[]);
            let calls: Vec<_> = targets.iter().map(call).collect();
            let table = JumpTableData::new(calls[0], &calls[1..]);
            let table = cursor.func.create_jump_table(table);
            cursor.ins().br_table(selector, table)
        }
    };
}
