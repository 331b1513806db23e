//! What the embedder has promised about the functions that are called.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{ExternalName, FuncRef, Function, LibCall, UserExternalName};

/// A function that is called by name, for [`Options::with_callee`](crate::Options::with_callee).
///
/// It is made from a `UserExternalName`, a `LibCall`, a module's `FuncId`, or the text of a name
/// such as `%sin` in CLIF, without the `%`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Callee(Name);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Name {
    User(UserExternalName),
    /// Any other kind means the same in every function.
    Other(ExternalName),
}

impl From<UserExternalName> for Callee {
    fn from(name: UserExternalName) -> Self {
        Self(Name::User(name))
    }
}

impl From<LibCall> for Callee {
    fn from(call: LibCall) -> Self {
        Self(Name::Other(ExternalName::LibCall(call)))
    }
}

impl From<&str> for Callee {
    fn from(name: &str) -> Self {
        Self(Name::Other(ExternalName::testcase(name)))
    }
}

#[cfg(feature = "module")]
impl From<cranelift_module::FuncId> for Callee {
    fn from(id: cranelift_module::FuncId) -> Self {
        UserExternalName::new(0, id.as_u32()).into()
    }
}

/// What a callee is promised not to do. Its own stack frame does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallEffects {
    /// It writes no memory, and maps, protects and collects none. It may read, trap or throw.
    /// Loaded values survive it.
    WritesNothing,
    /// It reads no memory that can change either, and it always returns. Its results depend on its
    /// arguments alone, so a call may be moved, merged, dropped, or made where it was not.
    Pure,
}

/// The promises, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Callees(Vec<(Callee, CallEffects)>);

impl Callees {
    pub(crate) fn insert(&mut self, callee: Callee, effects: CallEffects) {
        self.0.retain(|known| known.0 != callee);
        self.0.push((callee, effects));
    }

    /// The promises by the references of `func`. An embedder may redirect a patchable call.
    pub(crate) fn resolve(&self, func: &Function) -> SecondaryMap<FuncRef, Option<CallEffects>> {
        let mut resolved = SecondaryMap::new();
        for (reference, data) in func.dfg.ext_funcs.iter().filter(|_| !self.0.is_empty()) {
            let is_named = |name: &Name| match (name, &data.name) {
                (Name::User(name), &ExternalName::User(own)) => {
                    func.params.user_named_funcs().get(own) == Some(name)
                }
                (Name::User(_), _) => false,
                (Name::Other(name), own) => name == own,
            };
            if let Some((_, effects)) = self.0.iter().find(|known| is_named(&known.0.0)) {
                resolved[reference] = (!data.patchable).then_some(*effects);
            }
        }
        resolved
    }
}
