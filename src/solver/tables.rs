//! The dynamic program for bags of any size: it minimises a sum of tables over boolean variables.
//!
//! Variables are numbered in elimination order. A table waits at its first variable. There all
//! waiting tables are added up (the paper's introduce and join nodes), and the variable is
//! minimised out (its forget node), which leaves a table for the parent bag.

use super::meter::BATCH;
use super::{Cost, Exhausted, Meter, Unsolved};
use bumpalo::Bump;
use bumpalo::collections::Vec as BumpVec;
use std::iter;

/// The most variables in one bag.
const MAX_BAG: usize = 16;

/// A boolean in a term of the sum.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Fixed(bool),
    Variable(u32),
}

impl State {
    pub fn value(self, values: &[bool]) -> bool {
        match self {
            Self::Fixed(value) => value,
            Self::Variable(variable) => values[variable as usize],
        }
    }
}

#[derive(Clone, Copy)]
struct Table<'a, C> {
    /// Ascending. Bit `i` of an index into `costs` is the value of `scope[i]`.
    scope: &'a [u32],
    costs: &'a [C],
    /// The next table that waits at the same variable.
    next: Option<u32>,
}

#[derive(Clone, Copy, Default)]
struct Bag<'a> {
    /// The bag's variables but its own, ascending.
    others: &'a [u32],
    first_waiting: Option<u32>,
    /// The table that it leaves for its parent.
    result: Option<u32>,
    /// The best value of its own variable, for each state of the others.
    choices: &'a [bool],
}

pub(super) struct Tables<'a, C> {
    arena: &'a Bump,
    tables: BumpVec<'a, Table<'a, C>>,
    bags: &'a mut [Bag<'a>],
}

impl<'a, C: Cost> Tables<'a, C> {
    pub fn new(arena: &'a Bump, variables: usize) -> Self {
        Self {
            arena,
            tables: BumpVec::with_capacity_in(4 * variables, arena),
            bags: arena.alloc_slice_fill_default(variables),
        }
    }

    /// Adds a term to the sum.
    pub fn add<const N: usize>(&mut self, states: [State; N], cost: impl Fn([bool; N]) -> C) {
        const { assert!(N <= 3) };
        let mut scope = Scope::default();
        for state in states {
            if let State::Variable(variable) = state {
                scope.insert(variable);
            }
        }
        let scope = scope.as_slice();
        let mut costs = [C::ZERO; 8];
        let costs = &mut costs[..1 << scope.len()];
        for (cell, slot) in costs.iter_mut().enumerate() {
            *slot = cost(states.map(|state| match state {
                State::Fixed(value) => value,
                State::Variable(v) => cell >> scope.iter().filter(|&&u| u < v).count() & 1 != 0,
            }));
        }
        // A constant changes no choice, and its scope could widen a bag.
        if costs.iter().any(|&cost| cost != costs[0]) {
            let arena = self.arena;
            self.push(arena.alloc_slice_copy(scope), arena.alloc_slice_copy(costs));
        }
    }

    /// The values that minimise the sum, with ties going to false. No table is built unless all of
    /// them together have at most `max_cells` cells.
    pub fn minimise(mut self, max_cells: usize, meter: &mut Meter) -> Result<&'a [bool], Unsolved> {
        let largest = self.plan(max_cells, meter)?;
        let sum = self.arena.alloc_slice_fill_copy(largest, C::ZERO);
        for variable in 0..self.bags.len() {
            self.forget(variable, sum, meter)?;
        }
        let values = self.arena.alloc_slice_fill_copy(self.bags.len(), false);
        for (variable, bag) in self.bags.iter().enumerate().rev() {
            meter.spend(1)?;
            let others = bag.others.iter().rev();
            let cell = others.fold(0, |cell, &v| 2 * cell + usize::from(values[v as usize]));
            values[variable] = bag.choices[cell];
        }
        Ok(values)
    }

    fn push(&mut self, scope: &'a [u32], costs: &'a [C]) -> Option<u32> {
        let index = self.tables.len() as u32;
        let bag = &mut self.bags[*scope.first()? as usize];
        let next = bag.first_waiting.replace(index);
        self.tables.push(Table { scope, costs, next });
        Some(index)
    }

    fn waiting(&self, variable: usize) -> impl Iterator<Item = &Table<'a, C>> {
        let table = |index: Option<u32>| Some(&self.tables[index? as usize]);
        let first = table(self.bags[variable].first_waiting);
        iter::successors(first, move |previous| table(previous.next))
    }

    /// Finds the bags, and returns the number of cells of the largest.
    fn plan(&mut self, max_cells: usize, meter: &mut Meter) -> Result<usize, Unsolved> {
        let (mut total, mut largest) = (0_usize, 0);
        for variable in 0..self.bags.len() {
            let mut others = Scope::default();
            for table in self.waiting(variable) {
                meter.spend(1 + table.scope.len() / 2)?;
                if !table.scope[1..].iter().all(|&other| others.insert(other)) {
                    return Err(Unsolved::TooWide);
                }
            }
            let cells = 2 << others.len;
            (total, largest) = (total.saturating_add(cells), largest.max(cells));
            if total > max_cells {
                return Err(Unsolved::TooWide);
            }
            let others = self.arena.alloc_slice_copy(others.as_slice());
            self.bags[variable].others = others;
            self.bags[variable].result = self.push(others, &[]);
        }
        Ok(largest)
    }

    fn forget(
        &mut self,
        variable: usize,
        sum: &mut [C],
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let Bag { others, result, .. } = self.bags[variable];
        let (sum, _) = sum[..2 << others.len()].as_chunks_mut::<2>();
        meter.spend(2 + others.len() + sum.len() / 2)?;
        // Each variable that is introduced doubles the sum, so a table is added as early as it can.
        sum[0] = [C::ZERO; 2];
        for (level, newest) in iter::once(&(variable as u32)).chain(others).enumerate() {
            let cells = 1 << level;
            sum.copy_within(..cells / 2, cells / 2);
            for table in self
                .waiting(variable)
                .filter(|table| table.scope.last() == Some(newest))
            {
                add_table(&mut sum[..cells], &others[..level], table, meter)?;
            }
        }
        let choices = sum.iter().map(|[no, yes]| yes < no);
        self.bags[variable].choices = self.arena.alloc_slice_fill_iter(choices);
        if let Some(result) = result {
            let minima = sum.iter().map(|&[no, yes]| no.min(yes));
            self.tables[result as usize].costs = self.arena.alloc_slice_fill_iter(minima);
        }
        Ok(())
    }
}

/// Adds `table` to `sum`, which has a pair of cells for each state of `others`.
fn add_table<C: Cost>(
    sum: &mut [[C; 2]],
    others: &[u32],
    table: &Table<'_, C>,
    meter: &mut Meter,
) -> Result<(), Exhausted> {
    // Counting up sets one bit and clears all below it, so the move in `table` depends on that bit
    // alone.
    let mut moves = [0_isize; MAX_BAG];
    let mut matched = 0;
    for (slot, other) in moves.iter_mut().zip(others) {
        let shared = table.scope.get(1 + matched) == Some(other);
        *slot = if shared { 1 } else { 1 - (1 << matched) };
        matched += usize::from(shared);
    }
    let (pairs, _) = table.costs.as_chunks::<2>();
    let (mut cell, mut index) = (0_usize, 0_usize);
    for batch in sum.chunks_mut(BATCH) {
        meter.spend(2 + batch.len() / 3)?;
        for [no, yes] in batch {
            (*no, *yes) = (no.plus(pairs[index][0]), yes.plus(pairs[index][1]));
            index = index.wrapping_add_signed(moves[cell.trailing_ones() as usize % MAX_BAG]);
            cell += 1;
        }
    }
    Ok(())
}

/// A sorted set of variables, with room for all but one of a bag's.
#[derive(Default)]
struct Scope {
    variables: [u32; MAX_BAG - 1],
    len: usize,
}

impl Scope {
    /// Returns false if there is no room.
    #[inline]
    fn insert(&mut self, variable: u32) -> bool {
        if self.as_slice().contains(&variable) {
            return true;
        }
        if self.len == self.variables.len() {
            return false;
        }
        let mut place = self.len;
        while place > 0 && self.variables[place - 1] > variable {
            self.variables[place] = self.variables[place - 1];
            place -= 1;
        }
        self.variables[place] = variable;
        self.len += 1;
        true
    }

    #[inline]
    fn as_slice(&self) -> &[u32] {
        &self.variables[..self.len]
    }
}
