//! What is known of the expression under consideration before anything is solved.

use super::anticipation::Anticipation;
use super::baseline::Baseline;
use super::ceiling::ceiling;
use super::region::Region;
use super::speculation::{Allowances, Speculation};
use super::{Expression, PlanContext};
use crate::memory::Reads;
use crate::model::Candidate;
use crate::solver::{Exhausted, Meter};

/// The parts are filled in this order, and each only if the ones before leave hope of a gain.
#[derive(Default)]
pub(crate) struct Analysis {
    pub(crate) expression: Expression,
    pub(crate) baseline: Baseline,
    pub(crate) speculation: Option<Speculation>,
    pub(crate) region: Region,
    pub(crate) anticipation: Anticipation,
}

impl Analysis {
    /// Prices the expression where it stands, and maps its region unless it has nowhere to go.
    pub(crate) fn map(
        &mut self,
        cx: PlanContext,
        candidate: Candidate,
        allowances: &Allowances,
        meter: &mut Meter,
    ) -> Result<bool, Exhausted> {
        let expression = &self.expression;
        self.baseline.assess(cx, expression);
        meter.spend(2 * expression.own.len() * expression.term.steps.len())?;
        self.speculation = allowances.assess(cx, expression, self.baseline.copy);
        if expression.sinks && !self.has_colder_consumers(cx) {
            return Ok(false);
        }
        let ceiling = ceiling(cx, expression, candidate, &self.baseline, meter)?;
        self.region.map(cx, &mut self.expression, ceiling, meter)?;
        // Behind a parameter, the walk may have met the store that a load waits for.
        if self.expression.occurrences.len() > self.expression.own.len() {
            self.baseline.assess(cx, &self.expression);
        }
        Ok(true)
    }

    fn has_colder_consumers(&self, cx: PlanContext) -> bool {
        let graph = &cx.model.flow.graph;
        let home = graph[self.expression.home].frequency;
        let mut consumers = self.expression.uses();
        cx.rules.effort.is_exhaustive
            || consumers.all(|consumer| graph[consumer.block].frequency < home)
    }

    /// Whether the mapped region is worth solving.
    pub(crate) fn may_gain(&self, cx: PlanContext) -> bool {
        let has_opportunity = self.region.has_redundancy
            || self.expression.sinks
            || !cx.rules.is_for_speed()
            || cx.rules.effort.is_exhaustive;
        has_opportunity && !self.expression.is_futile
    }

    /// Finds the links of the region on which a copy is safe.
    pub(crate) fn anticipate(
        &mut self,
        cx: PlanContext,
        meter: &mut Meter,
    ) -> Result<(), Exhausted> {
        (self.anticipation).compute(cx, &self.expression, &self.region, meter)?;
        if self.expression.reads != Reads::Nothing && self.is_restricted() {
            (self.anticipation.accessed).compute(cx, &self.expression, &self.region, meter)?;
        }
        Ok(())
    }

    /// Whether safety forbids any link.
    pub(crate) fn is_restricted(&self) -> bool {
        let mut links = self.region.links.iter();
        links.any(|link| !self.anticipation.permits(&self.region, link))
    }
}
