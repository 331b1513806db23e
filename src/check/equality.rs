//! Proves that two terms are equal on every path, by working backwards.

use super::graph::{Edge, Node};
use super::linear::{Widening, is_address_arithmetic};
use super::model::Model;
use super::terms::{Head, Operands, Point, Term, Terms};
use rustc_hash::{FxHashMap, FxHashSet};

/// What it costs to make a term or a goal, which both take memory.
const ALLOCATION_STEPS: usize = 8;

/// A claim about every visit to the latest point that its terms mention.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Goal {
    Equal(Term, Term),
    /// As `Equal`, of addresses or their parts. Only these may be sums that are spelt differently.
    /// Elsewhere two summands that agree on the sampled path would often be paired in error.
    SameAddress(Term, Term),
    NonZero(Term),
    /// Of the difference between two addresses.
    Zero(Term),
    /// Of an index, without its sign.
    AtMost(Term, u64),
}

/// How two sums over block parameters are shown to be equal. Each is sound, and none is complete.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tactic {
    /// Pair the parameters that agree on the sampled path. Two may do so by chance.
    Pairing,
    /// Follow their whole difference backwards. Round some loops it never repeats itself.
    Subtraction,
    /// Take the sums apart as far as they match, and subtract only what is left.
    LateSubtraction,
}

pub(super) struct Prover<'a> {
    pub(super) model: Model<'a>,
    tactic: Tactic,
    /// The goals of the proof in progress count as true until it fails.
    verdicts: FxHashMap<Goal, bool>,
}

impl<'a> Prover<'a> {
    pub(super) fn new(model: Model<'a>, tactic: Tactic) -> Self {
        let verdicts = FxHashMap::default();
        Self {
            model,
            tactic,
            verdicts,
        }
    }

    pub(super) fn terms(&self) -> &Terms {
        &self.model.terms
    }

    pub(super) fn equal(&mut self, left: Term, right: Term) -> bool {
        let [first, second] = [left, right].map(|term| self.terms()[term].latest.node);
        // Otherwise there is no place at which both have a value.
        self.model
            .graph
            .dominates(first.min(second), first.max(second))
            && self.prove(Goal::Equal(left, right))
    }

    /// Whether a check of `condition` passes wherever it stands.
    pub(super) fn always_holds(&mut self, condition: Term) -> bool {
        let data = &self.terms()[condition];
        match (data.head, &data.operands[..]) {
            (Head::NonZero, &[value]) => self.prove(Goal::NonZero(value)),
            _ => false,
        }
    }

    /// Restates a term from anywhere in the target of `edge` at the end of the edge's source.
    pub(super) fn retreat(&mut self, mut term: Term, edge: Edge) -> Option<Term> {
        while self.terms()[term].latest > Point::start(self.model.graph.edges[edge].to) {
            term = self.before_store(term)?;
        }
        self.cross(term, edge)
    }

    /// Restates a term without the store that is its latest point.
    fn before_store(&mut self, term: Term) -> Option<Term> {
        let mut goals = Vec::new();
        let term = self.forward(term, self.terms()[term].latest, &mut goals)?;
        goals
            .into_iter()
            .all(|goal| self.prove(goal))
            .then_some(term)
    }

    /// The subterms of `term` that depend on `point`, its latest, with operands before users.
    fn parts_at(&self, term: Term, point: Point) -> Vec<Term> {
        let terms = self.terms();
        let mut parts = Vec::new();
        let mut seen = FxHashSet::default();
        let mut pending = vec![term];
        while let Some(part) = pending.pop() {
            if terms[part].latest == point && seen.insert(part) {
                parts.push(part);
                pending.extend(&terms[part].operands);
            }
        }
        parts.sort_unstable_by_key(|part| part.as_u32());
        parts
    }

    fn verdict(&self, goal: Goal) -> Option<bool> {
        let terms = self.terms();
        match goal {
            Goal::Equal(left, right) | Goal::SameAddress(left, right) if left == right => {
                Some(true)
            }
            Goal::Equal(left, right) | Goal::SameAddress(left, right)
                if terms[left].sample != terms[right].sample =>
            {
                Some(false)
            }
            Goal::NonZero(term) if !terms.may_be_non_zero(term) => Some(false),
            _ => self.verdicts.get(&goal).copied(),
        }
    }

    /// Assuming a goal while proving it is sound, because each reduction either moves to an
    /// earlier moment of the run or takes terms apart.
    fn prove(&mut self, root: Goal) -> bool {
        if let Some(verdict) = self.verdict(root) {
            return verdict;
        }
        self.verdicts.insert(root, true);
        // Each goal with the index of the one that needs it. Breadth first, since a false goal
        // may unroll a loop for ever.
        let mut goals = vec![(root, None)];
        let mut next = 0;
        while next < goals.len() {
            if self.expand(next, &mut goals).is_none() {
                self.retract(next, &goals);
                return false;
            }
            next += 1;
        }
        true
    }

    fn expand(&mut self, index: usize, goals: &mut Vec<(Goal, Option<usize>)>) -> Option<()> {
        self.model.work.spend(ALLOCATION_STEPS)?;
        for goal in self.reduce(goals[index].0)? {
            match self.verdict(goal) {
                Some(true) => {}
                Some(false) => return None,
                None => {
                    self.verdicts.insert(goal, true);
                    goals.push((goal, Some(index)));
                }
            }
        }
        Some(())
    }

    fn retract(&mut self, failed: usize, goals: &[(Goal, Option<usize>)]) {
        for (goal, _) in goals {
            self.verdicts.remove(goal);
        }
        for index in std::iter::successors(Some(failed), |&index| goals[index].1) {
            self.verdicts.insert(goals[index].0, false);
        }
    }

    /// Goals that together imply `goal`.
    fn reduce(&mut self, goal: Goal) -> Option<Vec<Goal>> {
        match goal {
            Goal::Equal(left, right) => (self.congruence(left, right, Goal::Equal))
                .or_else(|| self.step_back([left, right], |[a, b]| Goal::Equal(a, b))),
            Goal::AtMost(term, bound) => match self.terms().greatest(term) {
                Some(greatest) => (greatest <= bound).then(Vec::new),
                None => self.step_back([term], |[term]| Goal::AtMost(term, bound)),
            },
            Goal::Zero(term) => {
                let zero = self.model.terms.zero_like(term)?;
                self.step_back([term], |[term]| Goal::SameAddress(term, zero))
            }
            Goal::SameAddress(left, right) => (self.compare_sums(left, right))
                .or_else(|| self.step_back([left, right], |[a, b]| Goal::SameAddress(a, b))),
            Goal::NonZero(term) => {
                let goals = self.model.terms.reduce_non_zero(term);
                goals.or_else(|| self.step_back([term], |[term]| Goal::NonZero(term)))
            }
        }
    }

    /// Goals that show two addresses to be the same, without going back in the run.
    fn compare_sums(&mut self, left: Term, right: Term) -> Option<Vec<Goal>> {
        let (tactic, terms) = (self.tactic, &mut self.model.terms);
        if tactic == Tactic::Subtraction
            && let Some(goals) = terms.subtract_sums(left, right)
        {
            return Some(goals);
        }
        let by_summands = terms.match_sums(left, right, Widening::Normalised);
        // The operands of two sums may agree by chance, as where an index starts at zero.
        if (by_summands.as_ref())
            .is_some_and(|goals| goals.is_empty() || tactic == Tactic::Subtraction)
        {
            return by_summands;
        }
        let goals = self
            .congruence(left, right, Goal::SameAddress)
            .or(by_summands);
        if goals.is_some() || tactic != Tactic::LateSubtraction {
            return goals;
        }
        let terms = &mut self.model.terms;
        (terms.match_sums(left, right, Widening::Kept)).or_else(|| terms.subtract_sums(left, right))
    }

    fn congruence(
        &mut self,
        left: Term,
        right: Term,
        goal: fn(Term, Term) -> Goal,
    ) -> Option<Vec<Goal>> {
        let (left, right) = (&self.terms()[left], &self.terms()[right]);
        if left.head != right.head || left.operands.len() != right.operands.len() {
            return None;
        }
        match (left.head, &left.operands[..], &right.operands[..]) {
            // Loads from different versions are equal only if a store passed one to the other.
            (Head::Load(_), [_, seen @ ..], [_, also_seen @ ..]) if seen != also_seen => None,
            // The frame is valid under any mapping.
            (Head::Valid(_), &[a, _], &[b, _])
                if [a, b].iter().any(|&at| self.terms()[at].slot.is_some()) =>
            {
                Some(vec![Goal::SameAddress(a, b)])
            }
            (Head::Quotient(opcode, ty), &[a, b], &[c, d]) => {
                let [b, d] = self.model.terms.guard_alike(opcode, ty, [[a, b], [c, d]]);
                Some(vec![Goal::Equal(a, c), Goal::Equal(b, d)])
            }
            (_, left, right)
                if left
                    .iter()
                    .zip(right)
                    .any(|(&a, &b)| self.terms()[a].sample != self.terms()[b].sample) =>
            {
                None
            }
            (head, left, right) => {
                let goal = match head {
                    Head::Load(_) | Head::Valid(_) => Goal::SameAddress,
                    Head::Sum(..) | Head::Scaled(_) | Head::Widened(_) => goal,
                    Head::Apply(shape, _) if is_address_arithmetic(shape) => goal,
                    _ => Goal::Equal,
                };
                Some(left.iter().zip(right).map(|(&a, &b)| goal(a, b)).collect())
            }
        }
    }

    /// Restates a goal ahead of the latest point that it mentions.
    fn step_back<const N: usize>(
        &mut self,
        terms: [Term; N],
        goal: impl Fn([Term; N]) -> Goal,
    ) -> Option<Vec<Goal>> {
        let point = terms.iter().map(|&term| self.terms()[term].latest).max()?;
        let mut goals = Vec::new();
        let mut earlier = terms;
        if point != Point::start(point.node) {
            for term in &mut earlier {
                *term = self.forward(*term, point, &mut goals)?;
            }
            goals.push(goal(earlier));
        } else if point.node == Node::ENTRY {
            return None;
        } else {
            for &edge in &self.model.graph.nodes[point.node].incoming {
                for (earlier, term) in earlier.iter_mut().zip(terms) {
                    *earlier = self.cross(term, edge)?;
                }
                goals.push(goal(earlier));
            }
        }
        Some(goals)
    }

    /// Replaces the phis of the edge's target by their inputs.
    fn cross(&mut self, term: Term, edge: Edge) -> Option<Term> {
        let point = Point::start(self.model.graph.edges[edge].to);
        self.rewrite(term, point, |model, head, operands| match head {
            Head::Phi(_, phi) => model.input(edge, phi),
            _ => Some(model.terms.make(head, operands)),
        })
    }

    /// Takes each load that sees the write at `point` back over it. The goals that this adds say
    /// how their addresses relate.
    fn forward(&mut self, term: Term, point: Point, goals: &mut Vec<Goal>) -> Option<Term> {
        let term = self.rewrite(term, point, |model, head, operands| {
            let sees_write = (operands.iter()).any(|&term| model.terms[term].latest == point);
            match (head, operands) {
                _ if !sees_write => Some(model.terms.make(head, operands)),
                (Head::Load(cell), &[address, ref versions @ ..]) => {
                    model
                        .terms
                        .load_before(point, (cell, address), versions, goals)
                }
                _ => None,
            }
        })?;
        (self.terms()[term].latest < point).then_some(term)
    }

    /// Rebuilds, bottom up, the parts of `term` that depend on `point`.
    fn rewrite(
        &mut self,
        term: Term,
        point: Point,
        mut rebuild: impl FnMut(&mut Model<'a>, Head, &[Term]) -> Option<Term>,
    ) -> Option<Term> {
        self.model.work.spend(1)?;
        if self.terms()[term].latest != point {
            return Some(term);
        }
        let mut rebuilt = FxHashMap::default();
        for part in self.parts_at(term, point) {
            let steps = std::mem::take(&mut self.model.terms.steps);
            self.model.work.spend(ALLOCATION_STEPS + steps)?;
            let data = &self.terms()[part];
            let head = data.head;
            let renew = |old| *rebuilt.get(old).unwrap_or(old);
            let operands: Operands = data.operands.iter().map(renew).collect();
            rebuilt.insert(part, rebuild(&mut self.model, head, &operands)?);
        }
        rebuilt.get(&term).copied()
    }
}
