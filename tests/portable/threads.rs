//! A stage can be a field of a compiler that threads share.

use crate::support::{SPEED, host, remainders};
use cranelift_codegen::Context;
use cranelift_codegen::ir::{Opcode, Type};
use lospre::{InstructionCosts, Objective, Options, Stage};
use std::cell::Cell;
use std::sync::RwLock;

/// It is `Send`, but not `Sync`.
struct Costs(Cell<u16>);

impl InstructionCosts for Costs {
    fn cost(&self, opcode: Opcode, _: Type, _: Objective) -> Option<u16> {
        (opcode == Opcode::Urem).then(|| self.0.get())
    }
}

#[test]
fn a_stage_is_sync_though_its_costs_are_not() {
    let stage = Stage::new(host(SPEED)).unwrap();
    // Unlike a mutex, this lock is `Sync` only if its contents are.
    let stage = RwLock::new(stage.with_costs(Costs(Cell::new(30))));
    let mut ctx = Context::for_function(remainders());
    let report = std::thread::scope(|scope| {
        let optimize = || {
            stage
                .write()
                .unwrap()
                .optimize(&mut ctx, &Options::default())
        };
        scope.spawn(optimize).join().unwrap().unwrap()
    });
    assert_eq!(report.moves.trapping, 1);
}
