//! The settings under which each test function goes through the stage.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::types::I32;
use cranelift_codegen::ir::{Function, InstBuilder, Opcode};
use lospre::Options;
use std::collections::HashMap;

#[derive(Debug)]
pub struct Trial {
    /// Cranelift's `opt_level`.
    pub level: &'static str,
    chaos: Option<u64>,
    doubles: bool,
}

pub const TRIALS: [Trial; 5] = [
    Trial::new("speed", None, false),
    Trial::new("speed", Some(1), false),
    Trial::new("none", None, false),
    Trial::new("none", Some(2), true),
    Trial::new("none", Some(3), true),
];

impl Trial {
    const fn new(level: &'static str, chaos: Option<u64>, doubles: bool) -> Self {
        Self {
            level,
            chaos,
            doubles,
        }
    }

    /// Each function gets its own seed, or those of one shape would all be placed alike.
    pub fn options(&self, func: &Function) -> Options {
        let name = func.name.to_string();
        let salted = |seed| {
            name.bytes().fold(seed, |hash: u64, byte| {
                hash.wrapping_mul(31) ^ u64::from(byte)
            })
        };
        self.chaos.map_or_else(Options::default, |seed| {
            Options::default().with_chaos(salted(seed))
        })
    }

    pub fn input(&self, func: &Function) -> Function {
        let mut func = func.clone();
        if self.doubles {
            double(&mut func);
        }
        func
    }
}

/// Most test functions are one block, where nothing can move. This puts a copy of such a block's
/// work in an arm before it, so that every opcode and type gets to pass through a parameter.
fn double(func: &mut Function) {
    let [entry] = func.layout.blocks().collect::<Vec<_>>()[..] else {
        return;
    };
    let mut work: Vec<_> = func.layout.block_insts(entry).collect();
    work.pop();
    let has_effect =
        |opcode: Opcode| opcode.can_store() || opcode.is_call() || opcode.other_side_effects();
    if work.is_empty()
        || work
            .iter()
            .any(|&inst| has_effect(func.dfg.insts[inst].opcode()))
    {
        return;
    }
    func.dfg.resolve_all_aliases();
    let [arm, join] = [(); 2].map(|()| func.dfg.make_block());
    func.layout.split_block(join, work[0]);
    func.layout.insert_block(arm, join);
    let mut copies = HashMap::new();
    for inst in work {
        let copy = func.dfg.clone_inst(inst);
        func.dfg
            .map_inst_values(copy, |value| copies.get(&value).copied().unwrap_or(value));
        let [old, new] = [inst, copy].map(|inst| func.dfg.inst_results(inst).iter().copied());
        copies.extend(old.zip(new));
        func.layout.append_inst(copy, arm);
    }
    let mut cursor = FuncCursor::new(func).at_bottom(arm);
    cursor.ins().jump(join, &[]);
    cursor.goto_bottom(entry);
    let skips = cursor.ins().iconst(I32, i64::from(copies.len() % 2 == 0));
    cursor.ins().brif(skips, join, &[], arm, &[]);
}
