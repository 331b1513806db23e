//! Compares the stage with stock Cranelift on one function, in the evaluator and natively.

use super::evaluator::evaluate;
use super::target::{self, Flags};
use super::world::{Ending, Input, Outcome};
use anyhow::{Context as _, Result, bail, ensure};
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::{Block, Function, Opcode};
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::{CompiledCode, Context};
use lospre::{Options, Report, Stage, Stop};

/// A function as stock Cranelift and as the stage would hand it to lowering.
pub struct Optimized {
    pub original: Function,
    pub stock: Function,
    pub staged: Context,
    pub report: Report,
    is_unshared: bool,
}

/// How the stage's output becomes machine code.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    /// `Context::compile` with the lowering ISA.
    Compile,
    /// `Stage::lower`.
    Lower,
}

/// One stage, which is reused for every function so that leftover state shows.
pub struct Harness {
    isa: OwnedTargetIsa,
    pub stage: Stage,
    #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
    sandbox: super::native::Sandbox,
}

impl Harness {
    pub fn new(isa: OwnedTargetIsa) -> Self {
        Self {
            stage: Stage::new(isa.clone()).expect("the ISA has a twin"),
            isa,
            #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
            sandbox: super::native::Sandbox::new(),
        }
    }

    pub fn runnable(flags: Flags) -> Self {
        Self::new(target::runnable(flags))
    }

    /// Runs the stage, and fails if the checker or Cranelift's verifier objects.
    pub fn stage(&mut self, func: &Function, options: &Options) -> Result<(Context, Report)> {
        // Without the checker, a run shows what execution alone can catch.
        let checker = std::env::var_os("LOSPRE_NO_CHECKER").is_none();
        let mut staged = Context::for_function(func.clone());
        let report = self
            .stage
            .optimize(&mut staged, &options.clone().with_checker(checker))?;
        if let Stop::Objection(reason) = &report.stop {
            bail!("the checker objected: {reason}");
        }
        staged.verify(&*self.isa).context("the verifier objected")?;
        Ok((staged, report))
    }

    pub fn optimize(&mut self, func: &Function, options: &Options) -> Result<Optimized> {
        let mut stock = Context::for_function(func.clone());
        stock.optimize(&*self.isa, &mut ControlPlane::default())?;
        let (staged, report) = self.stage(func, options)?;
        ensure!(
            report.changed() || outline(&staged.func) == outline(&stock.func),
            "the function changed, and the report denies it"
        );
        Ok(Optimized {
            is_unshared: promises_unshared(options),
            original: func.clone(),
            stock: stock.func,
            staged,
            report,
        })
    }

    pub fn lower(&mut self, context: &mut Context, route: Route) -> Result<CompiledCode> {
        if let Route::Lower = route {
            return Ok(self.stage.lower(context)?);
        }
        let isa = self.stage.lowering_isa();
        let compiled = context.compile(&*isa, &mut ControlPlane::default());
        compiled.map_err(|error| error.inner)?;
        Ok(context.take_compiled_code().expect("it compiled"))
    }

    /// Fails unless stock and staged code behave alike on every input. Gives their outcomes.
    pub fn compare(
        &mut self,
        pair: &Optimized,
        inputs: &[Input],
        route: Route,
    ) -> Result<Vec<Outcome>> {
        let outcomes = pair.compare_evaluated(inputs)?;
        let ending = inputs
            .iter()
            .zip(&outcomes)
            .filter(|run| !matches!(run.1.ending, Ending::Endless | Ending::Undefined(_)));
        let (inputs, expected): (Vec<Input>, Vec<&Outcome>) = ending.unzip();
        if !has_big_endian_access(&pair.stock) {
            self.compare_natively(pair, &inputs, &expected, route)?;
        }
        Ok(outcomes)
    }

    #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
    fn compare_natively(
        &mut self,
        pair: &Optimized,
        inputs: &[Input],
        expected: &[&Outcome],
        route: Route,
    ) -> Result<()> {
        let staged = Some(("staged", &pair.staged.func));
        // Lowering is most of a bulk run's time, and the evaluator has already spoken for stock.
        let stock = matches!(route, Route::Compile).then_some(("stock", &pair.stock));
        for (name, func) in stock.into_iter().chain(staged) {
            let code = self.lower(&mut Context::for_function(func.clone()), route)?;
            let outcomes = self.sandbox.run(&code, inputs);
            for ((input, native), expected) in inputs.iter().zip(outcomes).zip(expected) {
                ensure!(
                    agree(&native, expected),
                    "on {input:?}:\nnative {name} {native:?}\nevaluated stock {expected:?}"
                );
            }
        }
        Ok(())
    }

    /// Other hosts only compile.
    #[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
    fn compare_natively(
        &mut self,
        pair: &Optimized,
        _: &[Input],
        _: &[&Outcome],
        route: Route,
    ) -> Result<()> {
        self.lower(&mut Context::for_function(pair.staged.func.clone()), route)
            .map(drop)
    }
}

impl Optimized {
    pub fn compare_evaluated(&self, inputs: &[Input]) -> Result<Vec<Outcome>> {
        let compare = |&input| {
            let stock = evaluate(&self.stock, input).outcome;
            if let Ending::Undefined(reason) = &stock.ending {
                // Cranelift too can move a `can_move` load after it has rederived the address.
                let is_wrong = matches!(
                    evaluate(&self.original, input).outcome.ending,
                    Ending::Undefined(_)
                );
                ensure!(
                    !is_wrong,
                    "the test's own function is wrong on {input:?}: {reason}"
                );
                return Ok(stock);
            }
            let staged = evaluate(&self.staged.func, input).outcome;

            // Nothing can see unshared memory while a loop never ends.
            let is_unseen = self.is_unshared
                && stock.ending == Ending::Endless
                && (&stock.ending, &stock.calls) == (&staged.ending, &staged.calls);
            if is_unseen {
                return Ok(staged);
            }
            ensure!(
                stock == staged,
                "on {input:?}:\nstock  {stock:?}\nstaged {staged:?}"
            );
            Ok(stock)
        };
        inputs.iter().map(compare).collect()
    }
}

fn promises_unshared(options: &Options) -> bool {
    let has_region = |region| *options == options.clone().with_unshared_region(region);
    *options == options.clone().with_unshared_memory(true) || (0..4).any(has_region)
}

/// Numbers may differ where an edit was taken back.
fn outline(func: &Function) -> Vec<(Option<Block>, Opcode, usize)> {
    let describe = |inst| {
        (
            func.layout.inst_block(inst),
            func.dfg.insts[inst].opcode(),
            func.dfg.inst_values(inst).count(),
        )
    };
    super::clif::insts(func).map(describe).collect()
}

/// Lowering gives a folded load its consumer's location, so only the evaluator compares a fault's.
#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
pub fn agree(x: &Outcome, y: &Outcome) -> bool {
    let same_ending = match (&x.ending, &y.ending) {
        (Ending::Faulted(x, _), Ending::Faulted(y, _)) => x == y,
        (x, y) => x == y,
    };
    same_ending && x.calls == y.calls && x.written == y.written
}

/// The x86-64 backend cannot lower these.
pub fn has_big_endian_access(func: &Function) -> bool {
    super::clif::insts(func).any(|inst| {
        let flags = func.dfg.insts[inst].memflags_data(&func.dfg);
        flags.and_then(|flags| flags.explicit_endianness())
            == Some(cranelift_codegen::ir::Endianness::Big)
    })
}

/// Runs `func` on a grid of inputs under the default options and many chaotic ones, with the
/// e-graph on and off. Panics at a difference from stock; gives the endings and the reports.
pub fn assert_always_as_stock(func: &Function) -> (Vec<Ending>, Vec<Report>) {
    let operands = [0, 6, u64::MAX, 1 << 63];
    let pairs = operands.into_iter().flat_map(|a| operands.map(|b| (a, b)));
    let inputs: Vec<_> = pairs
        .flat_map(|(a, b)| [0, 3].map(|n| Input { n, a, b }))
        .collect();
    let (mut endings, mut reports) = (Vec::new(), Vec::new());
    for flags in [&[], target::NO_EGRAPH] {
        let mut harness = Harness::runnable(flags);
        let chaotic = (0..8).map(|seed| Options::default().with_chaos(seed));
        for options in std::iter::once(Options::default()).chain(chaotic) {
            let pair = harness
                .optimize(func, &options)
                .unwrap_or_else(|error| panic!("{error:#}\n{func}"));
            let outcomes = harness.compare(&pair, &inputs, Route::Compile);
            let outcomes = outcomes
                .unwrap_or_else(|error| panic!("{error:#}\n{options:?}\n{}", pair.staged.func));
            let is_defined = |outcome: &Outcome| !matches!(outcome.ending, Ending::Undefined(_));
            assert!(outcomes.iter().all(is_defined), "stock is wrong on\n{func}");
            endings.extend(outcomes.into_iter().map(|outcome| outcome.ending));
            reports.push(pair.report);
        }
    }
    (endings, reports)
}

/// The stage's work on `func` for the fixed target, where failure is not what is tested.
pub fn optimized(func: &Function, flags: Flags, options: &Options) -> Optimized {
    let result = Harness::new(target::x86_64(flags)).optimize(func, options);
    result.unwrap_or_else(|error| panic!("{error:#}\n{func}"))
}

/// How many instructions with this opcode the stage leaves in the loops of `func`, which must behave as stock.
pub fn in_staged_loop(func: &Function, opcode: Opcode) -> usize {
    assert_always_as_stock(func);
    let staged = optimized(func, &[], &Options::default()).staged.func;
    super::clif::in_loops(&staged, opcode)
}
