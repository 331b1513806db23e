//! Random loops in which moving work may lose.

use crate::kernel::Mobility::{CanMove, Guarded};
use crate::kernel::Stmt::{Call, If};
use crate::kernel::{A, B, Expr, I, INNER, K, MEMORY, MemoryFlags, N, SUM, Stmt, carried};
use crate::variations::{DO, WHILE, repeat, store};
use crate::workload::{Argument, PERIOD, Workload};
use cranelift_codegen::ir::Opcode;
use fastrand::Rng;
use std::fmt;

pub const MOST_TRIPS: u64 = 1000;
const OUTER_TRIPS: i64 = 4;
/// The words before this one are the fields that invariants load.
const FIRST_ELEMENT: i32 = 64;

#[derive(Clone, Copy)]
enum Price {
    Add,
    Multiply,
    Load,
    Float,
    Division,
}

const PRICES: [(&str, &[Price]); 6] = {
    use Price::*;
    [
        ("add", &[Add]),
        ("multiply", &[Multiply]),
        ("load", &[Load]),
        ("float", &[Float]),
        ("division", &[Division]),
        ("mixed", &[Multiply, Load, Division, Add, Float]),
    ]
};

#[derive(Clone, Copy, PartialEq)]
enum Calls {
    Never,
    WithTheWork,
    Rarely,
    EveryTrip,
}

/// Everything that varies from loop to loop.
pub struct Shape {
    invariants: i32,
    /// A name, and the prices that the invariants take in turn.
    prices: (&'static str, &'static [Price]),
    /// Whether the invariants start from loads. The e-graph hoists most others by itself.
    from_fields: bool,
    /// Whether every invariant lengthens the chain that the loop carries.
    chained: bool,
    /// In how many of `PERIOD` trips the arm with the work runs. Without an arm, all do the work.
    arm: Option<u64>,
    pub trips: u64,
    nested: bool,
    tests_at_top: bool,
    calls: Calls,
    stores: bool,
    pub flags: MemoryFlags,
    /// How many more values the loop carries, to take up registers.
    pressure: usize,
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

impl Shape {
    pub fn new(seed: u64) -> Self {
        use {Calls::*, MemoryFlags::*};
        let rng = &mut Rng::with_seed(seed);
        let taken = pick(rng, &[0, 0, 1, 10, PERIOD / 2, PERIOD - 10, PERIOD]);
        Self {
            invariants: pick(rng, &[1, 2, 3, 4, 6, 8, 12, 16, 24, 32]),
            prices: pick(rng, &PRICES),
            from_fields: rng.u8(..4) != 0,
            chained: rng.bool(),
            arm: (rng.u8(..4) != 0).then_some(taken),
            trips: pick(
                rng,
                &[
                    0, 1, 2, 4, 10, 30, 100, 100, 300, 300, MOST_TRIPS, MOST_TRIPS,
                ],
            ),
            nested: rng.u8(..3) == 0,
            tests_at_top: rng.bool(),
            calls: pick(rng, &[Never, Never, Never, WithTheWork, Rarely, EveryTrip]),
            stores: rng.bool(),
            flags: pick(rng, &[Bare, Notrap, Regions, Regions]),
            pressure: pick(rng, &[0, 0, 0, 2, 4, 8, 12]),
        }
    }

    /// The trip count and the arm's share are arguments, so the compiler knows neither.
    pub fn workload(&self) -> Workload {
        let [n, a, b] = [self.trips, self.arm.unwrap_or(0) + 1, 77].map(Argument::Number);
        Workload(vec![Argument::Integers, n, a, b, Argument::Callback])
    }

    pub fn program(&self) -> Vec<Stmt> {
        let inner = match self.tests_at_top {
            true => WHILE(self.trip()),
            false => If(N, vec![DO(self.trip())]),
        };
        let mut program = vec![K.set(B)];
        program.extend((0..self.pressure).map(|index| carried(index).set(B + index as i64)));
        if self.nested {
            let [counter, ..] = INNER;
            let body = vec![I.set(0), inner, K.set(K + 3)];
            program.extend(repeat(counter, OUTER_TRIPS, body));
        } else {
            program.push(inner);
        }
        program.extend((0..self.pressure).map(|index| SUM.set(SUM ^ carried(index))));
        program
    }

    fn trip(&self) -> Vec<Stmt> {
        let mut trip = Vec::from_iter(self.stores.then(|| store(1, 0, SUM)));
        let element = (MEMORY + I * 8).load(Guarded, FIRST_ELEMENT);
        match self.arm {
            Some(_) => trip.push(If(element.below(A), self.work())),
            None => trip.extend(self.work()),
        }
        trip.extend((0..self.pressure).map(|index| {
            let previous = index.checked_sub(1).map_or(I, carried);
            carried(index).set(carried(index) + previous)
        }));
        trip.extend(match self.calls {
            Calls::Rarely => Some(If((I & 63).equals(9), vec![Call(I)])),
            Calls::EveryTrip => Some(Call(I)),
            Calls::Never | Calls::WithTheWork => None,
        });
        trip
    }

    // Each invariant meets something that varies first, so that no partial sum is invariant.
    fn work(&self) -> Vec<Stmt> {
        let invariants = (0..self.invariants).map(|index| self.invariant(index));
        let sum = match self.chained {
            true => invariants.fold(SUM, |sum, value| (sum ^ value) + I),
            false => SUM ^ invariants.fold(I, |sum, value| sum + (value ^ I)),
        };
        let call = (self.calls == Calls::WithTheWork).then_some(Call(I));
        [SUM.set(sum)].into_iter().chain(call).collect()
    }

    fn invariant(&self, index: i32) -> Expr {
        let field = MEMORY.load(CanMove, index);
        // Neither is ever zero.
        let operand = match self.from_fields {
            true => field.clone(),
            false => K + i64::from(index * 26 + 1001),
        };
        let (_, prices) = self.prices;
        match (prices[index as usize % prices.len()], index % 3) {
            (Price::Add, _) => operand + K,
            (Price::Multiply, _) => operand * K,
            (Price::Load, _) => field,
            (Price::Float, 0) => operand.float().with(Opcode::Fmul, K.float()).bits(),
            (Price::Float, 1) => K.float().with(Opcode::Fdiv, operand.float()).bits(),
            (Price::Float, _) => Expr::SquareRoot(Box::new(operand.float())).bits(),
            (Price::Division, 0) => K / operand,
            (Price::Division, 1) => K.with(Opcode::Sdiv, operand),
            (Price::Division, _) => K % operand,
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let work = format!("{} {}", self.invariants, self.prices.0);
        let arm = (self.arm).map(|taken| format!("arm {}%", taken * 100 / PERIOD));
        let trips = format!("{} trips", self.trips);
        let pressure = (self.pressure > 0).then(|| format!("{} live", self.pressure));
        let parts = [
            Some(work.as_str()),
            (!self.from_fields).then_some("from registers"),
            self.chained.then_some("chained"),
            arm.as_deref(),
            Some(&trips),
            Some(if self.tests_at_top { "while" } else { "do" }),
            self.nested.then_some("nested"),
            match self.calls {
                Calls::Never => None,
                Calls::WithTheWork => Some("call with work"),
                Calls::Rarely => Some("rare call"),
                Calls::EveryTrip => Some("call"),
            },
            self.stores.then_some("store"),
            Some(match self.flags {
                MemoryFlags::Bare => "no flags",
                MemoryFlags::Notrap => "notrap",
                MemoryFlags::Regions => "regions",
            }),
            pressure.as_deref(),
        ];
        formatter.write_str(&Vec::from_iter(parts.into_iter().flatten()).join(", "))
    }
}
