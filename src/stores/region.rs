//! Where one word's stores could be pending, found by walking forward from them, and the problem
//! that this poses. Each link leads from a later place to an earlier one.

use super::word::{Event, Word, Words};
use crate::clif::defining_block;
use crate::cost::instructions::ACCESS;
use crate::cost::{Price, Scale};
use crate::flow::{BlockId, EdgeId, Flow, Graph};
use crate::rules::Rules;
use crate::solver::{Exhausted, Meter, Node, OwnRanking, Problem, Solution, Solver};
use cranelift_codegen::ir::{Function, Inst, Opcode};
use rustc_hash::FxHashMap;

type Context<'a> = (&'a Function, &'a Flow, &'a Rules<'a>);

/// Where a new store goes.
#[derive(Clone, Copy)]
pub(super) enum Spot {
    Start(BlockId),
    End(BlockId),
    Edge(EdgeId),
}

pub(super) struct Decision {
    pub(super) removed: Vec<Inst>,
    pub(super) spots: Vec<Spot>,
    /// In cycles for each call, or bytes.
    pub(super) saving: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Point {
    /// Every place at which nothing may be pending.
    Observed,
    /// Every place at which what is pending no longer matters.
    Overwritten,
    After(Inst, BlockId),
    Entry(BlockId),
    Exit(BlockId),
}

/// What computing on a link means.
#[derive(Clone, Copy)]
enum Action {
    Nothing,
    Keep(Inst, BlockId),
    Insert(Spot),
    Forbidden,
}

struct Link {
    later: Node,
    earlier: Node,
    action: Action,
    /// Whether a store that is made after it would be late for another thread.
    publishes: bool,
}

#[derive(Default)]
pub(super) struct Region {
    points: Vec<Point>,
    nodes: FxHashMap<Point, Node>,
    links: Vec<Link>,
    /// By node: whether every path there has stored to the word, and could do so again.
    is_available: Vec<bool>,
    problem: Problem<u64>,
    ranking: OwnRanking,
    solution: Solution<u64>,
}

impl Region {
    fn node(&mut self, point: Point) -> Node {
        *self.nodes.entry(point).or_insert_with(|| {
            self.points.push(point);
            Node::new(self.points.len() - 1)
        })
    }

    fn link(&mut self, later: Point, earlier: Point, action: Action, publishes: bool) {
        let (later, earlier) = (self.node(later), self.node(earlier));
        self.links.push(Link {
            later,
            earlier,
            action,
            publishes,
        });
    }

    pub(super) fn map(
        &mut self,
        cx: Context,
        words: &Words,
        word: &Word,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        let (func, Flow { graph, loops, .. }, rules) = cx;
        self.points.clear();
        self.nodes.clear();
        self.links.clear();
        self.link(Point::Observed, Point::Overwritten, Action::Nothing, false);
        for &(store, block) in &word.stores {
            self.node(Point::After(store, block));
        }
        let home = word.base().and_then(|base| defining_block(func, base));
        let mut next = 0;
        while let Some(&point) = self.points.get(next) {
            next += 1;
            meter.spend(4)?;
            let (block, mut cursor, action) = match point {
                Point::Observed | Point::Overwritten => continue,
                Point::After(store, block) => (
                    block,
                    func.layout.next_inst(store),
                    Action::Keep(store, block),
                ),
                // The address changes, or a trip ends that another thread may be waiting for.
                Point::Entry(block)
                    if home == Some(graph[block].block)
                        || word.is_shared && loops.headed_by(graph, block).is_some() =>
                {
                    self.link(Point::Observed, point, Action::Forbidden, false);
                    continue;
                }
                Point::Entry(block) => (
                    block,
                    func.layout.first_inst(graph[block].block),
                    Action::Insert(Spot::Start(block)),
                ),
                Point::Exit(block) => {
                    meter.spend(graph.successors(block).len())?;
                    for edge in graph.successors(block) {
                        self.link(
                            Point::Entry(graph[edge].to),
                            point,
                            insertion(cx, edge),
                            false,
                        );
                    }
                    continue;
                }
            };
            let has_exit = graph.successors(block).len() > 0;
            let (mut end, mut publishes) = (
                if has_exit {
                    Point::Exit(block)
                } else {
                    Point::Overwritten
                },
                false,
            );
            while let Some(inst) = cursor {
                meter.spend(1)?;
                cursor = func.layout.next_inst(inst);
                match words.event(func, rules, word, inst) {
                    Some(Event::Observes) => (end, cursor) = (Point::Observed, None),
                    Some(Event::Overwrites) => (end, cursor) = (Point::Overwritten, None),
                    Some(Event::Publishes) => publishes = true,
                    None => {}
                }
            }
            self.link(end, point, action, publishes);
        }
        self.find_availability(cx, meter)
    }

    /// A greatest fixpoint. No path may gain a store to a word that it did not write.
    fn find_availability(
        &mut self,
        (_, flow, _): Context,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        self.is_available.clear();
        self.is_available.resize(self.points.len(), true);
        let mut ways_in = vec![0; self.points.len()];
        self.links
            .iter()
            .for_each(|link| ways_in[link.later.index()] += 1);
        let is_entered_unseen = |&index: &usize| matches!(self.points[index], Point::Entry(block) if ways_in[index] < flow.graph.predecessors(block).len());
        let published = self.links.iter().filter(|link| link.publishes);
        let mut pending: Vec<usize> = (0..self.points.len())
            .filter(is_entered_unseen)
            .chain(published.map(|link| link.later.index()))
            .collect();
        meter.spend(self.links.len())?;
        while let Some(index) = pending.pop() {
            if std::mem::replace(&mut self.is_available[index], false) && index > 1 {
                // Links were made in the order of their earlier ends.
                let first = self
                    .links
                    .partition_point(|link| link.earlier.index() < index);
                let onward = self.links[first..]
                    .iter()
                    .take_while(|link| link.earlier.index() == index);
                pending.extend(onward.map(|link| link.later.index()));
            }
        }
        Ok(())
    }

    /// How often a store on `link` would run and what it would cost, if it may stand there.
    fn cost(&self, (_, flow, rules): Context, link: &Link) -> Option<f64> {
        let graph = &flow.graph;
        let (frequency, extra) = match link.action {
            Action::Nothing => return Some(0.0),
            Action::Keep(_, block) => return Some(ACCESS.times(graph[block].frequency)),
            Action::Insert(Spot::Start(block)) => (graph[block].frequency, Price::FREE),
            // Of two places that run equally often, the start of a block leaves room behind it.
            Action::Insert(Spot::End(block)) => (graph[block].frequency, Price::sixteenths(1)),
            Action::Insert(Spot::Edge(edge)) => (graph[edge].frequency, rules.overheads.jump),
            Action::Forbidden => return None,
        };
        self.is_available[link.earlier.index()].then(|| (ACCESS + extra).times(frequency))
    }

    pub(super) fn solve(
        &mut self,
        cx: Context,
        solver: &mut Solver,
        meter: &mut Meter,
    ) -> Result<Option<Decision>, Exhausted> {
        let (_, flow, rules) = cx;
        let is_kept = |link: &&Link| matches!(link.action, Action::Keep(..));
        if self
            .links
            .iter()
            .filter(is_kept)
            .all(|link| link.later == Node::new(0))
        {
            return Ok(None);
        }
        let kept = || {
            self.links
                .iter()
                .filter(is_kept)
                .filter_map(|link| self.cost(cx, link))
        };
        let scale = Scale::for_frequency(kept().fold(0.0, f64::max));
        let mut costs: Vec<Option<u64>> = (self.links.iter())
            .map(|link| {
                Some(
                    scale.cost(self.cost(cx, link)?)
                        + u64::from(!matches!(link.action, Action::Nothing)),
                )
            })
            .collect();
        let baseline = kept().map(|cost| scale.cost(cost) + 1).sum();
        let least_gain = scale.cost(kept().fold(f64::MAX, f64::min) / 4.0);
        let allowed = (costs.iter_mut().zip(&self.links))
            .skip(1)
            .filter_map(|(cost, link)| Some((cost.as_mut()?, is_kept(&link))));
        let baseline = rules.noise.perturb(allowed, baseline);
        self.problem.clear();
        for point in &self.points {
            let node = self.problem.add_node(0);
            if let Point::After(..) = point {
                self.problem.add_use(node);
            }
        }
        for (link, cost) in self.links.iter().zip(&costs) {
            (self.problem).add_edge(link.later, link.earlier, cost.unwrap_or(baseline + 1));
        }
        solver.solve_by(
            rules.options.solver,
            &self.problem,
            &mut self.ranking,
            meter,
            &mut self.solution,
        )?;
        let gain = baseline.saturating_sub(self.solution.cost());
        let actions = || {
            self.solution
                .calculation_set()
                .map(|edge| self.links[edge.index()].action)
        };
        let mut is_removed = vec![true; self.links.len()];
        self.solution
            .calculation_set()
            .for_each(|edge| is_removed[edge.index()] = false);
        let removed = self
            .links
            .iter()
            .zip(is_removed)
            .filter_map(|(link, is_removed)| match link.action {
                Action::Keep(store, _) if is_removed => Some(store),
                _ => None,
            });
        let decision = Decision {
            removed: removed.collect(),
            spots: actions()
                .filter_map(|action| match action {
                    Action::Insert(spot) => Some(spot),
                    _ => None,
                })
                .collect(),
            saving: scale.amount(gain) / flow.graph[Graph::ENTRY].frequency.max(1.0),
        };
        let is_worthwhile = gain > 0 && rules.noise.decide(gain > least_gain, 1);
        Ok((is_worthwhile && !decision.removed.is_empty()).then_some(decision))
    }
}

/// A store on an edge into a block with no other is one at that block's start.
fn insertion((func, flow, _): Context, edge: EdgeId) -> Action {
    let (graph, from) = (&flow.graph, flow.graph[edge].from);
    if func.dfg.insts[graph[from].terminator].opcode() == Opcode::Jump {
        Action::Insert(Spot::End(from))
    } else if graph.predecessors(graph[edge].to).len() == 1 {
        Action::Insert(Spot::Start(graph[edge].to))
    } else {
        Action::Insert(Spot::Edge(edge))
    }
}
