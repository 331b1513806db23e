//! The kinds of `tests/cases` with other operations and loops, each with its placed twin.

use crate::kernel::Mobility::{CanMove, Guarded};
use crate::kernel::Stmt::{Call, DoWhile, If, IfCold, Store, While};
use crate::kernel::{A, B, Expr, HELD, I, INNER, K, MEMORY, N, SUM, Stmt};
use cranelift_codegen::ir::Opcode;

/// Something costly to compute from one operand.
pub type Operation = (&'static str, fn(Expr) -> Expr);

pub const SQRT: Operation = ("sqrt", |x| Expr::SquareRoot(Box::new(x.float())).bits());
const FDIV: Operation = ("fdiv", |x| A.float().with(Opcode::Fdiv, x.float()).bits());
const HASH: Operation = ("hash", |x| {
    let mix = |x: Expr, factor: i64| (x.clone() ^ (x >> 29)) * factor;
    mix(mix(mix(x, 0x2545_f491), 0x4f6c_dd1d), 0x7feb_352d)
});
pub const UDIV: Operation = ("udiv", |x| A / x);
const UREM: Operation = ("urem", |x| A % x);
const SREM: Operation = ("srem", |x| A.with(Opcode::Srem, x));
const SDIV: Operation = ("sdiv", |x| A.with(Opcode::Sdiv, x));

/// Runs a body for each `I` below `N`.
type Loop = fn(Vec<Stmt>) -> Stmt;

pub const DO: Loop = |body| DoWhile(step(I, body), I.below(N));
pub const WHILE: Loop = |body| While(I.below(N), step(I, body));
const NEST: Loop = |body| While(I.below(N), nest(repeat, body));
const ROTATED_NEST: Loop = |body| DoWhile(nest(repeat_rotated, body), I.below(N));

/// As written, and in the placed twin, which tests at the bottom because that is faster.
const LOOPS: [(&str, Loop, Loop); 3] = [
    ("do", DO, DO),
    ("while", WHILE, DO),
    ("nest", NEST, ROTATED_NEST),
];

/// A loop's body as written, and as placed with what then goes before the loop.
struct Twins {
    plain: Vec<Stmt>,
    before: Vec<Stmt>,
    placed: Vec<Stmt>,
}

type Kind = fn(fn(Expr) -> Expr) -> Twins;

/// Each kind, with its operation for the `do` loop, the `while` loop and the nest.
const KINDS: [(&str, Kind, [Operation; 3]); 9] = [
    ("a1_invariant", invariant, [SDIV, UDIV, SREM]),
    ("a2_arm_then_join", arm_then_join, [SDIV, SQRT, UDIV]),
    ("a5_movable_load", movable_load, [HASH, FDIV, SQRT]),
    ("b1_rarely_changed", rarely_changed, [HASH, FDIV, UDIV]),
    ("b2_rarely_clobbered", rarely_clobbered, [FDIV, HASH, SQRT]),
    ("b3_guarded_load", guarded_load, [HASH, SQRT, UREM]),
    ("b4_after_store", after_store, [UREM, SREM, UDIV]),
    ("b5_only_cold", only_cold, [FDIV, HASH, SQRT]),
    ("b7_stored_on_one_path", stored, [FDIV, HASH, SQRT]),
];

/// Names, with the plain and the placed program.
pub fn all() -> Vec<(String, Vec<Stmt>, Vec<Stmt>)> {
    let mut variations = Vec::new();
    for (kind, twins, operations) in KINDS {
        for ((operation, compute), (shape, wrap, rotated)) in operations.into_iter().zip(LOOPS) {
            let twins = twins(compute);
            let placed = [twins.before, vec![rotated(twins.placed)]].concat();
            variations.push((
                format!("{kind}/{operation}/{shape}"),
                vec![K.set(B), wrap(twins.plain)],
                vec![K.set(B), If(N, placed)],
            ));
        }
    }
    variations
}

fn step(counter: Expr, mut body: Vec<Stmt>) -> Vec<Stmt> {
    body.push(counter.clone().set(counter + 1));
    body
}

pub fn repeat(counter: Expr, times: impl Into<Expr>, body: Vec<Stmt>) -> Vec<Stmt> {
    let test = counter.clone().below(times);
    vec![counter.clone().set(0), While(test, step(counter, body))]
}

fn repeat_rotated(counter: Expr, times: i64, body: Vec<Stmt>) -> Vec<Stmt> {
    let test = counter.clone().below(times);
    vec![counter.clone().set(0), DoWhile(step(counter, body), test)]
}

fn nest(repeat: fn(Expr, i64, Vec<Stmt>) -> Vec<Stmt>, body: Vec<Stmt>) -> Vec<Stmt> {
    let [middle, inner, _] = INNER;
    repeat(middle, 4, repeat(inner, 32, step(I, body)))
}

pub fn consume(value: Expr) -> Stmt {
    SUM.set(SUM ^ (value + I))
}

pub fn rarely(body: Vec<Stmt>) -> Stmt {
    IfCold((I & 2047).equals(9), body, Vec::new())
}

pub fn store(region: usize, word: i32, value: Expr) -> Stmt {
    Store {
        region,
        word,
        value,
    }
}

/// Twins that differ only in computing `value` once, before the loop.
fn hoisted(value: Expr, body: impl Fn(Expr) -> Stmt) -> Twins {
    Twins {
        plain: vec![body(value.clone())],
        before: vec![HELD.set(value)],
        placed: vec![body(HELD)],
    }
}

/// Twins in which the placed one computes `value` again only after a rare `change`.
fn refreshed(value: Expr, change: Stmt) -> Twins {
    Twins {
        plain: vec![consume(value.clone()), rarely(vec![change.clone()])],
        before: vec![HELD.set(value.clone())],
        placed: vec![consume(HELD), rarely(vec![change, HELD.set(value)])],
    }
}

fn invariant(compute: fn(Expr) -> Expr) -> Twins {
    hoisted(compute(B), consume)
}

fn arm_then_join(compute: fn(Expr) -> Expr) -> Twins {
    let body = |value: Expr| {
        let arm = If(I & 3, vec![SUM.set(SUM ^ value.clone())]);
        vec![arm, SUM.set(SUM + value)]
    };
    Twins {
        plain: body(compute(I | 5)),
        before: Vec::new(),
        placed: [vec![HELD.set(compute(I | 5))], body(HELD)].concat(),
    }
}

fn movable_load(compute: fn(Expr) -> Expr) -> Twins {
    hoisted(compute(MEMORY.load(CanMove, 7)), |value| {
        If(I & 31, vec![store(1, 0, I ^ value)])
    })
}

fn rarely_changed(compute: fn(Expr) -> Expr) -> Twins {
    refreshed(compute(K), K.set(K + 3))
}

fn rarely_clobbered(compute: fn(Expr) -> Expr) -> Twins {
    refreshed(compute(MEMORY.load(CanMove, 0)), Call(I))
}

fn guarded_load(compute: fn(Expr) -> Expr) -> Twins {
    hoisted(compute(MEMORY.load(Guarded, 3)), consume)
}

fn after_store(compute: fn(Expr) -> Expr) -> Twins {
    let check = IfCold(B.equals(0), vec![SUM.set(compute(B))], Vec::new());
    Twins {
        plain: vec![store(1, 0, SUM), consume(compute(B))],
        before: vec![HELD.set(compute(B + B.equals(0)))],
        placed: vec![store(1, 0, SUM), check, consume(HELD)],
    }
}

/// The twins read alike: it is the e-graph that hoists the value out of the cold block.
fn only_cold(compute: fn(Expr) -> Expr) -> Twins {
    let cold = IfCold(SUM.equals(1), vec![store(0, 10, compute(K))], Vec::new());
    let [.., counter] = INNER;
    let inner = repeat_rotated(counter, 2, vec![cold, SUM.set(SUM + 2)]);
    let plain = [vec![K.set(I + A)], inner].concat();
    Twins {
        placed: plain.clone(),
        before: Vec::new(),
        plain,
    }
}

fn stored(compute: fn(Expr) -> Expr) -> Twins {
    let (rare, write) = ((I & 63).equals(0), store(0, 11, B));
    let value = compute(MEMORY.load(Guarded, 11));
    let choice = IfCold(rare.clone(), vec![Call(I)], vec![write.clone()]);
    let reload = vec![Call(I), K.set(value.clone())];
    Twins {
        plain: vec![choice, consume(value)],
        before: vec![HELD.set(compute(B))],
        placed: vec![IfCold(rare, reload, vec![write, K.set(HELD)]), consume(K)],
    }
}
