//! The passes over one function, in order.

use crate::check::{self, Copies};
use crate::cost::Target;
use crate::input::Input;
use crate::model::Counts;
use crate::place::{Place, Workspace};
use crate::rewrite::seal;
use crate::rules::{Rules, Setting};
use crate::solver::Meter;
use crate::{Error, Options, Report, Stop, version};
use cranelift_codegen::Context;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use std::time::Instant;

/// What the passes borrow from the stage and its caller.
pub(crate) struct Pipeline<'a> {
    pub(crate) isa: &'a dyn TargetIsa,
    pub(crate) target: &'a Target,
    pub(crate) setting: Setting,
    pub(crate) workspace: &'a mut Workspace,
    pub(crate) options: &'a Options,
    pub(crate) report: Report,
}

impl Pipeline<'_> {
    pub(crate) fn run(mut self, ctx: &mut Context) -> Result<Report, Error> {
        let (start, size) = (Instant::now(), ctx.func.dfg.num_insts());
        let mut meter = self.options.budget.meter(size, start);

        let input = self.read_input(ctx, &mut meter)?;
        self.run_cranelift(ctx, &mut meter)?;
        let Some(Input { counts, promises }) = input else {
            return Ok(self.finish_as_stock(&meter, start));
        };
        promises.revoke_broken(&mut ctx.func);
        let stock = self.copy_for_checker(&ctx.func, &mut meter);
        let copies = self.place(ctx, counts, size, meter);
        self.tidy(ctx, &copies);
        self.account_for_analysis(start);
        if let Some(stock) = stock.filter(|_| self.report.changed()) {
            self.check(ctx, stock, &copies);
        }
        Ok(self.report)
    }

    /// There is none if the stage is off, or if reading it has used up the budget.
    fn read_input(&mut self, ctx: &mut Context, meter: &mut Meter) -> Result<Option<Input>, Error> {
        let input = if self.options.enabled {
            Input::read(ctx, self.isa, self.options, meter)?.map_err(Stop::from)
        } else {
            Err(Stop::Off)
        };
        Ok(input.map_err(|stop| self.report.stop = stop).ok())
    }

    /// Stock Cranelift spends this time too, so it is outside the budget.
    fn run_cranelift(&mut self, ctx: &mut Context, meter: &mut Meter) -> Result<(), Error> {
        let start = Instant::now();
        version::optimize(self.isa, ctx)?;
        self.report.times.cranelift = start.elapsed();
        meter.postpone(self.report.times.cranelift);
        Ok(())
    }

    fn finish_as_stock(mut self, meter: &Meter, start: Instant) -> Report {
        if self.options.enabled {
            self.report.steps = meter.spent();
            self.account_for_analysis(start);
        }
        self.report
    }

    fn copy_for_checker(&mut self, func: &Function, meter: &mut Meter) -> Option<Function> {
        self.options.checker.then(|| {
            let start = Instant::now();
            let stock = func.clone();
            self.report.times.checking = start.elapsed();
            meter.postpone(self.report.times.checking);
            stock
        })
    }

    /// `size` is the number of instructions that the front end made.
    fn place(
        &mut self,
        ctx: &mut Context,
        counts: Option<Counts>,
        size: usize,
        meter: Meter,
    ) -> Copies {
        let rules = Rules::new(
            self.target,
            self.setting,
            self.options,
            counts.is_some(),
            size,
        );
        let blocks = Place::new(self.workspace, &rules, counts, meter, &mut self.report).run(ctx);
        Copies { blocks }
    }

    fn tidy(&mut self, ctx: &mut Context, copies: &Copies) {
        if self.report.changed() {
            seal(&mut ctx.func, &mut self.workspace.scratch);
        }
        if self.report.moves.split_edges > 0 || !copies.blocks.is_empty() {
            forget_flow_graph(ctx);
        }
    }

    /// Analysis is whatever has no clock of its own.
    fn account_for_analysis(&mut self, start: Instant) {
        let times = &mut self.report.times;
        times.analysis = start
            .elapsed()
            .saturating_sub(times.cranelift + times.stage());
    }

    /// Runs the checker, and puts `stock` back if it objects.
    fn check(&mut self, ctx: &mut Context, stock: Function, copies: &Copies) {
        let start = Instant::now();
        let is_unshared = |flags| self.options.unshared.covers(&stock.dfg, flags);
        if let Err(objection) = check::check_with(&stock, &ctx.func, copies, &is_unshared) {
            log::warn!("{}: the checker objects: {objection}", ctx.func.name);
            ctx.func = stock;
            forget_flow_graph(ctx);
            self.report = Report {
                stop: Stop::Objection(objection.to_string()),
                steps: self.report.steps,
                times: self.report.times,
                ..Report::default()
            };
        }
        self.report.times.checking += start.elapsed();
    }
}

/// The verifier compares these with the function while they are valid. Compiling makes them anew.
fn forget_flow_graph(ctx: &mut Context) {
    ctx.cfg.clear();
    ctx.domtree.clear();
    ctx.loop_analysis.clear();
}
