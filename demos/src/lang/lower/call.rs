//! Calls of the program's functions, of the built-in ones, and of the host.

use super::memory::MOVABLE;
use super::{Lowering, Typed, signature};
use crate::lang::ast::{Declaration, Expr, Function};
use crate::lang::fault::{Result, fault};
use crate::lang::types::Type;
use crate::lang::vm::{Routine, Slot};
use cranelift_codegen::ir::{AbiParam, InstBuilder, Signature, Value};

const BUILT_INS: [&str; 12] = [
    "len", "abs", "min", "max", "sqrt", "floor", "ceil", "sin", "cos", "exp", "log", "pow",
];

impl<'a> Lowering<'_, '_, 'a> {
    /// The program's own functions hide the built-in ones.
    pub(super) fn call(
        &mut self,
        name: &str,
        arguments: &[Expr<'a>],
        line: u32,
    ) -> Result<Option<Typed<'a>>> {
        if let Some(&(callee, slot)) = self.symbols.functions.get(name) {
            if self.first_unset_global.is_some() {
                // It could see a global that is not set yet.
                return fault(line, format!("a global's value cannot call `{name}`"));
            }
            let arguments = self.arguments(name, &callee.parameters, arguments, line)?;
            return Ok(self.call_function(callee, slot, &arguments));
        }
        if name != "print" && !BUILT_INS.contains(&name) {
            return fault(line, format!("unknown function `{name}`"));
        }
        let arguments = arguments.iter().map(|argument| self.expr(argument));
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        self.at(line);
        if name == "print" {
            return self.print(arguments, line).map(|()| None);
        }
        match self.built_in(name, &arguments) {
            Some(result) => Ok(Some(result)),
            None => {
                let types: Vec<_> = arguments.iter().map(|item| item.ty.to_string()).collect();
                fault(
                    line,
                    format!("`{name}` does not apply to ({})", types.join(", ")),
                )
            }
        }
    }

    /// Evaluates what is `given` for the parameters or fields of `name`, and adds the defaults.
    pub(super) fn arguments(
        &mut self,
        name: &str,
        parameters: &[Declaration<'a>],
        given: &[Expr<'a>],
        line: u32,
    ) -> Result<Vec<Value>> {
        let mut values = Vec::new();
        for (index, parameter) in parameters.iter().enumerate() {
            match (given.get(index), self.symbols.constant_value(parameter)) {
                (Some(argument), _) => values.push(self.expr_as(argument, parameter.ty)?),
                (None, Some(default)) => values.push(self.constant(default).value),
                (None, None) => {
                    return fault(
                        line,
                        format!("`{name}` needs a value for `{}`", parameter.name),
                    );
                }
            }
        }
        if given.len() > values.len() {
            let (given, taken) = (given.len(), values.len());
            return fault(
                line,
                format!("too many values for `{name}`: {given}, but it takes {taken}"),
            );
        }
        self.at(line);
        Ok(values)
    }

    /// Calls through the function table, so that the runtime can swap in new code.
    pub(super) fn call_function(
        &mut self,
        callee: &Function<'a>,
        slot: Slot,
        arguments: &[Value],
    ) -> Option<Typed<'a>> {
        let call_conv = self.builder.func.signature.call_conv;
        let signature = signature(&callee.parameters, callee.result, call_conv);
        let address = self.load_slot(slot, Type::INT, MOVABLE, "function table");
        let arguments = [&[self.context], arguments].concat();
        let value = self.call_address(signature, address, &arguments)?;
        Some(Typed {
            value,
            ty: callee.result,
        })
    }

    fn call_address(
        &mut self,
        signature: Signature,
        address: Value,
        arguments: &[Value],
    ) -> Option<Value> {
        let signature = self.builder.import_signature(signature);
        let call = self
            .builder
            .ins()
            .call_indirect(signature, address, arguments);
        self.builder.inst_results(call).first().copied()
    }

    fn call_host(
        &mut self,
        routine: Routine,
        arguments: &[Value],
        result: Option<Type>,
    ) -> Option<Value> {
        let func = &self.builder.func;
        let signature = Signature {
            params: arguments
                .iter()
                .map(|&value| AbiParam::new(func.dfg.value_type(value)))
                .collect(),
            returns: result.iter().map(|ty| AbiParam::new(ty.clif())).collect(),
            call_conv: func.signature.call_conv,
        };
        let address = self.fixed_slot(Slot::routine(routine), Type::INT, "host routines");
        self.call_address(signature, address, arguments)
    }

    pub(super) fn call_routine(
        &mut self,
        routine: Routine,
        arguments: &[Value],
        ty: Type<'a>,
    ) -> Typed<'a> {
        let value = self.call_host(routine, arguments, Some(ty));
        let value = value.expect("the signature has a result");
        Typed { value, ty }
    }

    fn built_in(&mut self, name: &str, arguments: &[Typed<'a>]) -> Option<Typed<'a>> {
        if let ("len", &[array]) = (name, arguments) {
            let value = array.ty.element().map(|_| self.length(array.value))?;
            return Some(Typed {
                value,
                ty: Type::INT,
            });
        }
        let has_int_form = matches!(name, "abs" | "min" | "max");
        let all_int = arguments.iter().all(|argument| argument.ty == Type::INT);
        let ty = if has_int_form && all_int {
            Type::INT
        } else {
            Type::FLOAT
        };
        let values = arguments
            .iter()
            .map(|&argument| self.convert(argument, ty, 0).ok());
        let values = values.collect::<Option<Vec<_>>>()?;
        let ins = self.builder.ins();
        let value = match (name, ty, &values[..]) {
            ("abs", Type::INT, &[x]) => ins.iabs(x),
            ("min", Type::INT, &[x, y]) => ins.smin(x, y),
            ("max", Type::INT, &[x, y]) => ins.smax(x, y),
            ("abs", _, &[x]) => ins.fabs(x),
            ("min", _, &[x, y]) => ins.fmin(x, y),
            ("max", _, &[x, y]) => ins.fmax(x, y),
            ("sqrt", _, &[x]) => ins.sqrt(x),
            ("floor", _, &[x]) => ins.floor(x),
            ("ceil", _, &[x]) => ins.ceil(x),
            ("sin", _, [_]) => self.call_routine(Routine::Sin, &values, ty).value,
            ("cos", _, [_]) => self.call_routine(Routine::Cos, &values, ty).value,
            ("exp", _, [_]) => self.call_routine(Routine::Exp, &values, ty).value,
            ("log", _, [_]) => self.call_routine(Routine::Log, &values, ty).value,
            ("pow", _, [_, _]) => self.call_routine(Routine::Pow, &values, ty).value,
            _ => return None,
        };
        Some(Typed { value, ty })
    }

    fn print(&mut self, mut arguments: Vec<Typed<'a>>, line: u32) -> Result<()> {
        let last = arguments.pop().unwrap_or_else(|| self.text(b""));
        for argument in arguments {
            self.print_value(argument, b' ', line)?;
        }
        self.print_value(last, b'\n', line)
    }

    pub(super) fn print_value(&mut self, printed: Typed<'a>, then: u8, line: u32) -> Result<()> {
        let (routine, value) = match printed.ty {
            Type::INT => (Routine::PrintInt, printed.value),
            Type::FLOAT => (Routine::PrintFloat, printed.value),
            Type::TEXT => (Routine::PrintText, printed.value),
            Type::BOOL => (
                Routine::PrintBool,
                self.builder.ins().uextend(Type::INT.clif(), printed.value),
            ),
            ty => return fault(line, format!("`{ty}` cannot be printed")),
        };
        let arguments = [value, self.int(then)];
        self.call_host(routine, &arguments, None);
        Ok(())
    }
}
