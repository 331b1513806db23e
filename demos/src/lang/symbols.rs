//! The program's records, functions and globals, checked and given their slots.

use super::arguments::Parameter;
use super::ast::{Declaration, Function, Record, Unit};
use super::constant::Constant;
use super::evaluate::evaluate;
use super::fault::{Result, fault};
use super::types::{Base, Type};
use super::vm::Slot;
use std::collections::{HashMap, HashSet};

/// The name of the function that sets the globals and calls `main`.
pub const START: &str = "_start";

/// Defaults let a short call pass every parameter, so the limit on tokens does not bound its code.
const MAX_PARAMETERS: usize = 64;

#[derive(Clone, Copy)]
pub enum Global<'u, 'a> {
    Constant(Constant),
    Stored(&'u Declaration<'a>, Slot),
}

pub struct Symbols<'u, 'a> {
    records: HashMap<&'a str, &'u Record<'a>>,
    pub functions: HashMap<&'a str, (&'u Function<'a>, Slot)>,
    pub globals: HashMap<&'a str, Global<'u, 'a>>,
    pub strings: Vec<(Slot, Vec<u8>)>,
    pub slot_count: usize,
}

/// Refuses the second of any two equal names.
fn check_unique<'a>(names: impl IntoIterator<Item = (&'a str, u32)>) -> Result<()> {
    let mut seen = HashSet::new();
    match names.into_iter().find(|(name, _)| !seen.insert(*name)) {
        Some((name, line)) => fault(line, format!("`{name}` is already defined")),
        None => Ok(()),
    }
}

impl<'u, 'a> Symbols<'u, 'a> {
    pub fn collect(unit: &'u Unit<'a>) -> Result<Self> {
        check_unique(unit.records.iter().map(|item| (item.name, item.line)))?;
        let functions = unit.functions.iter().map(|item| (item.name, item.line));
        check_unique([(START, 1)].into_iter().chain(functions))?;
        let functions = unit.functions.iter().enumerate();
        let mut symbols = Self {
            records: unit.records.iter().map(|item| (item.name, item)).collect(),
            functions: functions
                .map(|(index, item)| (item.name, (item, Slot::function(index))))
                .collect(),
            globals: HashMap::new(),
            strings: Vec::new(),
            slot_count: Slot::function(unit.functions.len()).0 + 1,
        };
        symbols.check_declarations(&unit.globals)?;
        for global in &unit.globals {
            symbols.declare_global(global);
        }
        for record in &unit.records {
            symbols.check_record(record)?;
        }
        for function in &unit.functions {
            symbols.check_header(function)?;
        }
        Ok(symbols)
    }

    pub fn new_slot(&mut self) -> Slot {
        self.slot_count += 1;
        Slot(self.slot_count - 1)
    }

    /// The fields of `ty`, if it is a record.
    pub fn fields(&self, ty: Type) -> Option<&'u [Declaration<'a>]> {
        match (ty.base, ty.rank) {
            (Base::Record(name), 0) => Some(&self.records.get(name)?.fields),
            _ => None,
        }
    }

    pub fn constant(&self, name: &str) -> Option<Constant> {
        match self.globals.get(name)? {
            Global::Constant(value) => Some(*value),
            Global::Stored(..) => None,
        }
    }

    /// The initialiser or default argument of `declaration`, if it is a constant of its type.
    pub fn constant_value(&self, declaration: &Declaration) -> Option<Constant> {
        evaluate(declaration.value.as_ref()?, &|name| self.constant(name))?.convert(declaration.ty)
    }

    /// Refuses a type that no variable can have.
    pub fn check_type(&self, ty: Type, line: u32) -> Result<()> {
        match ty.base {
            Base::Void => fault(line, "only a function's result can be `void`"),
            Base::Byte if ty.rank == 0 => fault(line, "`byte` is only for arrays: use `int`"),
            Base::Record(name) if !self.records.contains_key(name) => {
                fault(line, format!("unknown type `{name}`"))
            }
            _ => Ok(()),
        }
    }

    /// `main`, with a slot for each of its arguments.
    pub fn main(&mut self) -> Result<(&'u Function<'a>, Vec<Parameter>)> {
        let Some(&(main, _)) = self.functions.get("main") else {
            return fault(1, "the program has no function `main`");
        };
        let mut parameters = Vec::new();
        for parameter in &main.parameters {
            if !parameter.ty.is_number() {
                return fault(parameter.line, "`main` can take only `int` and `float`");
            }
            parameters.push(Parameter {
                name: parameter.name.to_owned(),
                is_float: parameter.ty == Type::FLOAT,
                default: self.constant_value(parameter),
                slot: self.new_slot(),
            });
        }
        Ok((main, parameters))
    }

    fn declare_global(&mut self, declaration: &'u Declaration<'a>) {
        let global = match self.constant_value(declaration) {
            Some(value) if declaration.is_const => Global::Constant(value),
            _ => Global::Stored(declaration, self.new_slot()),
        };
        self.globals.insert(declaration.name, global);
    }

    fn check_declarations(&self, declarations: &[Declaration]) -> Result<()> {
        check_unique(declarations.iter().map(|item| (item.name, item.line)))?;
        let mut declarations = declarations.iter();
        declarations.try_for_each(|item| self.check_type(item.ty, item.line))
    }

    fn check_record(&self, record: &Record) -> Result<()> {
        self.check_declarations(&record.fields)?;
        match record.fields.iter().find(|field| field.value.is_some()) {
            Some(field) => fault(field.line, "a field gets its value from `new`"),
            None => Ok(()),
        }
    }

    fn check_header(&self, function: &Function) -> Result<()> {
        if function.result != Type::VOID {
            self.check_type(function.result, function.line)?;
        }
        if function.parameters.len() > MAX_PARAMETERS {
            return fault(
                function.line,
                format!("this exceeds the limit of {MAX_PARAMETERS} parameters"),
            );
        }
        self.check_declarations(&function.parameters)?;
        let parameters = function.parameters.iter();
        for parameter in parameters.skip_while(|parameter| parameter.value.is_none()) {
            if self.constant_value(parameter).is_none() {
                let Declaration { name, ty, .. } = parameter;
                let message = format!("the default of `{name}` must be a constant `{ty}`");
                return fault(parameter.line, message);
            }
        }
        Ok(())
    }
}
