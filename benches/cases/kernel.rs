//! Small structured programs as trees, and the CLIF that a naive front end makes of them.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{F64, I64};
use cranelift_codegen::ir::{
    AbiParam, AliasRegion, AliasRegionData, Block, Function, InstBuilder, InstBuilderBase,
    MemFlagsData, Opcode, SigRef, Signature, Type, UserFuncName, Value,
};
use cranelift_codegen::isa::TargetIsa;
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use std::ops;

/// The parameters, in order.
pub const MEMORY: Expr = Expr::Variable(0);
pub const N: Expr = Expr::Variable(1);
pub const A: Expr = Expr::Variable(2);
pub const B: Expr = Expr::Variable(3);
const CALLBACK: Expr = Expr::Variable(4);
const PARAMETERS: usize = 5;

/// The result. It starts at zero, as the other locals do.
pub const SUM: Expr = Expr::Variable(5);
pub const I: Expr = Expr::Variable(6);
pub const K: Expr = Expr::Variable(7);
/// Where a placed twin keeps its value.
pub const HELD: Expr = Expr::Variable(8);
/// The counters of inner loops.
pub const INNER: [Expr; 3] = [Expr::Variable(9), Expr::Variable(10), Expr::Variable(11)];
const FIRST_CARRIED: usize = 12;
const VARIABLES: usize = FIRST_CARRIED + 12;

/// One of twelve more locals.
pub fn carried(index: usize) -> Expr {
    Expr::Variable(FIRST_CARRIED + index)
}

const REGION_BYTES: i32 = 16 << 10;

#[derive(Clone)]
pub enum Expr {
    Variable(usize),
    Constant(i64),
    Binary(Opcode, Box<[Expr; 2]>),
    Compare(IntCC, Box<[Expr; 2]>),
    ToFloat(Box<Expr>),
    SquareRoot(Box<Expr>),
    /// A float's bits.
    Bits(Box<Expr>),
    /// A load from region 0, this many words past the address.
    Load(Type, Mobility, Box<Expr>, i32),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mobility {
    CanMove,
    Guarded,
}

/// What the front end says about its loads and stores.
#[derive(Clone, Copy, PartialEq)]
pub enum MemoryFlags {
    Bare,
    Notrap,
    /// `notrap`, alias regions, and `can_move` where it is true.
    Regions,
}

#[derive(Clone)]
pub enum Stmt {
    Set(Expr, Expr),
    Store {
        region: usize,
        word: i32,
        value: Expr,
    },
    Call(Expr),
    If(Expr, Vec<Stmt>),
    /// The first arm is cold.
    IfCold(Expr, Vec<Stmt>, Vec<Stmt>),
    While(Expr, Vec<Stmt>),
    DoWhile(Vec<Stmt>, Expr),
}

impl Expr {
    pub fn with(self, opcode: Opcode, other: impl Into<Self>) -> Self {
        Self::Binary(opcode, Box::new([self, other.into()]))
    }

    pub fn below(self, other: impl Into<Self>) -> Self {
        Self::Compare(IntCC::UnsignedLessThan, Box::new([self, other.into()]))
    }

    pub fn equals(self, other: impl Into<Self>) -> Self {
        Self::Compare(IntCC::Equal, Box::new([self, other.into()]))
    }

    pub fn float(self) -> Self {
        Self::ToFloat(Box::new(self))
    }

    pub fn bits(self) -> Self {
        Self::Bits(Box::new(self))
    }

    pub fn load(self, mobility: Mobility, word: i32) -> Self {
        Self::Load(I64, mobility, Box::new(self), word)
    }

    pub fn set(self, value: impl Into<Self>) -> Stmt {
        Stmt::Set(self, value.into())
    }
}

impl From<i64> for Expr {
    fn from(constant: i64) -> Self {
        Self::Constant(constant)
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident $opcode:ident),*) => {$(
        impl<T: Into<Expr>> ops::$operator<T> for Expr {
            type Output = Self;
            fn $method(self, other: T) -> Self {
                self.with(Opcode::$opcode, other)
            }
        }
    )*};
}
operators!(
    Add add Iadd, Mul mul Imul, Div div Udiv, Rem rem Urem,
    BitAnd bitand Band, BitOr bitor Bor, BitXor bitxor Bxor, Shr shr Ushr
);

/// `fn(memory, n, a, b, callback) -> sum`, as in `tests/cases`.
pub fn function(body: &[Stmt], memory_flags: MemoryFlags, isa: &dyn TargetIsa) -> Function {
    let signature = |parameters| Signature {
        params: vec![AbiParam::new(I64); parameters],
        returns: vec![AbiParam::new(I64)],
        call_conv: isa.default_call_conv(),
    };
    let mut func = Function::with_name_signature(UserFuncName::default(), signature(PARAMETERS));
    let regions = [0, 1].map(|user_id| {
        let description = format!("r{user_id}").into();
        func.dfg.alias_regions.insert(AliasRegionData {
            user_id,
            description,
        })
    });
    let callback = func.import_signature(signature(2));
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let mut emitter = Emitter {
        variables: [I64; VARIABLES].map(|ty| builder.declare_var(ty)),
        builder,
        memory_flags,
        regions,
        callback,
    };
    emitter.whole(body);
    emitter.builder.finalize(isa.frontend_config());
    func
}

struct Emitter<'a> {
    builder: FunctionBuilder<'a>,
    variables: [Variable; VARIABLES],
    memory_flags: MemoryFlags,
    regions: [AliasRegion; 2],
    callback: SigRef,
}

impl Emitter<'_> {
    fn whole(&mut self, body: &[Stmt]) {
        let entry = self.builder.create_block();
        self.builder.append_block_params_for_function_params(entry);
        self.builder.switch_to_block(entry);
        let zero = self.builder.ins().iconst(I64, 0);
        for (index, variable) in self.variables.into_iter().enumerate() {
            let parameter = self.builder.block_params(entry).get(index).copied();
            self.builder.def_var(variable, parameter.unwrap_or(zero));
        }
        body.iter().for_each(|stmt| self.statement(stmt));
        let sum = self.value(&SUM);
        self.builder.ins().return_(&[sum]);
        self.builder.seal_all_blocks();
    }

    fn statement(&mut self, stmt: &Stmt) {
        match stmt {
            Stmt::Set(target, value) => {
                let &Expr::Variable(index) = target else {
                    panic!("only a variable can be set");
                };
                let value = self.value(value);
                self.builder.def_var(self.variables[index], value);
            }
            Stmt::Store {
                region,
                word,
                value,
            } => {
                let (value, base) = (self.value(value), self.value(&MEMORY));
                let (flags, offset) = (self.flags(*region), *region as i32 * REGION_BYTES);
                (self.builder.ins()).store(flags, value, base, offset + word * 8);
            }
            Stmt::Call(argument) => {
                let [callee, memory, x] = [&CALLBACK, &MEMORY, argument].map(|e| self.value(e));
                (self.builder.ins()).call_indirect(self.callback, callee, &[memory, x]);
            }
            Stmt::If(test, then) => drop(self.choice(test, then, &[])),
            Stmt::IfCold(test, rare, usual) => {
                let rare = self.choice(test, rare, usual);
                self.builder.set_cold_block(rare);
            }
            Stmt::While(test, body) => {
                let [header, first, exit] = self.blocks();
                self.jump(header, header);
                self.branch(test, [first, exit], first);
                body.iter().for_each(|stmt| self.statement(stmt));
                self.jump(header, exit);
            }
            Stmt::DoWhile(body, test) => {
                let [header, exit] = self.blocks();
                self.jump(header, header);
                body.iter().for_each(|stmt| self.statement(stmt));
                self.branch(test, [header, exit], exit);
            }
        }
    }

    /// Returns the first arm's block.
    fn choice(&mut self, test: &Expr, then: &[Stmt], otherwise: &[Stmt]) -> Block {
        let [first, join] = self.blocks();
        let second = match otherwise {
            [] => join,
            _ => self.builder.create_block(),
        };
        self.branch(test, [first, second], first);
        then.iter().for_each(|stmt| self.statement(stmt));
        self.jump(join, second);
        if second != join {
            otherwise.iter().for_each(|stmt| self.statement(stmt));
            self.jump(join, join);
        }
        first
    }

    fn blocks<const COUNT: usize>(&mut self) -> [Block; COUNT] {
        std::array::from_fn(|_| self.builder.create_block())
    }

    fn jump(&mut self, target: Block, next: Block) {
        self.builder.ins().jump(target, &[]);
        self.builder.switch_to_block(next);
    }

    fn branch(&mut self, test: &Expr, [then, otherwise]: [Block; 2], next: Block) {
        let test = self.value(test);
        self.builder.ins().brif(test, then, &[], otherwise, &[]);
        self.builder.switch_to_block(next);
    }

    fn flags(&self, region: usize) -> MemFlagsData {
        let notrap = MemFlagsData::new().with_notrap();
        match self.memory_flags {
            MemoryFlags::Bare => MemFlagsData::new(),
            MemoryFlags::Notrap => notrap,
            MemoryFlags::Regions => notrap.with_alias_region(Some(self.regions[region])),
        }
    }

    fn value(&mut self, expr: &Expr) -> Value {
        match expr {
            Expr::Variable(index) => self.builder.use_var(self.variables[*index]),
            Expr::Constant(constant) => self.builder.ins().iconst(I64, *constant),
            Expr::Binary(opcode, operands) => {
                let [x, y] = operands.each_ref().map(|operand| self.value(operand));
                let ty = self.builder.ins().data_flow_graph().value_type(x);
                let (inst, dfg) = self.builder.ins().Binary(*opcode, ty, x, y);
                dfg.first_result(inst)
            }
            Expr::Compare(condition, operands) => {
                let [x, y] = operands.each_ref().map(|operand| self.value(operand));
                let flag = self.builder.ins().icmp(*condition, x, y);
                self.builder.ins().uextend(I64, flag)
            }
            Expr::ToFloat(operand) => {
                let x = self.value(operand);
                self.builder.ins().fcvt_from_sint(F64, x)
            }
            Expr::SquareRoot(operand) => {
                let x = self.value(operand);
                self.builder.ins().sqrt(x)
            }
            Expr::Bits(operand) => {
                let x = self.value(operand);
                self.builder.ins().bitcast(I64, MemFlagsData::new(), x)
            }
            Expr::Load(ty, mobility, address, word) => {
                let address = self.value(address);
                let flags = match (mobility, self.memory_flags) {
                    (Mobility::CanMove, MemoryFlags::Regions) => self.flags(0).with_can_move(),
                    _ => self.flags(0),
                };
                self.builder.ins().load(*ty, flags, address, word * 8)
            }
        }
    }
}
