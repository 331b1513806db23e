//! Hands problems to the solver, with the function's tree-decomposition made on first demand.

use super::region::{Point, Region};
use crate::SolverChoice;
use crate::flow::Graph;
use crate::solver::{
    Decomposition, Exhausted, Extension, Meter, Node, Problem, Ranking, Solution, Solver, Unsolved,
};
use cranelift_codegen::entity::EntityRef;
use std::time::{Duration, Instant};

/// The function's tree-decomposition, which serves all its expressions.
#[derive(Default)]
pub(crate) struct LazyDecomposition {
    decomposition: Decomposition,
    /// The number of blocks that it covers, once it is made.
    blocks: Option<usize>,
    pub(crate) time: Duration,
}

impl LazyDecomposition {
    pub(crate) fn forget(&mut self) {
        self.blocks = None;
    }

    pub(crate) fn width(&self) -> Option<u32> {
        self.blocks.map(|_| self.decomposition.width())
    }

    /// Makes sure that it exists, and returns the number of blocks that it covers.
    pub(crate) fn require(&mut self, graph: &Graph, meter: &mut Meter) -> Result<usize, Exhausted> {
        if let Some(blocks) = self.blocks {
            return Ok(blocks);
        }
        let start = Instant::now();
        let edges = graph.edges();
        let edges = edges.map(|edge| (Node::new(edge.from.index()), Node::new(edge.to.index())));
        let result = self.decomposition.compute(graph.len(), edges, meter);
        self.time += start.elapsed();
        result.map(|()| *self.blocks.insert(graph.len()))
    }
}

struct RegionRanking<'a> {
    lazy: &'a mut LazyDecomposition,
    graph: &'a Graph,
    region: &'a Region,
}

impl Ranking for RegionRanking<'_> {
    fn rank(&mut self, node: Node, meter: &mut Meter) -> Result<u32, Exhausted> {
        let site = &self.region[node];
        // A block added since lies on one edge, and so can go first.
        if site.block.index() >= self.lazy.require(self.graph, meter)? {
            return Ok(0);
        }
        let rank = self.lazy.decomposition.rank(Node::new(site.block.index()));
        Ok(1 + 2 * rank + u32::from(site.point == Point::Exit))
    }
}

#[derive(Default)]
pub(crate) struct Solving {
    pub(crate) problem: Problem<u64>,
    pub(crate) extension: Extension<u64>,
    pub(crate) solution: Solution<u64>,
    pub(crate) decomposition: LazyDecomposition,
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
        graph: &Graph,
        region: &Region,
        method: Method,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let (start, decomposing) = (Instant::now(), self.decomposition.time);
        let (solver, problem, solution) = (&mut self.solver, &self.problem, &mut self.solution);
        let ranking = &mut RegionRanking {
            lazy: &mut self.decomposition,
            graph,
            region,
        };
        let result = match method {
            Method::Extended => {
                solver.solve_extended(problem, &self.extension, ranking, meter, solution)
            }
            Method::Plain(SolverChoice::Automatic) => {
                (solver.solve(problem, ranking, meter, solution)).map_err(Unsolved::from)
            }
            Method::Plain(SolverChoice::Tree) => {
                match solver.solve_tree(problem, ranking, meter, solution) {
                    Err(Unsolved::TooWide) => {
                        (solver.solve_cut(problem, meter, solution)).map_err(Unsolved::from)
                    }
                    result => result,
                }
            }
            Method::Plain(SolverChoice::MinimumCut) => {
                (solver.solve_cut(problem, meter, solution)).map_err(Unsolved::from)
            }
        };
        self.time += (start.elapsed()).saturating_sub(self.decomposition.time - decomposing);
        match result {
            Ok(()) => Ok(true),
            Err(Unsolved::TooWide) => Ok(false),
            Err(Unsolved::Exhausted(limit)) => Err(limit),
        }
    }
}
