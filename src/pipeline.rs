//! The passes over one function, in order.

use crate::check::{self, Hints, Proof};
use crate::cost::{Target, growth};
use crate::flow::{Counts, Flow, Params, Pressure};
use crate::memory::{self, Promises, Slots, can_move, fences};
use crate::pass::Pass;
use crate::place::Place;
use crate::prepare::{loops, params, slots, survey, symbols, threading};
use crate::rules::{Rules, Setting};
use crate::solver::{Exhausted, Meter};
use crate::stores::Stores;
use crate::substitutes::Substitutes;
use crate::tidy::{self, blocks, checks, dead_code, invariants, loads, remainders, strides};
use crate::{CallEffects, Error, Options, Report, Stop, version};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Endianness, Function, Inst, Value};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::{CodegenResult, Context};
use rustc_hash::FxHashSet;
use std::time::Instant;

type Step = fn(&mut Pass, &mut Buffers) -> Result<(), Stop>;

/// Before the e-graph, which folds, merges and hoists whatever these expose.
const PREPARE: &[(Proof, Step)] = &[
    (Proof::Symbols, |pass, _| symbols::merge(pass)),
    (Proof::Slots, |pass, buffers| {
        slots::promote(pass, &mut buffers.slots)
    }),
    (Proof::Motion, |pass, _| threading::thread(pass)),
    (Proof::Motion, |pass, buffers| {
        params::prune(pass, &mut buffers.params)
    }),
    (Proof::Motion, |pass, buffers| {
        loops::reshape(pass, &mut buffers.variance)
    }),
    (Proof::Motion, prune_copies),
];

/// After it, for the loops from whose arms it would have hoisted blindly.
const POSTPONED: &[(Proof, Step)] = &[
    (Proof::Motion, prune_merged),
    (Proof::Motion, |pass, buffers| {
        loops::reshape_postponed(pass, &mut buffers.variance)
    }),
    (Proof::Motion, prune_copies),
];

const PLACE: &[(Proof, Step)] = &[
    (Proof::Motion, |pass, buffers| {
        buffers.place.run(pass, &mut buffers.slots)
    }),
    (Proof::Motion, thread_peeled_loops),
    (Proof::Stores, |pass, buffers| {
        buffers.stores.run(pass, &mut buffers.slots)
    }),
];

const TIDY: &[(Proof, Step)] = &[
    (Proof::Remainders, |pass, _| remainders::derive(pass)),
    (Proof::Strides, |pass, buffers| {
        strides::reduce(pass, &mut buffers.pressure)
    }),
    (Proof::Folds, |pass, buffers| {
        loads::fold(pass, &mut buffers.pressure)
    }),
    (Proof::Motion, |pass, _| tidy::symbols::rematerialise(pass)),
    (Proof::Motion, |pass, _| dead_code::remove(pass)),
    (Proof::Motion, |pass, buffers| {
        invariants::hold(pass, &mut buffers.pressure)
    }),
    (Proof::Bounds, |pass, buffers| {
        checks::join(pass, &mut buffers.pressure)
    }),
    (Proof::Motion, |pass, _| dead_code::remove(pass)),
];

/// After the seal, which needs the flow that this ends.
const FINISH: &[(Proof, Step)] = &[(Proof::Blocks, |pass, _| blocks::merge(pass))];

/// A copy has one predecessor, and so has the header that a rotated loop's test was.
fn prune_copies(pass: &mut Pass, buffers: &mut Buffers) -> Result<(), Stop> {
    match std::mem::take(&mut pass.has_copied_loops) {
        true => params::prune(pass, &mut buffers.params),
        false => Ok(()),
    }
}

/// The e-graph may also have found that all of a new parameter's inputs are one.
fn prune_merged(pass: &mut Pass, buffers: &mut Buffers) -> Result<(), Stop> {
    let has_copies = !pass.copied_loads.is_empty() || pass.report.moves.peeled_loops > 0;
    match has_copies || !pass.postponed.is_empty() {
        true => params::prune(pass, &mut buffers.params),
        false => Ok(()),
    }
}

/// A peeled trip decides the loop's invariant branches, once both test the same values.
fn thread_peeled_loops(pass: &mut Pass, _: &mut Buffers) -> Result<(), Stop> {
    match pass.report.moves.peeled_loops {
        0 => Ok(()),
        _ => threading::thread(pass),
    }
}

/// How often a pass may ask to run again.
const MOST_REPEATS: usize = 3;

/// Larger functions are left as stock.
const MOST_BLOCKS: usize = 1 << 19;
const MOST_INSTRUCTIONS: usize = 1 << 22;

/// Everything that is kept from one function to the next.
#[derive(Default)]
pub(crate) struct Workspace {
    flow: Flow,
    substitutes: Substitutes,
    buffers: Buffers,
}

#[derive(Default)]
struct Buffers {
    slots: Slots,
    params: Params,
    variance: survey::Variance,
    place: Place,
    stores: Stores,
    pressure: Pressure,
}

/// What the passes borrow from the stage and its caller.
pub(crate) struct Pipeline<'a> {
    pub(crate) isa: &'a dyn TargetIsa,
    pub(crate) target: &'a Target,
    pub(crate) setting: Setting,
    pub(crate) workspace: &'a mut Workspace,
    pub(crate) options: &'a Options,
}

impl Pipeline<'_> {
    pub(crate) fn run(self, ctx: &mut Context) -> Result<Report, Error> {
        let (start, size) = (Instant::now(), ctx.func.dfg.num_insts());
        let mut meter = self.options.budget.meter(size, start);
        let counts = match self.admit(&ctx.func, &mut meter)? {
            Ok(counts) => counts,
            Err(stop) => return as_stock(self.isa, ctx, stop, &meter, start),
        };
        let rules = Rules::new(
            self.target,
            self.setting,
            self.options,
            counts.is_some(),
            &ctx.func,
        );
        self.workspace.flow.start_function(counts);
        let mut run = Run {
            isa: self.isa,
            buffers: &mut self.workspace.buffers,
            has_anchors: false,
            pass: Pass {
                first_new_value: Value::new(ctx.func.dfg.num_values()),
                ctx,
                flow: &mut self.workspace.flow,
                substitutes: &mut self.workspace.substitutes,
                rules: &rules,
                meter,
                report: Report::default(),
                hints: Hints::default(),
                room: growth::function_limit(size),
                copied_loads: Vec::new(),
                postponed: FxHashSet::default(),
                has_copied_loops: false,
                awaits_egraph: self.setting.runs_egraph,
                may_have_dead_code: false,
                wants_repeat: false,
                has_edited: false,
            },
        };
        let input = run.copy_for_checker();
        run.optimize()?;
        let Pass {
            ctx,
            meter,
            mut report,
            ..
        } = run.pass;
        if let (Stop::Objection(objection), Some(input)) = (&report.stop, input) {
            log::warn!("{}: the checker objects: {objection}", ctx.func.name);
            ctx.func = input;
            ctx.flowgraph();
            return as_stock(self.isa, ctx, report.stop, &meter, start);
        }
        let times = &mut report.times;
        // Analysis is whatever has no clock of its own.
        times.analysis = (start.elapsed()).saturating_sub(times.cranelift + times.stage());
        report.steps = meter.spent();
        Ok(report)
    }

    /// The counts of the function's profile, or else the reason to leave it as stock.
    fn admit(
        &self,
        func: &Function,
        meter: &mut Meter,
    ) -> Result<Result<Option<Counts>, Stop>, Error> {
        let counts = match &self.options.profile {
            _ if !self.options.enabled => return Ok(Err(Stop::Off)),
            None => None,
            Some(profile) => match profile.resolve(func, meter) {
                Ok(resolved) => Counts::new(func, &resolved?),
                Err(limit) => return Ok(Err(limit.into())),
            },
        };
        Ok(
            if func.dfg.num_blocks() > MOST_BLOCKS || func.dfg.num_insts() > MOST_INSTRUCTIONS {
                Err(Stop::TooLarge)
            } else if !can_move::can_be_revoked(func) {
                Err(Stop::Unsupported("it has too many sets of memory flags"))
            } else {
                Ok(counts)
            },
        )
    }
}

fn as_stock(
    isa: &dyn TargetIsa,
    ctx: &mut Context,
    stop: Stop,
    meter: &Meter,
    start: Instant,
) -> Result<Report, Error> {
    let spent = start.elapsed();
    version::optimize(isa, ctx)?;
    let mut report = Report {
        stop,
        steps: meter.spent(),
        ..Report::default()
    };
    report.times.cranelift = start.elapsed() - spent;
    if report.stop != Stop::Off {
        report.times.analysis = spent;
    }
    Ok(report)
}

struct Run<'a> {
    isa: &'a dyn TargetIsa,
    pass: Pass<'a>,
    buffers: &'a mut Buffers,
    /// Whether a `can_move` flag rests on something that Cranelift could replace.
    has_anchors: bool,
}

impl Run<'_> {
    fn optimize(&mut self) -> CodegenResult<()> {
        self.pass.report.moves.held_loads = self.normalize()?;
        let mut is_late = false;
        if self.pass.awaits_egraph {
            let promises = Promises::read(&self.pass.ctx.func, &mut self.pass.meter);
            is_late = self.must_start_from_stock(&promises);
            let moves = self.pass.report.moves;
            if !is_late {
                self.run_passes(PREPARE);
            }
            if matches!(self.pass.report.stop, Stop::Objection(_)) {
                return Ok(());
            }
            let is_current = self.pass.report.moves == moves;
            self.run_egraph(is_current.then_some(promises))?;
        } else {
            self.run_passes(PREPARE);
        }
        self.run_passes(if is_late { PREPARE } else { POSTPONED });
        self.run_passes(PLACE);
        self.run_passes(TIDY);
        self.seal();
        self.run_passes(FINISH);
        Ok(())
    }

    /// Whether the function is prepared only after the e-graph. Given a simpler function, that merges
    /// more than it does in stock Cranelift, which is wrong where regions are mixed or where an order
    /// of loads keeps `can_move` true. Code that must not grow starts from stock Cranelift's too.
    fn must_start_from_stock(&self, promises: &Result<Promises, Exhausted>) -> bool {
        let func = &self.pass.ctx.func;
        !self.pass.rules.is_for_speed()
            || memory::mixes_regions(func)
            || !promises
                .as_ref()
                .is_ok_and(|promises| !promises.rest_on_instructions(func))
    }

    /// Stock Cranelift spends this time too, so it is outside the budget.
    fn in_cranelift<T>(
        &mut self,
        work: impl FnOnce(&mut Context, &dyn TargetIsa) -> CodegenResult<T>,
    ) -> CodegenResult<T> {
        let start = Instant::now();
        let result = work(self.pass.ctx, self.isa);
        let elapsed = start.elapsed();
        self.pass.report.times.cranelift += elapsed;
        self.pass.meter.postpone(elapsed);
        result
    }

    /// The steps of `Context::optimize` up to its e-graph. Returns the loads that it holds back.
    fn normalize(&mut self) -> CodegenResult<u32> {
        self.in_cranelift(|ctx, isa| {
            version::start_optimizing(isa, ctx)?;
            let held = Promises::revoke_tested(ctx);
            ctx.eliminate_unreachable_code(isa)?;
            // Either walks the whole function, and many front ends make neither.
            let has_params = |&block| ctx.func.dfg.num_block_params(block) > 0;
            if ctx.domtree.cfg_rpo().skip(1).any(has_params) {
                ctx.remove_constant_phis(isa)?;
            }
            let dfg = &mut ctx.func.dfg;
            if !(0..dfg.num_values()).all(|index| dfg.value_is_real(Value::new(index))) {
                dfg.resolve_all_aliases();
            }
            Ok(held)
        })
    }

    fn run_egraph(&mut self, promises: Option<Result<Promises, Exhausted>>) -> CodegenResult<()> {
        self.pass.awaits_egraph = false;
        let mut fences = self.fence_polls();
        let pass = &mut self.pass;
        if pass.report.changed() {
            fences.extend(fences::separate_stores(&mut pass.ctx.func, pass.flow));
        }

        let promises = promises.unwrap_or_else(|| Promises::read(&pass.ctx.func, &mut pass.meter));
        self.in_cranelift(|ctx, isa| {
            if !ctx.domtree.is_valid() {
                ctx.flowgraph();
            }
            ctx.egraph_pass(isa, &mut ControlPlane::default())
        })?;
        let func = &mut self.pass.ctx.func;
        self.pass.flow.doubt();
        for fence in fences {
            if func.layout.inst_block(fence).is_some() {
                func.layout.remove_inst(fence);
            }
        }
        match promises {
            Ok(promises) => {
                self.has_anchors = promises.has_anchors();
                promises.revoke_broken(func)
            }
            Err(limit) => self.pass.report.stop = limit.into(),
        }
        Ok(())
    }

    /// Makes a function safe to optimise again, as when it is inlined, or is compiled with
    /// the embedder's own ISA by mistake. Neither edit changes the machine code.
    fn seal(&mut self) {
        self.fence_polls();
        if (self.pass.report.changed() || self.has_anchors)
            && can_move::is_used(&self.pass.ctx.func)
        {
            memory::revoke_anchored(&mut self.pass.ctx.func);
        }
    }

    /// A changed function needs this whether or not the budget has run out.
    fn fence_polls(&mut self) -> Vec<Inst> {
        let pass = &mut self.pass;
        if !pass.report.changed() {
            return Vec::new();
        }
        let meter = std::mem::replace(&mut pass.meter, Meter::unlimited());
        let is_known = pass.refresh().is_ok();
        pass.meter = meter;
        debug_assert!(is_known, "a function that has been changed has a flow");
        fences::insert(&mut pass.ctx.func, pass.flow, &pass.rules.options.unshared)
    }

    /// Runs `passes` until one of them stops the stage.
    fn run_passes(&mut self, passes: &[(Proof, Step)]) {
        for &(proof, step) in passes {
            for _ in 0..MOST_REPEATS {
                if matches!(self.pass.report.stop, Stop::Finished | Stop::GrowthLimit) {
                    self.run_pass(proof, step);
                }
                if !std::mem::take(&mut self.pass.wants_repeat) {
                    break;
                }
            }
        }
    }

    fn run_pass(&mut self, proof: Proof, step: Step) {
        let before = self.copy_for_checker();
        self.pass.has_edited = false;
        if let Err(stop) = step(&mut self.pass, self.buffers) {
            self.pass.report.stop = stop;
        }
        let hints = std::mem::take(&mut self.pass.hints);
        if let Some(before) = before.filter(|_| self.pass.has_edited) {
            self.check(proof, &before, &hints);
        }
    }

    /// The checker's time is outside the budget.
    fn charge_checker(&mut self, start: Instant) {
        let elapsed = start.elapsed();
        self.pass.report.times.checking += elapsed;
        self.pass.meter.postpone(elapsed);
    }

    fn copy_for_checker(&mut self) -> Option<Function> {
        self.pass.rules.options.checker.then(|| {
            let start = Instant::now();
            let copy = self.pass.ctx.func.clone();
            self.charge_checker(start);
            copy
        })
    }

    fn check(&mut self, proof: Proof, before: &Function, hints: &Hints) {
        let (start, rules) = (Instant::now(), self.pass.rules);
        let premises = check::Premises {
            is_unshared: &|flags| rules.options.unshared.covers(&before.dfg, flags),
            writes_nothing: &|callee| rules.callees[callee].is_some(),
            is_pure: &|callee| rules.callees[callee] == Some(CallEffects::Pure),
            is_little_endian: rules.target.endianness == Endianness::Little,
        };
        if let Err(objection) =
            check::check_pass(proof, before, &self.pass.ctx.func, hints, premises)
        {
            self.pass.report.stop = Stop::Objection(objection.to_string());
        }
        self.charge_checker(start);
    }
}
