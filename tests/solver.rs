//! The tree solver, the minimum cut and brute force agree.

mod solver_support;

use fastrand::Rng;
use lospre::solver::{
    Cost, Decomposition, Edge, Exhausted, Meter, Node, Problem, Ranking, Solution, Solver, Unsolved,
};
use solver_support::{Graph, has, mask};
use std::fmt::Debug;
use std::time::Instant;

/// Gives many nodes the same rank, and counts the questions.
#[derive(Default)]
struct Arbitrary {
    asked: usize,
}

impl Ranking for Arbitrary {
    fn rank(&mut self, node: Node, _: &mut Meter) -> Result<u32, Exhausted> {
        self.asked += 1;
        Ok(node.index() as u32 % 3)
    }
}

/// The answer that every solver gives, and whether the tree solver was among them.
fn solve_all<C: Cost + Debug>(solver: &mut Solver, graph: &Graph<C>) -> (Solution<C>, bool) {
    let (problem, ranks) = (graph.problem(), &mut graph.decomposition());
    let meter = &mut Meter::unlimited();
    let (mut cut, mut other) = (Solution::default(), Solution::default());
    solver.solve_cut(&problem, meter, &mut cut).unwrap();
    solver.solve(&problem, ranks, meter, &mut other).unwrap();
    assert!(cut == other, "{graph:?}");
    let tree = solver.solve_tree(&problem, ranks, meter, &mut other);
    match tree {
        Ok(()) => assert!(cut == other, "{graph:?}"),
        Err(error) => assert!(error == Unsolved::TooWide && ranks.width() > 8),
    }
    (cut, tree.is_ok())
}

fn check_against_brute_force<C: Cost + Debug>(cost: fn(&mut Rng) -> C) {
    let (mut solver, mut moved, mut ranks) = (Solver::default(), 0, Arbitrary::default());
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let graph = Graph::random(rng, 1 + seed as usize % 9, seed as usize % 25, cost);
        let masks = graph.masks();
        let (_, _, best) = (0..1_u32 << graph.lifetimes.len())
            .map(|live| (graph.evaluate(masks, live).1, live.count_ones(), live))
            .min()
            .unwrap();
        let (solution, _) = solve_all(&mut solver, &graph);
        let calculated = solution.calculation_set().map(Edge::index).collect();
        assert_eq!(
            mask(solution.life_set().map(Node::index)),
            best,
            "{graph:?}"
        );
        assert_eq!((calculated, solution.cost()), graph.evaluate(masks, best));

        let (meter, mut other) = (&mut Meter::unlimited(), Solution::default());
        solver
            .solve_tree(&graph.problem(), &mut ranks, meter, &mut other)
            .unwrap();
        assert_eq!(solution, other);
        moved += usize::from(best != 0);
    }
    assert!(moved > 200 && ranks.asked > 200, "{moved} {}", ranks.asked);
}

#[test]
fn integers_with_many_ties_match_brute_force() {
    check_against_brute_force(|rng| rng.i32(0..3));
}

#[test]
fn integers_of_all_magnitudes_match_brute_force() {
    check_against_brute_force(|rng| rng.u64(..) >> rng.u32(12..64));
}

#[test]
fn saturating_integers_match_brute_force() {
    check_against_brute_force(|rng| rng.u8(..) >> rng.u32(..7));
}

#[test]
fn pairs_match_brute_force() {
    check_against_brute_force(|rng| (rng.u32(..3), rng.i32(0..4)));
}

#[test]
fn solvers_agree_on_larger_graphs() {
    let (mut solver, mut narrow) = (Solver::default(), 0);
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let (nodes, tangle) = (rng.usize(10..150), rng.usize(..40));
        let graph = Graph::random(rng, nodes, tangle, |rng| 1_u64 << rng.u32(..10));
        narrow += usize::from(solve_all(&mut solver, &graph).1);
    }
    assert!(narrow > 900);
}

/// The paper's costs for code size: calculations first, then lifetime.
fn by_size(nodes: usize, edges: &[(usize, usize)], uses: &[usize]) -> Graph<(i64, i64)> {
    Graph {
        lifetimes: vec![(0, 1); nodes],
        edges: edges.iter().map(|&(a, b)| (a, b, (1, 0))).collect(),
        uses: uses.to_vec(),
        invalidations: Vec::new(),
    }
}

fn placement(problem: &Problem<(i64, i64)>) -> (Vec<usize>, Vec<usize>) {
    let (meter, mut solution) = (&mut Meter::unlimited(), Solution::default());
    let mut ranks = Arbitrary::default();
    Solver::default()
        .solve_tree(problem, &mut ranks, meter, &mut solution)
        .unwrap();
    assert_eq!(ranks.asked, 0, "a series-parallel graph needs no ranks");
    (
        solution.life_set().map(Node::index).collect(),
        solution.calculation_set().map(Edge::index).collect(),
    )
}

/// `if (b) c = a[i] + 8; else c = a[i] - 13;` shifts `i` once, just before the branch.
#[test]
fn the_papers_array_access_moves_before_the_branch() {
    let edges = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 4),
        (4, 7),
        (2, 5),
        (5, 6),
        (6, 7),
    ];
    let graph = by_size(8, &edges, &[3, 5]);
    assert_eq!(placement(&graph.problem()), (vec![2], vec![1]));
}

/// After the paper's description of its second figure: `a * b` is used on both arms of a branch,
/// and `c / d` on two arms of three.
#[test]
fn the_papers_division_moves_only_without_safety() {
    let edges = [
        (0, 1),
        (1, 2),
        (1, 3),
        (3, 4),
        (3, 5),
        (2, 6),
        (4, 6),
        (5, 6),
    ];
    let safe = |mut problem: Problem<_>| {
        Solver::default()
            .enforce_safety(&mut problem, &mut Meter::unlimited())
            .unwrap();
        problem
    };
    let product = by_size(7, &edges, &[2, 3]).problem();
    assert_eq!(placement(&safe(product)), (vec![1], vec![0]));
    let quotient = by_size(7, &edges, &[2, 4]).problem();
    assert_eq!(placement(&quotient), (vec![1, 3], vec![0]));
    assert_eq!(placement(&safe(quotient)), (vec![], vec![1, 3]));
}

/// Whether a walk from `node` can avoid every use until it is invalidated, or for `steps` steps.
fn escapes(graph: &Graph<u32>, (uses, invalid): (u32, u32), steps: usize) -> u32 {
    (0..steps).fold(!uses, |escaping, _| {
        let onward = graph.edges.iter().filter(|edge| has(escaping, edge.1));
        (mask(onward.map(|edge| edge.0)) | invalid) & !uses
    })
}

#[test]
fn safety_matches_its_meaning() {
    let (mut solver, mut enlarged) = (Solver::default(), 0);
    for seed in 0..4000 {
        let nodes = 1 + seed as usize % 14;
        let graph = Graph::random(&mut Rng::with_seed(seed), nodes, 4, |rng| rng.u32(1..99));
        let (uses, invalid) = graph.masks();
        // A walk of more steps than there are nodes has found a loop.
        let escaping = escapes(&graph, (uses, invalid), nodes + 1);
        let uncomputed = (0..nodes).fold(invalid, |reached, _| {
            let onward = graph.edges.iter().filter(|edge| has(reached, edge.0));
            reached | mask(onward.map(|edge| edge.1)) & !uses
        });
        let expected = invalid | escaping & uncomputed;

        let (mut problem, meter) = (graph.problem(), &mut Meter::unlimited());
        solver.enforce_safety(&mut problem, meter).unwrap();
        for node in 0..nodes {
            let actual = problem.is_invalidating(Node::new(node));
            assert_eq!(actual, has(expected, node), "{node} in {graph:?}");
        }
        let mut solution = Solution::default();
        solver.solve_cut(&problem, meter, &mut solution).unwrap();
        for edge in solution.calculation_set() {
            let (from, to, _) = graph.edges[edge.index()];
            assert!(!has(escaping, to) || !has(uncomputed, from), "{graph:?}");
        }
        enlarged += usize::from(expected != invalid);
    }
    assert!(enlarged > 1000);
}

#[test]
fn nothing_is_hoisted_over_a_loop_that_may_not_end() {
    let edges = [(0, 1), (1, 2), (2, 2), (2, 3), (1, 4), (3, 5), (4, 5)];
    let mut problem = by_size(6, &edges, &[3, 4]).problem();
    assert_eq!(placement(&problem).1, [0]);
    Solver::default()
        .enforce_safety(&mut problem, &mut Meter::unlimited())
        .unwrap();
    assert_eq!(placement(&problem).1, [3, 4]);
}

fn assert_decomposes(graph: &Graph<u32>, decomposition: &Decomposition) {
    let order: Vec<_> = decomposition.order().collect();
    assert_eq!(order.len(), graph.lifetimes.len());
    for (rank, &node) in (0..).zip(&order) {
        let bag = decomposition.bag(node);
        assert_eq!((decomposition.rank(node), bag[0]), (rank, node));
        assert!(
            bag[1..]
                .iter()
                .all(|&other| decomposition.rank(other) > rank)
        );
        // So the bags that hold a node are connected, and the node's own is their root.
        let inherited = decomposition
            .parent(node)
            .map_or(&[][..], |p| decomposition.bag(p));
        assert!(bag[1..].iter().all(|other| inherited.contains(other)));
    }
    for &(from, to, _) in &graph.edges {
        let ends = [from, to].map(Node::new);
        let covers = |&end: &Node| ends.iter().all(|n| decomposition.bag(end).contains(n));
        assert!(ends.iter().any(covers));
    }
    let largest = order
        .iter()
        .map(|&node| decomposition.bag(node).len())
        .max();
    assert_eq!(largest, Some(decomposition.width() as usize + 1));
}

#[test]
fn decompositions_are_valid() {
    let mut past_the_limit = 0;
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let nodes = rng.usize(1..70);
        let graph = Graph::random(rng, nodes, seed as usize % 300, |_| 1);
        let decomposition = graph.decomposition();
        assert_decomposes(&graph, &decomposition);
        past_the_limit += usize::from(decomposition.width() > Decomposition::MAX_DEGREE);
    }
    assert!(past_the_limit > 20);
}

fn shaped(nodes: usize, ends: impl Iterator<Item = (usize, usize)>) -> Graph<u64> {
    let rng = &mut Rng::with_seed(1);
    Graph {
        lifetimes: vec![1; nodes],
        edges: ends.map(|(a, b)| (a, b, rng.u64(100..10_000))).collect(),
        uses: (0..nodes).filter(|node| node % 97 == 50).collect(),
        invalidations: (0..nodes).filter(|node| node % 1009 == 500).collect(),
    }
}

/// Graphs of `n` nodes, each with its width where that is known.
fn shapes(n: usize) -> Vec<(Graph<u64>, Option<u32>)> {
    let chain = || (1..n).map(|node| (node - 1, node));
    let nest = (1..n / 2).map(|node| (n - 1 - node, node));
    let hub = (3..n).flat_map(|node| [(1, node), (node, 2)]);
    let band = (3..n).flat_map(|node| [(node - 2, node), (node, node - 3)]);
    let mut rng = Rng::with_seed(2);
    let tangle = (1..n).map(|node| (node, rng.usize(1..n)));
    vec![
        (shaped(n, chain()), Some(1)),
        (shaped(n, chain().chain(nest)), Some(2)),
        (shaped(n, hub.chain([(0, 1), (2, 1)])), Some(2)),
        (shaped(n, chain().chain(band)), Some(3)),
        (shaped(n, chain().chain(tangle)), None),
    ]
}

#[test]
fn huge_graphs_take_linear_work_and_little_stack() {
    let run = || {
        let nodes = 100_000;
        for (graph, width) in shapes(nodes) {
            let meter = || Meter::new(Some(200 * nodes as u64), None);
            let edges = graph.edges.iter().map(|e| (Node::new(e.0), Node::new(e.1)));
            let (mut ranks, mut solver) = (Decomposition::default(), Solver::default());
            ranks.compute(nodes, edges, &mut meter()).unwrap();
            assert!(width.is_none_or(|width| width == ranks.width()));

            let mut problem = graph.problem();
            let [mut cut, mut best, mut tree] = std::array::from_fn(|_| Solution::default());
            solver.solve_cut(&problem, &mut meter(), &mut cut).unwrap();
            solver
                .solve(&problem, &mut ranks, &mut meter(), &mut best)
                .unwrap();
            assert!(cut == best && cut.life_set().count() > 0);
            match solver.solve_tree(&problem, &mut ranks, &mut meter(), &mut tree) {
                Ok(()) => assert!(cut == tree),
                Err(error) => assert_eq!((error, width), (Unsolved::TooWide, None)),
            }
            solver.enforce_safety(&mut problem, &mut meter()).unwrap();
        }
    };
    let thread = std::thread::Builder::new().stack_size(128 << 10).spawn(run);
    thread.unwrap().join().unwrap();
}

#[test]
fn a_solver_survives_running_out_at_any_point() {
    let mut solver = Solver::default();
    for nodes in [40, 90] {
        let graph = Graph::random(&mut Rng::with_seed(3), nodes, 60, |rng| rng.u32(..50));
        let (problem, mut ranks) = (graph.problem(), graph.decomposition());
        let (expected, _) = solve_all(&mut solver, &graph);
        for method in 0..3 {
            let mut solution = Solution::default();
            let mut attempt = |mut meter: Meter| match method {
                0 => Ok(solver.solve_cut(&problem, &mut meter, &mut solution)?),
                1 => Ok(solver.solve(&problem, &mut ranks, &mut meter, &mut solution)?),
                _ => solver.solve_tree(&problem, &mut ranks, &mut meter, &mut solution),
            };
            let late = attempt(Meter::new(None, Some(Instant::now())));
            assert_eq!(late, Err(Exhausted::Time.into()));
            let failures = (0..).map_while(|steps| attempt(Meter::new(Some(steps), None)).err());
            let failures: Vec<_> = failures.collect();
            assert!(failures.len() > nodes);
            assert!(
                failures
                    .iter()
                    .all(|&error| error == Exhausted::Work.into())
            );
            assert_eq!(solution, expected);
        }
    }
}

#[test]
fn an_empty_problem_costs_nothing() {
    fn assert_send(_: impl Send) {}
    let mut solver = Solver::default();
    let (solution, _) = solve_all(&mut solver, &by_size(0, &[], &[]));
    assert_eq!(solution.cost(), (0, 0));
    assert_send(solver);
}

#[test]
#[should_panic(expected = "a lifetime cost is negative")]
fn a_negative_cost_is_refused() {
    Problem::new().add_node(-1);
}
