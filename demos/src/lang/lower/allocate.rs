//! `new` and `{...}` lists.

use super::{Lowering, Typed};
use crate::lang::ast::Expr;
use crate::lang::fault::{Result, fault};
use crate::lang::types::Type;
use crate::lang::vm::Routine;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{InstBuilder, Value, types};

impl<'a> Lowering<'_, '_, 'a> {
    pub(super) fn new_record(
        &mut self,
        ty: Type<'a>,
        values: &[Expr<'a>],
        line: u32,
    ) -> Result<Typed<'a>> {
        self.symbols.check_type(ty, line)?;
        let Some(fields) = self.symbols.fields(ty) else {
            return fault(line, format!("`{ty}` is not a record"));
        };
        let values = self.arguments(&ty.to_string(), fields, values, line)?;
        let request = [self.int(fields.len() as i64), self.int(line)];
        let record = self.call_routine(Routine::NewRecord, &request, ty);
        for (field, value) in fields.iter().zip(values) {
            let place = self.field(record, field.name, line)?;
            self.write(&place, value);
        }
        Ok(record)
    }

    fn allocate_array(&mut self, element: Type<'a>, length: Value, line: u32) -> Typed<'a> {
        self.at(line);
        let request = [length, self.int(element.clif().bytes()), self.int(line)];
        self.call_routine(Routine::NewArray, &request, element.array())
    }

    pub(super) fn new_array(
        &mut self,
        element: Type<'a>,
        length: &Expr<'a>,
        fill: Option<&Expr<'a>>,
        line: u32,
    ) -> Result<Typed<'a>> {
        self.symbols.check_type(element.array(), line)?;
        let length = self.expr_as(length, Type::INT)?;
        let array = self.allocate_array(element, length, line);
        match fill {
            Some(fill) => self.fill(array.value, element, length, fill)?,
            None if element.is_reference() => {
                let message = format!("each element needs a value: `new {element}[length](value)`");
                return fault(line, message);
            }
            None => {}
        }
        Ok(array)
    }

    fn fill(
        &mut self,
        array: Value,
        element: Type<'a>,
        length: Value,
        fill: &Expr<'a>,
    ) -> Result<()> {
        let [header, body, exit] = self.blocks();
        let (counter, zero) = (self.builder.declare_var(types::I64), self.int(0));
        self.builder.def_var(counter, zero);
        self.open_loop(header);
        let index = self.builder.use_var(counter);
        let inside = self
            .builder
            .ins()
            .icmp(IntCC::SignedLessThan, index, length);
        self.branch_on(inside, body, exit);
        self.enter(body);
        self.initialize_element(array, element, index, fill)?;
        let next = self.builder.ins().iadd_imm_s(index, 1);
        self.builder.def_var(counter, next);
        self.jump(header);
        self.builder.seal_block(header);
        self.enter(exit);
        Ok(())
    }

    pub(super) fn list(
        &mut self,
        element: Type<'a>,
        items: &[Expr<'a>],
        line: u32,
    ) -> Result<Value> {
        let length = self.int(items.len() as i64);
        let array = self.allocate_array(element, length, line).value;
        for (index, item) in (0..).zip(items) {
            let index = self.int(index);
            self.initialize_element(array, element, index, item)?;
        }
        Ok(array)
    }

    fn initialize_element(
        &mut self,
        array: Value,
        ty: Type<'a>,
        index: Value,
        value: &Expr<'a>,
    ) -> Result<()> {
        let value = self.expr_as(value, ty)?;
        let place = self.element(array, ty, index);
        self.write(&place, value);
        Ok(())
    }
}
