//! A warm solver does not allocate.

use lospre::solver::{Decomposition, Extension, Meter, Node, Problem, Solution, Solver};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller upholds the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the memory came from `alloc` above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_warm_solver_does_not_allocate() {
    let (mut solver, mut ranks) = (Solver::default(), Decomposition::default());
    let (mut problem, mut solution) = (Problem::<u64>::new(), Solution::default());
    let (mut extension, meter) = (Extension::default(), &mut Meter::unlimited());
    let mut allocations_in_a_round = || {
        let before = ALLOCATIONS.get();
        for nodes in [200, 20] {
            // A band of width three, which series and parallel reductions cannot dissolve.
            let edges = || {
                let ends = (3..nodes).flat_map(|to| (to - 3..to).map(move |from| (from, to)));
                ends.map(|(from, to)| (Node::new(from), Node::new(to)))
            };
            problem.clear();
            extension.clear();
            for _ in 0..nodes {
                extension.set_lifetime(problem.add_node(1), |_, left, _| left.into());
            }
            for (from, to) in edges() {
                problem.add_edge(from, to, 10);
            }
            problem.add_use(Node::new(nodes - 1));
            let solution = &mut solution;
            ranks.compute(nodes, edges(), meter).unwrap();
            solver.solve(&problem, &mut ranks, meter, solution).unwrap();
            solver.solve_cut(&problem, meter, solution).unwrap();
            solver
                .solve_tree(&problem, &mut ranks, meter, solution)
                .unwrap();
            solver
                .solve_extended(&problem, &extension, &mut ranks, meter, solution)
                .unwrap();
            solver.enforce_safety(&mut problem, meter).unwrap();
        }
        ALLOCATIONS.get() - before
    };
    assert!(allocations_in_a_round() > 0);
    // A reset keeps only the arena's last chunk, which may have to double once more.
    allocations_in_a_round();
    assert_eq!(allocations_in_a_round(), 0);
}
