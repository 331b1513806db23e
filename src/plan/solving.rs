//! Hands problems to the solver.

use super::region::Region;
use crate::SolverChoice;
use crate::solver::{Exhausted, Extension, Meter, OwnRanking, Problem, Solution, Solver, Unsolved};
use std::time::{Duration, Instant};

#[derive(Default)]
pub(crate) struct Solving {
    pub(crate) problem: Problem<u64>,
    pub(crate) extension: Extension<u64>,
    pub(crate) solution: Solution<u64>,
    pub(crate) ranking: OwnRanking,
    pub(crate) time: Duration,
    solver: Solver,
}

/// Which problem to solve, and how.
#[derive(Clone, Copy)]
pub(crate) enum Method {
    Plain(SolverChoice),
    Extended,
}

impl Solving {
    /// Only the extended problem can be too wide, and then the answer is `false`.
    pub(crate) fn solve(
        &mut self,
        region: &Region,
        method: Method,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let (start, decomposing) = (Instant::now(), self.ranking.time);
        let (solver, problem, solution) = (&mut self.solver, &self.problem, &mut self.solution);
        let result = match method {
            Method::Extended => {
                let links = region.links.iter().map(|link| (link.from, link.to));
                let ranking = self.ranking.decompose(problem.node_count(), links, meter)?;
                solver.solve_extended(problem, &self.extension, ranking, meter, solution)
            }
            Method::Plain(choice) => solver
                .solve_by(choice, problem, &mut self.ranking, meter, solution)
                .map_err(Unsolved::from),
        };
        self.time += (start.elapsed()).saturating_sub(self.ranking.time - decomposing);
        match result {
            Ok(()) => Ok(true),
            Err(Unsolved::TooWide) => Ok(false),
            Err(Unsolved::Exhausted(limit)) => Err(limit),
        }
    }
}
