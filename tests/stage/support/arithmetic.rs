//! The meaning of the instructions that touch neither memory nor control flow.
//!
//! A value is its bits, zero-extended. Only what the tests' functions need is here, with what
//! the e-graph rewrites it to.

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::F32;
use cranelift_codegen::ir::{DataFlowGraph, Inst, InstructionData, Opcode, TrapCode, Type};

/// The results of `inst` on `args`, or its trap.
pub fn compute(dfg: &DataFlowGraph, inst: Inst, args: [u128; 3]) -> Result<[u128; 2], TrapCode> {
    let (data, [x, y, z]) = (&dfg.insts[inst], args);
    let to = dfg.value_type(dfg.first_result(inst));
    let from = dfg
        .inst_args(inst)
        .first()
        .map_or(to, |&arg| dfg.value_type(arg));
    let lane_bits = from.lane_bits();
    let result = match (*data, data.opcode()) {
        (InstructionData::UnaryImm { imm, .. }, _) => imm.bits() as u128,
        (InstructionData::UnaryIeee32 { imm, .. }, _) => imm.bits().into(),
        (InstructionData::UnaryIeee64 { imm, .. }, _) => imm.bits().into(),
        (
            InstructionData::UnaryConst {
                constant_handle, ..
            },
            _,
        ) => {
            let bytes = dfg.constants.get(constant_handle).as_slice();
            u128::from_le_bytes(bytes.try_into().expect("a 128-bit constant"))
        }
        (InstructionData::BinaryImm8 { imm, .. }, _) => x >> (u32::from(imm) * lane_bits),
        (InstructionData::TernaryImm8 { imm, .. }, _) => {
            let shift = u32::from(imm) * to.lane_bits();
            x & !(mask(to.lane_bits()) << shift) | y << shift
        }
        (InstructionData::IntAddTrap { code, .. }, _) if x + y > mask(lane_bits) => {
            return Err(code);
        }
        (InstructionData::IntAddTrap { .. }, _) => x + y,
        (_, Opcode::Bitcast | Opcode::Uextend | Opcode::Ireduce) if !to.is_vector() => x,
        (_, Opcode::Bitcast) => x,
        (_, Opcode::Splat) => (0..to.lane_count())
            .map(|lane| x << (lane * lane_bits))
            .sum(),
        (_, Opcode::Select | Opcode::SelectSpectreGuard) => {
            if x != 0 {
                y
            } else {
                z
            }
        }
        (_, Opcode::Bitselect) => x & y | !x & z,
        (_, Opcode::Iconcat) => x | y << lane_bits,
        (_, Opcode::Isplit) => return Ok([x & mask(to.bits()), x >> to.bits()]),
        (_, opcode) if dfg.inst_results(inst).len() == 2 => {
            return Ok(with_overflow(opcode, lane_bits, x, y));
        }
        _ => lane_by_lane(data, from, to, x, y)?,
    };
    Ok([result & mask(to.bits()), 0])
}

pub fn mask(bits: u32) -> u128 {
    u128::MAX >> (128 - bits)
}

pub fn signed(value: u128, bits: u32) -> i128 {
    (value << (128 - bits)) as i128 >> (128 - bits)
}

fn with_overflow(opcode: Opcode, bits: u32, x: u128, y: u128) -> [u128; 2] {
    let (sx, sy) = (signed(x, bits), signed(y, bits));
    let (exact, is_signed) = match opcode {
        Opcode::UaddOverflow => (x + y, false),
        Opcode::UmulOverflow => (x * y, false),
        Opcode::SaddOverflow => ((sx + sy) as u128, true),
        Opcode::SsubOverflow => ((sx - sy) as u128, true),
        Opcode::SmulOverflow => ((sx * sy) as u128, true),
        _ => panic!("the evaluator lacks {opcode}"),
    };
    let value = exact & mask(bits);
    let extended = if is_signed {
        signed(value, bits) as u128
    } else {
        value
    };
    [value, (extended != exact).into()]
}

fn lane_by_lane(
    data: &InstructionData,
    from: Type,
    to: Type,
    x: u128,
    y: u128,
) -> Result<u128, TrapCode> {
    use Opcode::{Ishl, Sshr, Ushr};
    let (bits, is_shift) = (
        from.lane_bits(),
        matches!(data.opcode(), Ishl | Sshr | Ushr),
    );
    let mut result = 0;
    for lane in 0..from.lane_count() {
        let pick = |value: u128| value >> (lane * bits) & mask(bits);
        let (x, y) = (pick(x), if is_shift { y } else { pick(y) });
        let value = match (data.cond_code(), from.lane_type().is_float()) {
            (Some(condition), _) => truth(compare(condition, bits, x, y), to),
            (None, true) => on_floats(data, from.lane_type(), to, x, y)?,
            (None, false) => on_integers(data.opcode(), bits, to.lane_type(), x, y)?,
        };
        result |= (value & mask(to.lane_bits())) << (lane * to.lane_bits());
    }
    Ok(result)
}

fn truth(holds: bool, ty: Type) -> u128 {
    if holds && ty.is_vector() {
        u128::MAX
    } else {
        holds.into()
    }
}

fn compare(condition: IntCC, bits: u32, x: u128, y: u128) -> bool {
    let order = match condition == condition.unsigned() {
        true => x.cmp(&y),
        false => signed(x, bits).cmp(&signed(y, bits)),
    };
    match condition.unsigned() {
        IntCC::Equal => order.is_eq(),
        IntCC::NotEqual => order.is_ne(),
        IntCC::UnsignedLessThan => order.is_lt(),
        IntCC::UnsignedLessThanOrEqual => order.is_le(),
        IntCC::UnsignedGreaterThan => order.is_gt(),
        _ => order.is_ge(),
    }
}

fn on_integers(opcode: Opcode, bits: u32, to: Type, x: u128, y: u128) -> Result<u128, TrapCode> {
    use Opcode::*;
    let (sx, sy, shift) = (signed(x, bits), signed(y, bits), y as u32 % bits);
    Ok(match opcode {
        Udiv | Urem | Sdiv | Srem if y == 0 => return Err(TrapCode::INTEGER_DIVISION_BY_ZERO),
        Sdiv if x == 1 << (bits - 1) && sy == -1 => return Err(TrapCode::INTEGER_OVERFLOW),
        Udiv => x / y,
        Urem => x % y,
        Sdiv => (sx / sy) as u128,
        Srem => (sx % sy) as u128,
        Iadd => x.wrapping_add(y),
        Isub => x.wrapping_sub(y),
        Imul => x.wrapping_mul(y),
        Umulhi => (x * y) >> bits,
        Smulhi => ((sx * sy) >> bits) as u128,
        Ineg => x.wrapping_neg(),
        Iabs => sx.unsigned_abs(),
        Umin => x.min(y),
        Umax => x.max(y),
        Smin => sx.min(sy) as u128,
        Smax => sx.max(sy) as u128,
        Band => x & y,
        Bor => x | y,
        Bxor => x ^ y,
        Bnot => !x,
        Ishl => x << shift,
        Ushr => x >> shift,
        Sshr => (sx >> shift) as u128,
        Rotl => x << shift | x >> ((bits - shift) % bits),
        Rotr => x >> shift | x << ((bits - shift) % bits),
        Popcnt => x.count_ones().into(),
        Clz => (x.leading_zeros() - (128 - bits)).into(),
        Ctz => x.trailing_zeros().min(bits).into(),
        Bitrev => x.reverse_bits() >> (128 - bits),
        Bswap => x.swap_bytes() >> (128 - bits),
        Bmask => u128::from(x != 0).wrapping_neg(),
        Sextend => sx as u128,
        FcvtFromSint if to == F32 => (sx as f32).to_bits().into(),
        FcvtFromSint => (sx as f64).to_bits().into(),
        FcvtFromUint if to == F32 => (x as f32).to_bits().into(),
        FcvtFromUint => (x as f64).to_bits().into(),
        _ => panic!("the evaluator lacks {opcode}"),
    })
}

/// Works in double precision, which rounds these operations on singles correctly too.
fn on_floats(
    data: &InstructionData,
    from: Type,
    to: Type,
    x: u128,
    y: u128,
) -> Result<u128, TrapCode> {
    use Opcode::*;
    let [x, y] = [x, y].map(|bits| match from {
        F32 => f32::from_bits(bits as u32).into(),
        _ => f64::from_bits(bits as u64),
    });
    let result = match data.opcode() {
        Fcmp if data.fp_cond_code() == Some(FloatCC::LessThan) => return Ok(truth(x < y, to)),
        Fcmp if data.fp_cond_code() == Some(FloatCC::GreaterThan) => return Ok(truth(x > y, to)),
        Fcmp if data.fp_cond_code() == Some(FloatCC::UnorderedOrGreaterThanOrEqual) => {
            return Ok(truth(
                x.partial_cmp(&y).is_none_or(|order| order.is_ge()),
                to,
            ));
        }
        FcvtToSint | FcvtToUint | FcvtToSintSat => {
            return to_integer(data.opcode(), to.lane_bits(), x);
        }
        Fadd => x + y,
        Fsub => x - y,
        Fmul => x * y,
        Fdiv => x / y,
        Sqrt => x.sqrt(),
        Fneg => -x,
        opcode => panic!("the evaluator lacks {opcode}"),
    };
    Ok(match from {
        F32 => (result as f32).to_bits().into(),
        _ => result.to_bits().into(),
    })
}

fn to_integer(opcode: Opcode, bits: u32, x: f64) -> Result<u128, TrapCode> {
    let (least, most) = match opcode {
        Opcode::FcvtToUint => (0, (1 << bits) - 1),
        _ => (-1 << (bits - 1), (1 << (bits - 1)) - 1),
    };
    match x as i128 {
        whole if opcode == Opcode::FcvtToSintSat => Ok(whole.clamp(least, most) as u128),
        _ if x.is_nan() => Err(TrapCode::BAD_CONVERSION_TO_INTEGER),
        whole if (least..=most).contains(&whole) => Ok(whole as u128),
        _ => Err(TrapCode::INTEGER_OVERFLOW),
    }
}
