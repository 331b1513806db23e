//! Runs a test file's `; run:` lines on the host.

use super::trial::{TRIALS, Trial};
use super::{Counts, catching, configured};
use crate::support::harness::Harness;
use crate::support::signals::call_catching_traps;
use cranelift_codegen::Context;
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{
    AbiParam, ExternalName, Function, InstBuilder, MemFlagsData, Signature, UserExternalName,
};
use cranelift_codegen::isa::{CallConv, OwnedTargetIsa};
use cranelift_codegen::settings::Flags;
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, Linkage, Module, default_libcall_names};
use cranelift_reader::{RunCommand, TestFile, parse_run_command};

use std::collections::HashMap;

/// The room for each argument and result in a call's buffer.
const SLOT: usize = size_of::<u128>();

pub fn compare(name: &str, file: &TestFile, flags: &Flags, counts: &mut Counts) {
    let mut commands = Vec::new();
    for (func, details) in &file.functions {
        let parsed = details
            .comments
            .iter()
            .map(|comment| parse_run_command(comment.text, &func.signature));
        let runs = parsed
            .flatten()
            .flatten()
            .filter(|command| matches!(command, RunCommand::Run(..)));
        commands.extend(runs.map(|command| (func, command)));
    }
    if commands.is_empty() {
        return;
    }
    let host = cranelift_native::builder().expect("the host is supported");
    let passes = |level, trial: Option<&Trial>| -> Vec<bool> {
        let program = Program::new(
            file,
            configured(&host, flags, level).expect("the flags suit the host"),
            trial,
        );
        let run = |(func, command): &(&Function, RunCommand)| {
            command.run(|callee, args| program.call(func, callee, args))
        };
        commands
            .iter()
            .map(|command| run(command).is_ok())
            .collect()
    };
    let stock: HashMap<_, _> = ["speed", "none"]
        .map(|level| (level, passes(level, None)))
        .into();
    counts.run_lines += commands.len();
    counts.passed += stock["speed"].iter().filter(|&&passed| passed).count();
    for trial in &TRIALS {
        let staged = passes(trial.level, Some(trial));
        for (index, (_, command)) in commands.iter().enumerate() {
            if stock[trial.level][index] && !staged[index] {
                counts
                    .failures
                    .push(format!("{name}: `{command}`, {trial:?}"));
            }
        }
    }
}

/// A file's functions in memory. One that cannot be compiled or is not defined traps.
struct Program {
    module: JITModule,
    /// Each function's signature and trampoline, by its name with the `%`.
    entries: HashMap<String, (Signature, FuncId)>,
}

impl Program {
    /// Without a trial, the stage is not used at all.
    fn new(file: &TestFile, isa: OwnedTargetIsa, trial: Option<&Trial>) -> Self {
        let mut harness = Harness::new(isa.clone());
        let isa = if trial.is_some() {
            harness.stage.lowering_isa()
        } else {
            isa
        };
        let mut module = JITModule::new(JITBuilder::with_isa(isa, default_libcall_names()));
        let mut declare = |name: &str| {
            let signature = trampoline_signature();
            module
                .declare_function(name, Linkage::Local, &signature)
                .expect("one signature for all")
        };
        let missing = declare("missing");
        let names = file.functions.iter().map(|(func, _)| func.name.to_string());
        let ids: HashMap<_, _> = names.map(|name| (name.clone(), declare(&name))).collect();
        define_trap(&mut module, missing);
        let mut entries = HashMap::new();
        for (func, _) in &file.functions {
            let (name, func) = (func.name.to_string(), linked(func, &ids, missing));
            let defined = catching(|| {
                let mut context = match trial {
                    Some(trial) => harness.stage(&trial.input(&func), &trial.options(&func))?.0,
                    None => Context::for_function(func.clone()),
                };
                module.define_function(ids[&name], &mut context)?;
                let entry = module.declare_anonymous_function(&trampoline_signature())?;
                let trampoline = trampoline(&mut module, ids[&name], &func.signature);
                module.define_function(entry, &mut Context::for_function(trampoline))?;
                Ok(entry)
            });
            match defined {
                Ok(entry) => _ = entries.insert(name, (func.signature.clone(), entry)),
                Err(_) => define_trap(&mut module, ids[&name]),
            }
        }
        if catching(|| Ok(module.finalize_definitions()?)).is_err() {
            entries.clear();
        }
        Self { module, entries }
    }

    /// Calls `callee`, or `owner` for a bare `; run`.
    fn call(
        &self,
        owner: &Function,
        callee: &str,
        args: &[DataValue],
    ) -> Result<Vec<DataValue>, String> {
        let name = if callee == "default" {
            owner.name.to_string()
        } else {
            format!("%{callee}")
        };
        let (signature, entry) = self.entries.get(&name).ok_or("it did not compile")?;
        let mut buffer = vec![
            0;
            SLOT * signature
                .params
                .len()
                .max(signature.returns.len())
                .max(args.len())
        ];
        for (arg, slot) in args.iter().zip(buffer.chunks_mut(SLOT)) {
            arg.write_to_slice_ne(slot);
        }
        let code = self.module.get_finalized_function(*entry);
        // SAFETY: the trampoline takes a buffer of this size, and the test files are trusted.
        let result = unsafe { call_catching_traps(code, [buffer.as_mut_ptr() as u64, 0, 0, 0, 0]) };
        result.map_err(|_| "it trapped")?;
        let results = signature.returns.iter().zip(buffer.chunks(SLOT));
        Ok(results
            .map(|(result, slot)| DataValue::read_from_slice_ne(slot, result.value_type))
            .collect())
    }
}

fn define_trap(module: &mut JITModule, id: FuncId) {
    const UD2: [u8; 2] = [0x0f, 0x0b];
    // This fails only if the function is defined already, and then nothing is missing.
    let _ = module.define_function_bytes(id, 16, &UD2, &[]);
}

/// `func` with its `%name` callees replaced by the module's functions.
fn linked(func: &Function, ids: &HashMap<String, FuncId>, missing: FuncId) -> Function {
    let mut linked = func.clone();
    for (callee, data) in &func.dfg.ext_funcs {
        if !matches!(data.name, ExternalName::LibCall(_)) {
            let name = data.name.display(Some(&func.params)).to_string();
            let id = ids.get(&name).unwrap_or(&missing);
            let name = linked.declare_imported_user_function(UserExternalName::new(0, id.as_u32()));
            linked.dfg.ext_funcs[callee].name = ExternalName::User(name);
        }
    }
    linked
}

fn trampoline_signature() -> Signature {
    let mut signature = Signature::new(CallConv::SystemV);
    signature.params.push(AbiParam::new(I64));
    signature
}

/// A function that calls `callee` on the arguments in a buffer, and leaves the results there.
fn trampoline(module: &mut JITModule, callee: FuncId, signature: &Signature) -> Function {
    let mut func = Function::new();
    func.signature = trampoline_signature();
    let callee = module.declare_func_in_func(callee, &mut func);
    func.dfg.ext_funcs[callee].signature = func.import_signature(signature.clone());
    let block = func.dfg.make_block();
    let buffer = func.dfg.append_block_param(block, I64);
    let mut cursor = FuncCursor::new(&mut func);
    cursor.insert_block(block);
    let (flags, offsets) = (MemFlagsData::new().with_notrap(), (0..).step_by(SLOT));
    let params = signature.params.iter().zip(offsets.clone());
    let args: Vec<_> = params
        .map(|(param, at)| cursor.ins().load(param.value_type, flags, buffer, at))
        .collect();
    let call = cursor.ins().call(callee, &args);
    for (result, at) in cursor
        .func
        .dfg
        .inst_results(call)
        .to_vec()
        .into_iter()
        .zip(offsets)
    {
        cursor.ins().store(flags, result, buffer, at);
    }
    cursor.ins().return_(&[]);
    func
}
