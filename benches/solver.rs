//! The tree solver against the minimum cut, on the same problems. Throughput is in nodes.

use divan::Bencher;
use divan::counter::ItemsCount;
use fastrand::Rng;
use lospre::solver::{
    Decomposition, Exhausted, Extension, Meter, Node, Problem, Ranking, Solution, Solver,
};

fn main() {
    divan::main();
}

/// Nodes in a problem. The stage's regions mostly have 5 to 60.
const SIZES: [usize; 5] = [8, 24, 60, 500, 20_000];

/// Each sample runs many problems, so that the branch predictor cannot learn them.
const NODES_PER_SAMPLE: usize = 20_000;

/// A random structured program: sequences, branches and loops, with some `break`s.
struct Program {
    rng: Rng,
    problem: Problem<u64>,
    edges: Vec<(Node, Node)>,
}

impl Program {
    fn new(seed: u64, size: usize) -> Self {
        let mut program = Self {
            rng: Rng::with_seed(seed),
            problem: Problem::new(),
            edges: Vec::new(),
        };
        let (source, frequency) = (program.problem.add_node(0), 1 << 20);
        let last = program.statement(source, size - 2, frequency, None);
        program.node_after(&[last], frequency);
        program
    }

    fn edge(&mut self, from: Node, to: Node, frequency: u64) {
        self.problem.add_edge(from, to, 16 * frequency);
        self.edges.push((from, to));
    }

    fn node_after(&mut self, predecessors: &[Node], frequency: u64) -> Node {
        let node = self.problem.add_node(1 + frequency / 4);
        for &from in predecessors {
            self.edge(from, node, frequency / predecessors.len() as u64);
        }
        match self.rng.u8(..20) {
            0..3 => self.problem.add_use(node),
            3 => self.problem.add_invalidation(node),
            _ => {}
        }
        node
    }

    /// Appends `size` nodes to `from`, and returns the last. `exit` follows the enclosing loop.
    fn statement(&mut self, from: Node, size: usize, frequency: u64, exit: Option<Node>) -> Node {
        if size < 3 {
            return (0..size).fold(from, |last, _| self.node_after(&[last], frequency));
        }
        let part = self.rng.usize(size / 4..=size / 2);
        match self.rng.u8(..8) {
            0..4 => {
                let middle = self.statement(from, part, frequency, exit);
                self.statement(middle, size - part, frequency, exit)
            }
            4..7 => {
                let arms = [part, size - 1 - part]
                    .map(|size| self.statement(from, size, 1 + frequency / 2, exit));
                if let Some(exit) = exit.filter(|_| self.rng.u8(..3) == 0) {
                    self.edge(arms[0], exit, 1 + frequency / 32);
                }
                self.node_after(&arms, frequency)
            }
            _ => {
                let head = self.node_after(&[from], frequency);
                let exit = self.node_after(&[head], frequency);
                let inner = (8 * frequency).min(1 << 36);
                let latch = self.statement(head, size - 2, inner, Some(exit));
                self.edge(latch, head, inner);
                exit
            }
        }
    }
}

/// Decomposes at the first question. No other problem shares the cost, unlike in the stage.
struct Lazy<'a> {
    pending: Option<&'a Program>,
    decomposition: &'a mut Decomposition,
}

impl Ranking for Lazy<'_> {
    fn rank(&mut self, node: Node, meter: &mut Meter) -> Result<u32, Exhausted> {
        if let Some(Program { problem, edges, .. }) = self.pending.take() {
            let edges = edges.iter().copied();
            self.decomposition
                .compute(problem.node_count(), edges, meter)?;
        }
        Ok(Decomposition::rank(self.decomposition, node))
    }
}

fn measure<E: std::fmt::Debug>(
    bencher: Bencher,
    size: usize,
    work: impl Fn(
        &mut Solver,
        &Problem<u64>,
        &mut Lazy,
        &mut Meter,
        &mut Solution<u64>,
    ) -> Result<(), E>,
) {
    let seeds = 0..(NODES_PER_SAMPLE / size) as u64;
    let programs: Vec<_> = seeds.map(|seed| Program::new(seed, size)).collect();
    let (mut solver, mut decomposition, mut solution) = Default::default();
    let nodes = ItemsCount::new(programs.len() * size);
    bencher.counter(nodes).bench_local(|| {
        let meter = &mut Meter::unlimited();
        for program in &programs {
            let ranks = &mut Lazy {
                pending: Some(program),
                decomposition: &mut decomposition,
            };
            work(&mut solver, &program.problem, ranks, meter, &mut solution).unwrap();
            divan::black_box(&solution);
        }
    });
}

#[divan::bench(args = SIZES)]
fn automatic(bencher: Bencher, size: usize) {
    measure(bencher, size, |solver, problem, ranks, meter, solution| {
        solver.solve(problem, ranks, meter, solution)
    });
}

#[divan::bench(args = SIZES)]
fn tree_with_decomposition(bencher: Bencher, size: usize) {
    measure(bencher, size, |solver, problem, ranks, meter, solution| {
        solver.solve_tree(problem, ranks, meter, solution)
    });
}

#[divan::bench(args = SIZES)]
fn minimum_cut(bencher: Bencher, size: usize) {
    measure(bencher, size, |solver, problem, _, meter, solution| {
        solver.solve_cut(problem, meter, solution)
    });
}

#[divan::bench(args = SIZES)]
fn decomposition(bencher: Bencher, size: usize) {
    measure(bencher, size, |_, _, ranks, meter, _| {
        ranks.rank(Node::new(0), meter).map(drop)
    });
}

/// The worst case: both operands are priced and free at every node.
#[divan::bench(args = [8, 24, 60], sample_count = 5)]
fn extended(bencher: Bencher, size: usize) {
    let mut extension = Extension::default();
    for node in (1..size).map(Node::new) {
        extension.set_lifetime(node, |_, left, right| {
            (u64::from(left) + u64::from(right)) << 18
        });
    }
    measure(bencher, size, |solver, problem, ranks, meter, solution| {
        solver.solve_extended(problem, &extension, ranks, meter, solution)
    });
}
