//! What one call of the stage may do.

use crate::callees::Callees;
use crate::sharing::Unshared;
use crate::{Budget, CallEffects, Callee, Profile, SolverChoice};
use std::sync::Arc;

/// What the stage minimises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Objective {
    /// Run time, on profiled or estimated frequencies.
    #[default]
    Speed,
    /// Bytes of machine code.
    Size,
}

/// A part of the stage that [`Options::with`] switches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Technique {
    /// Follow an expression through block parameters, around back edges too.
    Translation,
    /// Remove block parameters that only ever hold one value.
    ParameterPruning,
    /// Let a store make a load's value available.
    StoreForwarding,
    /// Copy a loop's test or its first iteration in front of it, so that work can leave it.
    LoopPeeling,
    /// Split a division into a check that stays and a quotient that moves.
    DivisionSplitting,
    /// Move pure work down to the cold paths that alone need it.
    Sinking,
    /// Charge for registers, crossed calls and split edges. Without it, lifetime only breaks ties.
    RegisterPressure,
    /// Credit a move for the operands that it frees (extended lifetime optimality).
    OperandLifetimes,
    /// Turn the stack slots that nothing else can reach into values, and let no call or other
    /// pointer touch those that stay. A front end with `setjmp` may need this off.
    SlotPromotion,
    /// Tell accesses apart, or find them equal, by their bases, offsets and indices.
    AddressAnalysis,
    /// Drop a store that is overwritten unread, and move one to the paths that can see it.
    StoreSinking,
    /// Rotate a loop even if no work leaves it. It needs `LoopPeeling`.
    LoopRotation,
    /// Lead an edge on which a branch is decided straight to that branch's target.
    JumpThreading,
    /// Drop a check that an earlier one, or a branch, implies, and join those of one value.
    ImpliedChecks,
    /// Carry a multiple of an induction variable round its loop, and step it.
    StrengthReduction,
    /// Keep constants that are dear to make, and cheap invariants, in a loop's spare registers.
    ConstantHoisting,
    /// Compute a remainder from the quotient of the same operands.
    RemainderFromQuotient,
    /// Let a load extend its own value, and add the constant part of its index.
    LoadFolding,
}

impl Technique {
    /// Every technique of this release.
    pub const ALL: &'static [Self] = &[
        Self::Translation,
        Self::ParameterPruning,
        Self::StoreForwarding,
        Self::LoopPeeling,
        Self::DivisionSplitting,
        Self::Sinking,
        Self::RegisterPressure,
        Self::OperandLifetimes,
        Self::SlotPromotion,
        Self::AddressAnalysis,
        Self::StoreSinking,
        Self::LoopRotation,
        Self::JumpThreading,
        Self::ImpliedChecks,
        Self::StrengthReduction,
        Self::ConstantHoisting,
        Self::RemainderFromQuotient,
        Self::LoadFolding,
    ];

    fn bit(self) -> u32 {
        1 << self as u32
    }
}

/// The settings for one call of the stage.
///
/// ```
/// use lospre::{Budget, Objective, Options, Technique};
/// use std::time::Duration;
///
/// let options = Options::default()
///     .with_objective(Objective::Size)
///     .with_budget(Budget::time(Duration::from_micros(200)))
///     .with(Technique::Sinking, false);
/// assert_ne!(options, Options::default());
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub(crate) enabled: bool,
    pub(crate) objective: Objective,
    pub(crate) budget: Budget,
    pub(crate) speculation: bool,
    pub(crate) load_motion: bool,
    pub(crate) unshared: Unshared,
    pub(crate) callees: Callees,
    pub(crate) solver: SolverChoice,
    pub(crate) checker: bool,
    pub(crate) remarks: bool,
    pub(crate) chaos: Option<u64>,
    pub(crate) profile: Option<Arc<Profile>>,
    disabled: u32,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            enabled: true,
            objective: Objective::default(),
            budget: Budget::default(),
            speculation: true,
            load_motion: true,
            unshared: Unshared::default(),
            callees: Callees::default(),
            solver: SolverChoice::default(),
            checker: false,
            remarks: false,
            chaos: None,
            profile: None,
            disabled: 0,
        }
    }
}

impl Options {
    /// Runs only Cranelift's own optimiser, which gives stock Cranelift's code.
    pub fn off() -> Self {
        Self::default().with_enabled(false)
    }

    /// Switches the whole stage on or off.
    #[must_use]
    pub fn with_enabled(self, enabled: bool) -> Self {
        Self { enabled, ..self }
    }

    /// Sets what to minimise. The default is speed.
    #[must_use]
    pub fn with_objective(self, objective: Objective) -> Self {
        Self { objective, ..self }
    }

    /// Sets the budget for each function.
    #[must_use]
    pub fn with_budget(self, budget: Budget) -> Self {
        Self { budget, ..self }
    }

    /// Whether harmless work may run on paths that did not run it. On by default, but always off
    /// for an ISA with `enable_licm=false`, which is how Wasmtime asks that fuel stay metered.
    #[must_use]
    pub fn with_speculation(self, speculation: bool) -> Self {
        Self {
            speculation,
            ..self
        }
    }

    /// Whether loads may be moved, merged or forwarded, and stack slots promoted. On by default.
    #[must_use]
    pub fn with_load_motion(self, load_motion: bool) -> Self {
        Self {
            load_motion,
            ..self
        }
    }

    /// Promises that nothing else reads, writes or protects the function's memory while it runs
    /// between two calls: no other thread, signal handler or device. Off by default.
    ///
    /// Without the promise, a plain load that decides a branch in a loop is read again on every
    /// iteration, since it may be waiting for such a write. If the promise is false, that loop may
    /// never end. With the promise, a store that cannot trap may also leave its loop.
    #[must_use]
    pub fn with_unshared_memory(mut self, is_unshared: bool) -> Self {
        self.unshared.is_all = is_unshared;
        self
    }

    /// Makes the promise of [`with_unshared_memory`](Self::with_unshared_memory) for one more alias
    /// region: the one with this `AliasRegionData::user_id`.
    #[must_use]
    pub fn with_unshared_region(mut self, user_id: u32) -> Self {
        self.unshared.regions.insert(user_id);
        self
    }

    /// Promises what direct calls of `callee` cannot do. Without a promise, a call may read and
    /// write any memory. A call with a stack map, or a patchable one, is never covered.
    ///
    /// ```
    /// use cranelift_codegen::ir::UserExternalName;
    /// use lospre::{CallEffects, Options};
    ///
    /// let sin = UserExternalName::new(0, 7); // Or the `FuncId` that a module gave it.
    /// let options = Options::default().with_callee(sin, CallEffects::Pure);
    /// assert_ne!(options, Options::default());
    /// ```
    #[must_use]
    pub fn with_callee(mut self, callee: impl Into<Callee>, effects: CallEffects) -> Self {
        self.callees.insert(callee.into(), effects);
        self
    }

    /// Uses measured frequencies instead of estimated ones. A profile that does not fit the
    /// function is refused with [`Error::Profile`](crate::Error::Profile), unless the budget
    /// runs out before the two are compared.
    #[must_use]
    pub fn with_profile(mut self, profile: impl Into<Arc<Profile>>) -> Self {
        self.profile = Some(profile.into());
        self
    }

    /// Switches one technique.
    #[must_use]
    pub fn with(mut self, technique: Technique, enabled: bool) -> Self {
        self.disabled &= !technique.bit();
        self.disabled |= if enabled { 0 } else { technique.bit() };
        self
    }

    /// Chooses the solver.
    #[must_use]
    pub fn with_solver(self, solver: SolverChoice) -> Self {
        Self { solver, ..self }
    }

    /// Has an independent checker confirm the rewrite, outside the budget. If it objects, the
    /// function is left as stock Cranelift made it, and the report gives the reason. Off by default.
    #[must_use]
    pub fn with_checker(self, checker: bool) -> Self {
        Self { checker, ..self }
    }

    /// Collects [`Report::remarks`](crate::Report::remarks). Off by default, and then free.
    /// Finding the reasons takes some of the budget.
    #[must_use]
    pub fn with_remarks(self, remarks: bool) -> Self {
        Self { remarks, ..self }
    }

    /// For testing: replaces the cost model with seeded noise, so that the stage takes legal but
    /// arbitrary placements.
    #[must_use]
    pub fn with_chaos(mut self, seed: u64) -> Self {
        self.chaos = Some(seed);
        self
    }

    pub(crate) fn allows(&self, technique: Technique) -> bool {
        self.disabled & technique.bit() == 0
    }
}
