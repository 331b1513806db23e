//! Loops in which moving work is tempting and can lose.

use crate::kernel::Mobility::{CanMove, Guarded};
use crate::kernel::Stmt::{Call, If};
use crate::kernel::{B, Expr, I, INNER, K, MEMORY, SUM, Stmt};
use crate::variations::{DO, SQRT, UDIV, WHILE, consume, rarely, repeat, store};
use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::types::F64;

/// More than any target has registers of one class.
const INVARIANTS: i32 = 40;

pub fn all() -> Vec<(String, Vec<Stmt>)> {
    let bodies = crowded().into_iter().chain(idle());
    let program = |(name, body)| (name, vec![K.set(B), DO(body)]);
    bodies.map(program).chain([operand_pairs()]).collect()
}

/// The loop is short of registers until each pair of invariants has become one.
fn operand_pairs() -> (String, Vec<Stmt>) {
    const PAIRS: i32 = 8;
    let operand = |index: i32| B * i64::from(index * 26 + 1001);
    let pair = |index: i32| operand(2 * index) ^ operand(2 * index + 1);
    let sum = (0..PAIRS).fold(I, |sum, index| sum + (pair(index) + I) * I);
    let stores = (0..2 * PAIRS).map(|word| store(1, word, operand(word)));
    let program = stores.chain([WHILE(vec![consume(sum)])]).collect();
    ("crowded/operand_pairs".to_owned(), program)
}

/// Cheap values that are invariant, or nearly so, and too many to hold.
fn crowded() -> Vec<(String, Vec<Stmt>)> {
    let float_load = |word| Expr::Load(F64, CanMove, Box::new(MEMORY), word);
    let multiple = |index: i32| K * i64::from(index * 26 + 1001);
    let families = [
        ("int_loads", integers(|word| MEMORY.load(CanMove, word))),
        ("int_products", integers(multiple)),
        ("float_loads", floats(float_load)),
        ("float_conversions", floats(|index| multiple(index).float())),
    ];
    let calls = [
        ("no_call", None),
        ("some_calls", Some(If((I & 3).equals(0), vec![Call(I)]))),
        ("always_a_call", Some(Call(I))),
    ];
    let mut loops = Vec::new();
    for (family, sum) in &families {
        for (calling, call) in &calls {
            let mut body = vec![consume(sum.clone()), rarely(vec![K.set(K + 3)])];
            body.extend(call.clone());
            loops.push((format!("crowded/{family}/{calling}"), body));
        }
    }
    loops
}

// Each term meets the counter first, so that no partial sum is invariant.
fn integers(term: impl Fn(i32) -> Expr) -> Expr {
    (0..INVARIANTS).fold(I, |sum, index| sum + (term(index) ^ I))
}

fn floats(term: impl Fn(i32) -> Expr) -> Expr {
    let product = |index| term(index).with(Opcode::Fmul, I.float());
    let add = |sum: Expr, index| sum.with(Opcode::Fadd, product(index));
    (1..INVARIANTS).fold(product(0), add).bits()
}

/// Inner loops that run in one outer iteration of 1,024, with nothing to mark them as cold.
fn idle() -> Vec<(String, Vec<Stmt>)> {
    let ((_, sqrt), (_, divide)) = (SQRT, UDIV);
    let element = |mobility| (MEMORY + (I & 255) * 8).load(mobility, 0);
    let invariants = [
        ("movable_load", sqrt(element(CanMove))),
        ("guarded_load", sqrt(element(Guarded))),
        ("division", divide(I | 1)),
    ];
    let nest = |(name, value)| {
        let [counter, ..] = INNER;
        let work = vec![SUM.set(SUM * 3 + value)];
        let mut body = repeat(counter, (I & 1023).equals(9) * 3, work);
        body.push(consume(B));
        (format!("idle_inner_loop/{name}"), body)
    };
    invariants.into_iter().map(nest).collect()
}
