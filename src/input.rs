//! What the stage reads from the function as the front end built it, since Cranelift's optimiser
//! leaves no trace of it.

use crate::model::Counts;
use crate::rewrite::Promises;
use crate::solver::{Exhausted, Meter};
use crate::{Error, Options};
use cranelift_codegen::Context;
use cranelift_codegen::isa::TargetIsa;

pub(crate) struct Input {
    pub(crate) counts: Option<Counts>,
    pub(crate) promises: Promises,
}

impl Input {
    pub(crate) fn read(
        ctx: &mut Context,
        isa: &dyn TargetIsa,
        options: &Options,
        meter: &mut Meter,
    ) -> Result<Result<Self, Exhausted>, Error> {
        let (func, mut counts) = (&ctx.func, None);
        if let Some(profile) = &options.profile {
            match profile.resolve(func, meter) {
                Ok(resolved) => counts = Counts::new(func, &resolved?),
                Err(limit) => return Ok(Err(limit)),
            }
        }
        let promises = Promises::of(ctx, isa, meter)?;
        Ok(promises.map(|promises| Self { counts, promises }))
    }
}
