//! The choice between the exact solvers.

/// Which exact solver places an expression. All choices give the same code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SolverChoice {
    /// Whichever is faster for the problem at hand.
    #[default]
    Automatic,
    /// Dynamic programming over the tree-decomposition, unless the graph is too wide.
    Tree,
    /// A minimum cut (MC-PRE).
    MinimumCut,
}
