//! Extended lifetime optimality: three booleans at each node, in one dynamic program.
//!
//! Tables grow eightfold with each node of a bag, so every boolean whose best value is known
//! beforehand is fixed and takes no part.

use super::cost::cost_if;
use super::decomposition::append_by_rank;
use super::min_degree::MinDegree;
use super::sweep::Sweep;
use super::tables::{State, Tables};
use super::{
    Cost, Exhausted, Extension, Meter, Node, Operand, Problem, Ranking, Solution, Unsolved,
    table_limit,
};
use bumpalo::Bump;
use bumpalo::collections::Vec as BumpVec;

pub(super) struct Extended<'a, C> {
    arena: &'a Bump,
    problem: &'a Problem<C>,
    extension: &'a Extension<C>,
    backwards: Sweep<'a>,
    /// By node: the temporary, the left operand and the right operand.
    states: &'a mut [[State; 3]],
}

/// A variable that has no number yet.
const UNNUMBERED: State = State::Variable(u32::MAX);

fn slot(operand: Operand) -> usize {
    1 + operand as usize
}

impl<'a, C: Cost> Extended<'a, C> {
    pub fn new(
        arena: &'a Bump,
        problem: &'a Problem<C>,
        extension: &'a Extension<C>,
        meter: &mut Meter,
    ) -> Result<Self, Exhausted> {
        meter.spend(3 * problem.node_count())?;
        let states = arena.alloc_slice_fill_with(problem.node_count(), |index| {
            let node = Node::new(index);
            let dead = problem.is_invalidating(node) && !extension.site(node).rewards_temporary();
            let temporary = if dead {
                State::Fixed(false)
            } else {
                UNNUMBERED
            };
            [temporary, State::Fixed(true), State::Fixed(true)]
        });
        Ok(Self {
            arena,
            problem,
            extension,
            backwards: Sweep::backwards(arena, problem, meter)?,
            states,
        })
    }

    pub fn solve(
        mut self,
        graph: &mut MinDegree,
        ranking: &mut impl Ranking,
        meter: &mut Meter,
        solution: &mut Solution<C>,
    ) -> Result<(), Unsolved> {
        let mut forwards = Sweep::forwards(self.arena, self.problem, meter)?;
        for operand in Operand::BOTH {
            self.free_operand(operand, &mut forwards, meter)?;
        }
        let mut variables = 0;
        for node in self.order(graph, ranking, meter)? {
            // The temporary goes last, because both operands depend on it.
            for state in self.states[node.index()].iter_mut().rev() {
                if *state == UNNUMBERED {
                    *state = State::Variable(variables);
                    variables += 1;
                }
            }
        }
        let mut tables = Tables::new(self.arena, variables as usize);
        self.add_terms(&mut tables, meter)?;
        let values = tables.minimise(table_limit(variables as usize), meter)?;
        Ok(self.report(values, meter, solution)?)
    }

    fn set_of(&self, member: impl Fn(Node) -> bool) -> &'a mut [bool] {
        self.arena
            .alloc_slice_fill_with(self.states.len(), |index| member(Node::new(index)))
    }

    fn defines(&self, operand: Operand, node: Node) -> bool {
        self.extension.site(node).defines[operand as usize]
    }

    /// Grows `live` back to the operand's definitions, from its members and the operand's needs.
    fn close(
        &mut self,
        operand: Operand,
        live: &mut [bool],
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let site = |node| self.extension.site(node);
        for (index, live) in live.iter_mut().enumerate() {
            *live |= site(Node::new(index)).needs[operand as usize];
        }
        self.backwards
            .grow(live, meter, |to, _| !site(to).defines[operand as usize])
    }

    /// Makes the operand a variable wherever its other uses leave a choice, and the choice can
    /// change a cost there or further back. Elsewhere it may as well be live.
    fn free_operand(
        &mut self,
        operand: Operand,
        forwards: &mut Sweep<'_>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let needed = self.set_of(|_| false);
        self.close(operand, needed, meter)?;
        let free = self
            .set_of(|node| !needed[node.index()] && self.extension.site(node).depends_on(operand));
        forwards.grow(free, meter, |_, to| !self.defines(operand, to))?;
        for (states, _) in self.states.iter_mut().zip(free).filter(|(_, free)| **free) {
            states[slot(operand)] = UNNUMBERED;
        }
        Ok(())
    }

    /// The nodes that have variables: those of degree two or less first, then the rest by rank.
    fn order(
        &self,
        graph: &mut MinDegree,
        ranking: &mut impl Ranking,
        meter: &mut Meter,
    ) -> Result<BumpVec<'a, Node>, Exhausted> {
        let open = |node: &Node| self.states[node.index()].contains(&UNNUMBERED);
        graph.reset(self.states.len());
        for edge in &self.problem.edges {
            meter.spend(1)?;
            if edge.from != edge.to && open(&edge.from) && open(&edge.to) {
                graph.connect(edge.from, edge.to);
            }
        }
        graph.enqueue((0..self.states.len()).map(Node::new).filter(open), 1);
        let mut order = BumpVec::with_capacity_in(self.states.len(), self.arena);
        while let Some(node) = graph.remove_least(2, meter, |_, _| {})? {
            graph.fill();
            order.push(node);
        }
        append_by_rank(self.arena, &mut order, graph.remaining(), ranking, meter)?;
        Ok(order)
    }

    fn add_terms(&self, tables: &mut Tables<'_, C>, meter: &mut Meter) -> Result<(), Exhausted> {
        for (index, &states) in self.states.iter().enumerate() {
            meter.spend(5)?;
            let site = self.extension.site(Node::new(index));
            let lifetime = self.problem.lifetimes[index];
            tables.add(states, |live| {
                site.cost(live).plus(cost_if(live[0], lifetime))
            });
        }
        for edge in &self.problem.edges {
            meter.spend(4)?;
            let (from, to) = (self.states[edge.from.index()], self.states[edge.to.index()]);
            let calculates = |at_from, at_to| self.problem.calculates(edge, at_from, at_to);
            tables.add([from[0], to[0]], |[at_from, at_to]| {
                cost_if(calculates(at_from, at_to), edge.cost)
            });
            for operand in Operand::BOTH {
                let (before, after) = (from[slot(operand)], to[slot(operand)]);
                if before == State::Fixed(true) {
                    continue;
                }
                meter.spend(12)?;
                tables.add([from[0], to[0], before], |[at_from, at_to, before]| {
                    cost_if(calculates(at_from, at_to) && !before, C::MAX)
                });
                if !self.defines(operand, edge.to) {
                    tables.add([before, after], |[before, after]| {
                        cost_if(after && !before, C::MAX)
                    });
                }
            }
        }
        Ok(())
    }

    /// Fills in `solution`. An operand that was fixed is reported live only where it must be.
    fn report(
        &mut self,
        values: &[bool],
        meter: &mut Meter,
        solution: &mut Solution<C>,
    ) -> Result<(), Exhausted> {
        meter.spend(self.states.len())?;
        solution.reset(self.states.len());
        for (live, states) in solution.live.iter_mut().zip(&*self.states) {
            *live = states[0].value(values);
        }
        solution.price(self.problem, meter)?;
        for (operand, live) in Operand::BOTH.into_iter().zip(&mut solution.operands) {
            let states = self.states.iter().map(|states| states[slot(operand)]);
            live.extend(states.map(|state| state != State::Fixed(true) && state.value(values)));
            for (edge, &calculated) in self.problem.edges.iter().zip(&solution.calculated) {
                live[edge.from.index()] |= calculated;
            }
            self.close(operand, live, meter)?;
        }
        let [left, right] = &solution.operands;
        for (index, &temporary) in solution.live.iter().enumerate() {
            let site = self.extension.site(Node::new(index));
            let cost = site.cost([temporary, left[index], right[index]]);
            solution.cost = solution.cost.plus(cost);
        }
        Ok(())
    }
}
