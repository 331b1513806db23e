//! Extended lifetime optimality agrees with brute force.

mod solver_support;

use fastrand::Rng;
use lospre::solver::{Extension, Meter, Node, Operand, Solution, Solver};
use solver_support::{Graph, has, mask};

#[derive(Debug)]
struct Case {
    graph: Graph<u32>,
    /// By node, and by the states of the temporary, the left operand and the right one.
    tables: Vec<[[[u32; 2]; 2]; 2]>,
    definitions: [u32; 2],
    needs: [u32; 2],
}

impl Case {
    fn random(rng: &mut Rng, nodes: usize) -> Self {
        let graph = Graph::random(rng, nodes, 8, |rng| rng.u32(..12));
        let table = |rng: &mut Rng| {
            let [left, right] = [(); 2].map(|()| rng.u32(..9).saturating_sub(3));
            let noise = rng.choice([0, 0, 0, 12]).unwrap();
            [(); 2].map(|()| {
                [0, left].map(|left| [0, right].map(|right| left + right + rng.u32(..=noise)))
            })
        };
        let mut some = |odds: u8| mask((0..nodes).filter(|_| rng.u8(..odds) == 0));
        Self {
            graph,
            definitions: [some(3), some(3)],
            needs: [some(8), some(8)],
            tables: (0..nodes).map(|_| table(rng)).collect(),
        }
    }

    fn solve(&self, solver: &mut Solver) -> Solution<u32> {
        let mut extension = Extension::default();
        for (index, table) in self.tables.iter().enumerate() {
            let node = Node::new(index);
            extension.set_lifetime(node, |t, l, r| table[t as usize][l as usize][r as usize]);
            for (side, operand) in Operand::BOTH.into_iter().enumerate() {
                if has(self.definitions[side], index) {
                    extension.add_definition(operand, node);
                }
                if has(self.needs[side], index) {
                    extension.add_need(operand, node);
                }
            }
        }
        let (problem, ranks) = (self.graph.problem(), &mut self.graph.decomposition());
        let (meter, mut solution) = (&mut Meter::unlimited(), Solution::default());
        solver
            .solve_extended(&problem, &extension, ranks, meter, &mut solution)
            .unwrap();
        solution
    }

    fn allows(&self, side: usize, live: u32, calculated: &[usize]) -> bool {
        let edges = &self.graph.edges;
        let inherited = live & !self.definitions[side];
        self.needs[side] & !live == 0
            && calculated.iter().all(|&edge| has(live, edges[edge].0))
            && edges.iter().all(|e| has(live, e.0) || !has(inherited, e.1))
    }

    fn table_cost(&self, sets: [u32; 3]) -> u32 {
        let at = |node| sets.map(|set| usize::from(has(set, node)));
        let states = (0..self.tables.len()).map(at).zip(&self.tables);
        states.map(|([t, l, r], table)| table[t][l][r]).sum()
    }

    fn brute_force(&self) -> u32 {
        let sets = || 0..1_u32 << self.tables.len();
        let mut best = u32::MAX;
        for temporary in sets() {
            let (calculated, cost) = self.graph.evaluate(self.graph.masks(), temporary);
            let [lefts, rights] = [0, 1].map(|side| {
                let allowed = sets().filter(|&live| self.allows(side, live, &calculated));
                allowed.collect::<Vec<_>>()
            });
            for &left in &lefts {
                for &right in &rights {
                    best = best.min(cost + self.table_cost([temporary, left, right]));
                }
            }
        }
        best
    }
}

#[test]
fn the_extended_solver_matches_brute_force() {
    let (mut solver, mut differing) = (Solver::default(), 0);
    for seed in 0..2000 {
        let case = Case::random(&mut Rng::with_seed(seed), 1 + seed as usize % 6);
        let solution = case.solve(&mut solver);
        assert_eq!(solution.cost(), case.brute_force(), "{case:?}");

        let temporary = mask(solution.life_set().map(Node::index));
        let [left, right] =
            Operand::BOTH.map(|operand| mask(solution.operand_life_set(operand).map(Node::index)));
        let (calculated, cost) = case.graph.evaluate(case.graph.masks(), temporary);
        assert!(case.allows(0, left, &calculated) && case.allows(1, right, &calculated));
        assert_eq!(
            solution.cost(),
            cost + case.table_cost([temporary, left, right])
        );

        let (problem, mut plain) = (case.graph.problem(), Solution::default());
        solver
            .solve_cut(&problem, &mut Meter::unlimited(), &mut plain)
            .unwrap();
        differing += usize::from(!plain.life_set().eq(solution.life_set()));
    }
    assert!(differing > 200);
}

#[test]
fn without_operand_costs_it_is_the_plain_solver() {
    let mut solver = Solver::default();
    for seed in 0..300 {
        let mut case = Case::random(&mut Rng::with_seed(seed), 30);
        case.tables.fill_with(Default::default);
        let (problem, mut plain) = (case.graph.problem(), Solution::default());
        solver
            .solve_cut(&problem, &mut Meter::unlimited(), &mut plain)
            .unwrap();
        let extended = case.solve(&mut solver);
        assert_eq!(plain.cost(), extended.cost());
        assert!(plain.life_set().eq(extended.life_set()));
    }
}

#[test]
fn one_early_result_replaces_two_long_lived_operands() {
    let case = Case {
        graph: Graph {
            lifetimes: vec![1; 6],
            edges: (1..6).map(|node| (node - 1, node, 10)).collect(),
            uses: vec![4],
            invalidations: Vec::new(),
        },
        tables: vec![[[[0, 1], [1, 2]]; 2]; 6],
        definitions: [0; 2],
        needs: [0; 2],
    };
    let solution = case.solve(&mut Solver::default());
    assert!(solution.life_set().map(Node::index).eq(1..4));
    assert!(solution.is_operand_live(Operand::Left, Node::new(0)));
    assert!(!solution.is_operand_live(Operand::Left, Node::new(1)));
    assert_eq!(solution.cost(), 15);
}
