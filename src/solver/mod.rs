//! The paper's algorithms, on dense indices and free of Cranelift types.
//!
//! ```
//! use lospre::solver::{Meter, Problem, Solution, Solver};
//!
//! // A loop that runs ten times and uses the expression in its body.
//! let mut problem = Problem::<u64>::new();
//! let [entry, head, body, exit] = [1; 4].map(|lifetime| problem.add_node(lifetime));
//! let before_loop = problem.add_edge(entry, head, 10);
//! problem.add_edge(head, body, 100);
//! problem.add_edge(body, head, 100);
//! problem.add_edge(head, exit, 10);
//! problem.add_use(body);
//!
//! let mut solution = Solution::default();
//! Solver::default().solve_cut(&problem, &mut Meter::unlimited(), &mut solution)?;
//! assert!(solution.calculation_set().eq([before_loop]));
//! assert!(solution.life_set().eq([head, body]));
//! assert_eq!(solution.cost(), 12);
//! # Ok::<(), lospre::solver::Exhausted>(())
//! ```

pub(crate) mod choice;
mod cost;
mod cut;
mod decomposition;
mod extended;
mod extension;
mod meter;
mod min_degree;
mod network;
mod problem;
mod safety;
mod series;
mod solution;
mod sweep;
mod tables;
mod tree;

pub use cost::Cost;
pub(crate) use decomposition::OwnRanking;
pub use decomposition::{Decomposition, Ranking};
pub use extension::{Extension, Operand};
pub use meter::{Exhausted, Meter};
pub use problem::{Edge, Node, Problem};
pub use solution::Solution;

use bumpalo::Bump;
use choice::SolverChoice;
use extended::Extended;
use min_degree::MinDegree;
use network::{Network, Unmerged};
use series::SmallGraph;
use std::fmt;

/// Up to this many unreduced nodes, [`Solver::solve`] prefers the cut to tables. It needs no
/// decomposition, but its work grows faster than the graph, and draws level about here.
const LARGEST_CUT_CORE: usize = 2000;

/// Beyond this many cells for each node, [`Solver::solve`] prefers the cut to tables.
const CHEAP_CELLS_PER_NODE: usize = 128;

/// The most cells with which tables over a reduced problem are as fast as the cut, if they can be.
fn cheap_cells(nodes: usize) -> Option<usize> {
    (nodes > LARGEST_CUT_CORE).then(|| nodes.saturating_mul(CHEAP_CELLS_PER_NODE))
}

/// The most cells that the tables of one problem may have, which keeps memory linear.
fn table_limit(variables: usize) -> usize {
    variables.saturating_mul(512).saturating_add(1 << 22)
}

/// Cuts `core`, unless tables were tried and did not prove too wide.
fn or_else_cut<C: Cost>(
    by_tables: Option<Result<(), Unsolved>>,
    arena: &Bump,
    core: &mut Network<'_, C>,
    meter: &mut Meter,
    live: &mut [bool],
) -> Result<(), Exhausted> {
    match by_tables {
        Some(Ok(())) => Ok(()),
        Some(Err(Unsolved::Exhausted(limit))) => Err(limit),
        None | Some(Err(Unsolved::TooWide)) => cut::solve(arena, core, meter, live),
    }
}

/// Why dynamic programming gave no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unsolved {
    /// A bag would hold more than 16 booleans, or the tables together would be too large.
    TooWide,
    /// The meter ran out.
    Exhausted(Exhausted),
}

impl From<Exhausted> for Unsolved {
    fn from(limit: Exhausted) -> Self {
        Self::Exhausted(limit)
    }
}

impl fmt::Display for Unsolved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooWide => f.write_str("the tree-decomposition is too wide for tables"),
            Self::Exhausted(limit) => limit.fmt(f),
        }
    }
}

impl std::error::Error for Unsolved {}

/// The exact solvers and their memory. Once it has grown to fit, solving allocates nothing.
///
/// A [`Problem`]'s optimal life sets are closed under intersection. [`solve`](Self::solve),
/// [`solve_tree`](Self::solve_tree) and [`solve_cut`](Self::solve_cut) all return the smallest, so
/// their answers are identical.
#[derive(Default)]
pub struct Solver {
    arena: Bump,
    small: SmallGraph,
    large: MinDegree,
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Solver").finish_non_exhaustive()
    }
}

impl Solver {
    /// Solves a problem of any width, by whichever method is faster for it.
    pub fn solve<C: Cost>(
        &mut self,
        problem: &Problem<C>,
        ranking: &mut impl Ranking,
        meter: &mut Meter,
        solution: &mut Solution<C>,
    ) -> Result<(), Exhausted> {
        self.reduce_then(problem, meter, solution, |arena, core, meter, live| {
            let by_tables = cheap_cells(core.open_count)
                .map(|cells| tree::solve(arena, core, ranking, cells, meter, live));
            or_else_cut(by_tables, arena, core, meter, live)
        })
    }

    /// Solves a problem by dynamic programming over a tree-decomposition, in linear time.
    pub fn solve_tree<C: Cost>(
        &mut self,
        problem: &Problem<C>,
        ranking: &mut impl Ranking,
        meter: &mut Meter,
        solution: &mut Solution<C>,
    ) -> Result<(), Unsolved> {
        self.reduce_then(problem, meter, solution, |arena, core, meter, live| {
            let cells = table_limit(core.open_count);
            tree::solve(arena, core, ranking, cells, meter, live)
        })
    }

    /// Solves a problem of any width. What the reductions leave of it is decomposed by itself.
    pub(crate) fn solve_by<C: Cost>(
        &mut self,
        choice: SolverChoice,
        problem: &Problem<C>,
        ranking: &mut OwnRanking,
        meter: &mut Meter,
        solution: &mut Solution<C>,
    ) -> Result<(), Exhausted> {
        if choice == SolverChoice::MinimumCut {
            return self.solve_cut(problem, meter, solution);
        }
        self.reduce_then(problem, meter, solution, |arena, core, meter, live| {
            let cells = match choice {
                SolverChoice::Tree => Some(table_limit(core.open_count)),
                _ => cheap_cells(core.open_count),
            };
            let by_tables = cells.map(|cells| {
                let links = core.links().filter_map(|arc| core.open_ends(arc));
                let ranking = ranking.decompose(live.len(), links.map(Into::into), meter)?;
                tree::solve(arena, core, ranking, cells, meter, live)
            });
            or_else_cut(by_tables, arena, core, meter, live)
        })
    }

    /// Solves a problem of any width by a minimum cut alone (MC-PRE).
    pub fn solve_cut<C: Cost>(
        &mut self,
        problem: &Problem<C>,
        meter: &mut Meter,
        solution: &mut Solution<C>,
    ) -> Result<(), Exhausted> {
        self.arena.reset();
        let mut network = Network::new(&self.arena, problem, &mut Unmerged, meter)?;
        solution.reset(problem.node_count());
        cut::solve(&self.arena, &mut network, meter, &mut solution.live)?;
        solution.finish(problem, meter)
    }

    /// Chooses the life sets of the temporary and of both operands together.
    ///
    /// This is no cut problem, so there is nothing to fall back on where it is too wide.
    pub fn solve_extended<C: Cost>(
        &mut self,
        problem: &Problem<C>,
        extension: &Extension<C>,
        ranking: &mut impl Ranking,
        meter: &mut Meter,
        solution: &mut Solution<C>,
    ) -> Result<(), Unsolved> {
        self.arena.reset();
        let extended = Extended::new(&self.arena, problem, extension, meter)?;
        extended.solve(&mut self.large, ranking, meter, solution)
    }

    /// Enlarges the invalidation set, so that no solution calculates a value that the program
    /// would not. It takes linear time on any graph, and changes nothing if it fails.
    ///
    /// A node joins if it lies on a path without a use that starts after an invalidating node, and
    /// either ends at another or never ends.
    pub fn enforce_safety<C: Cost>(
        &mut self,
        problem: &mut Problem<C>,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.arena.reset();
        safety::enforce(&self.arena, problem, meter)
    }

    /// Reduces the series-parallel parts, and leaves any other nodes to `solve_core`.
    fn reduce_then<C: Cost, E: From<Exhausted>>(
        &mut self,
        problem: &Problem<C>,
        meter: &mut Meter,
        solution: &mut Solution<C>,
        solve_core: impl FnOnce(&Bump, &mut Network<'_, C>, &mut Meter, &mut [bool]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Self {
            arena,
            small,
            large,
        } = self;
        arena.reset();
        let mut network;
        let history = if problem.node_count() <= SmallGraph::CAPACITY {
            small.clear();
            network = Network::new(arena, problem, small, meter)?;
            small.enqueue(network.open);
            series::reduce(arena, &mut network, small, meter)?
        } else {
            large.reset(problem.node_count());
            network = Network::new(arena, problem, large, meter)?;
            large.enqueue(network.open_nodes(), 2);
            series::reduce(arena, &mut network, large, meter)?
        };
        solution.reset(problem.node_count());
        if network.open_count > 0 {
            solve_core(arena, &mut network, meter, &mut solution.live)?;
        }
        meter.spend(history.len() / 2)?;
        series::recall(&network, history, &mut solution.live);
        Ok(solution.finish(problem, meter)?)
    }
}
