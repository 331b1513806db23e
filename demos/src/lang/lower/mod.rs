//! Checks types and emits CLIF in one walk over the tree. Nothing is optimised here.

mod allocate;
mod call;
mod control;
mod expr;
mod memory;
mod stmt;

use super::arguments::Parameter;
use super::ast::{self, Declaration, Unit};
use super::fault::{Result, fault};
use super::front_end::FrontEnd;
use super::program::{NamedFunction, Program};
use super::symbols::{Global, START, Symbols};
use super::types::Type;
use super::vm::Slot;
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    AbiParam, AliasRegion, ArgumentPurpose, Block, Function, GlobalValueData, InstBuilder,
    MemFlagsData, Signature, SourceLoc, TrapCode, UserFuncName, Value, types,
};
use cranelift_codegen::isa::{CallConv, TargetIsa};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use memory::Storage;
use std::collections::HashMap;

/// Ends blocks that no path reaches.
const UNREACHABLE: TrapCode = TrapCode::unwrap_user(1);

pub fn program(
    file: &str,
    unit: &Unit,
    isa: &dyn TargetIsa,
    front_end: FrontEnd,
) -> Result<Program> {
    let mut symbols = Symbols::collect(unit)?;
    let mut functions = Vec::new();
    for function in &unit.functions {
        let name = function.name;
        let signature = signature(
            &function.parameters,
            function.result,
            isa.default_call_conv(),
        );
        let func = build(&mut symbols, isa, front_end, name, signature, |lower| {
            lower.body(function)
        })?;
        functions.push(NamedFunction {
            name: name.to_owned(),
            line: function.line,
            func,
        });
    }
    let (main, parameters) = symbols.main()?;
    let signature = signature(&[], Type::VOID, isa.default_call_conv());
    let func = build(&mut symbols, isa, front_end, START, signature, |lower| {
        lower.start(&unit.globals, main, &parameters)
    })?;
    functions.push(NamedFunction {
        name: START.to_owned(),
        line: main.line,
        func,
    });
    Ok(Program {
        file: file.to_owned(),
        functions,
        parameters,
        strings: symbols.strings,
        slot_count: symbols.slot_count,
    })
}

fn signature(parameters: &[Declaration], result: Type, call_conv: CallConv) -> Signature {
    let mut signature = Signature::new(call_conv);
    let context = AbiParam::special(types::I64, ArgumentPurpose::VMContext);
    let parameters = parameters.iter().map(|item| AbiParam::new(item.ty.clif()));
    signature.params = [context].into_iter().chain(parameters).collect();
    if result != Type::VOID {
        signature.returns.push(AbiParam::new(result.clif()));
    }
    signature
}

fn build<'u, 'a>(
    symbols: &mut Symbols<'u, 'a>,
    isa: &dyn TargetIsa,
    front_end: FrontEnd,
    name: &str,
    signature: Signature,
    body: impl FnOnce(&mut Lowering<'_, 'u, 'a>) -> Result<()>,
) -> Result<Function> {
    let mut func = Function::with_name_signature(UserFuncName::testcase(name), signature);
    limit_stack(&mut func, front_end);
    let mut builder_context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut builder_context);
    let entry = builder.create_block();
    builder.append_block_params_for_function_params(entry);
    let mut lowering = Lowering {
        context: builder.block_params(entry)[0],
        builder,
        symbols,
        front_end,
        result: Type::VOID,
        scopes: vec![HashMap::new()],
        exits: Vec::new(),
        regions: HashMap::new(),
        reached: EntitySet::new(),
        reachable: true,
        first_unset_global: None,
    };
    lowering.reached.insert(entry);
    lowering.enter(entry);
    body(&mut lowering)?;
    lowering.builder.finalize(isa.frontend_config());
    Ok(func)
}

/// Has the prologue trap when the stack would pass the context's limit.
fn limit_stack(func: &mut Function, front_end: FrontEnd) {
    let base = func.create_global_value(GlobalValueData::VMContext);
    let flags = match front_end {
        FrontEnd::Annotated => MemFlagsData::trusted().with_readonly(),
        FrontEnd::Ordinary | FrontEnd::StackSlots => MemFlagsData::trusted(),
    };
    let flags = func.dfg.mem_flags.insert_unchecked(flags);
    func.stack_limit = Some(func.create_global_value(GlobalValueData::Load {
        base,
        offset: Slot::STACK_LIMIT.offset().into(),
        global_type: types::I64,
        flags,
    }));
}

/// A CLIF value and its type in the language.
#[derive(Clone, Copy)]
struct Typed<'a> {
    value: Value,
    ty: Type<'a>,
}

#[derive(Clone, Copy)]
struct Local<'a> {
    storage: Storage,
    ty: Type<'a>,
    is_const: bool,
}

/// Where `break` and `continue` go in one loop or `switch`.
struct Exits {
    on_break: Block,
    on_continue: Option<Block>,
}

/// The state while one function is built.
struct Lowering<'f, 'u, 'a> {
    builder: FunctionBuilder<'f>,
    symbols: &'f mut Symbols<'u, 'a>,
    front_end: FrontEnd,
    /// The pointer to the context.
    context: Value,
    result: Type<'a>,
    scopes: Vec<HashMap<&'a str, Local<'a>>>,
    exits: Vec<Exits>,
    /// Alias regions by description.
    regions: HashMap<String, AliasRegion>,
    /// Blocks that reachable code branches to.
    reached: EntitySet<Block>,
    /// Whether the current block is one of those.
    reachable: bool,
    /// In `_start`, while it sets the globals: the slot of the one being set.
    first_unset_global: Option<Slot>,
}

impl<'a> Lowering<'_, '_, 'a> {
    fn at(&mut self, line: u32) {
        self.builder.set_srcloc(SourceLoc::new(line));
    }

    fn body(&mut self, function: &ast::Function<'a>) -> Result<()> {
        self.result = function.result;
        self.at(function.line);
        let entry = self
            .builder
            .current_block()
            .expect("the entry block is open");
        for (index, parameter) in function.parameters.iter().enumerate() {
            self.bind(parameter, self.builder.block_params(entry)[index + 1])?;
        }
        function
            .body
            .iter()
            .try_for_each(|stmt| self.statement(stmt))?;
        self.at(function.end_line);
        if !self.reachable {
            self.builder.ins().trap(UNREACHABLE);
        } else if function.result == Type::VOID {
            self.builder.ins().return_(&[]);
        } else {
            let message = format!("`{}` can end without returning a value", function.name);
            return fault(function.end_line, message);
        }
        Ok(())
    }

    /// Sets the globals in order, calls `main`, and prints its result.
    fn start(
        &mut self,
        globals: &[Declaration<'a>],
        main: &ast::Function<'a>,
        parameters: &[Parameter],
    ) -> Result<()> {
        for global in globals {
            if let Global::Stored(_, slot) = self.symbols.globals[global.name] {
                self.first_unset_global = Some(slot);
                let value = self.initial_value(global)?;
                let place = self.global_place(global, slot);
                self.write(&place, value);
            }
        }
        self.at(main.line);
        let arguments: Vec<_> = (main.parameters.iter().zip(parameters))
            .map(|(declared, passed)| self.fixed_slot(passed.slot, declared.ty, "arguments"))
            .collect();
        let (_, slot) = self.symbols.functions[main.name];
        if let Some(result) = self.call_function(main, slot, &arguments) {
            self.print_value(result, b'\n', main.line)?;
        }
        self.builder.ins().return_(&[]);
        Ok(())
    }
}
