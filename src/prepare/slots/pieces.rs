//! Takes a stored value apart into fields, and joins fields into a loaded value. Where there is
//! more than one, the target is little-endian.

use crate::memory::{cast, integer_of_size};
use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::immediates::{Ieee16, Ieee128};
use cranelift_codegen::ir::types::{F16, F32, F64, F128, I64, I64X2, I128};
use cranelift_codegen::ir::{InstBuilder, Type, Value};
use smallvec::SmallVec;

/// Values with their offsets in bytes, lowest first and without gaps.
pub(super) type Pieces = SmallVec<[(u32, Value); 4]>;

fn type_of(cursor: &FuncCursor, value: Value) -> Type {
    cursor.func.dfg.value_type(value)
}

/// The bytes of `value` from `offset` on, as a `ty`.
pub(super) fn extract(cursor: &mut FuncCursor, value: Value, offset: u32, ty: Type) -> Value {
    let own = type_of(cursor, value);
    if own.bytes() == ty.bytes() {
        return cast(cursor, value, ty);
    }
    let (mut bits, mut offset) = (value, offset);
    if own.is_vector() {
        let lanes = cast(cursor, value, I64X2);
        let mut lane = |index| cursor.ins().extractlane(lanes, index as u8);
        if offset % 8 + ty.bytes() <= 8 {
            (bits, offset) = (lane(offset / 8), offset % 8);
        } else {
            let (low, high) = (lane(0), lane(1));
            bits = cursor.ins().iconcat(low, high);
        }
    }
    bits = cast(cursor, bits, integer_of_size(type_of(cursor, bits).bytes()));
    if offset > 0 {
        let count = cursor.ins().iconst(I64, i64::from(8 * offset));
        bits = cursor.ins().ushr(bits, count);
    }
    if type_of(cursor, bits).bytes() > ty.bytes() {
        bits = cursor.ins().ireduce(integer_of_size(ty.bytes()), bits);
    }
    cast(cursor, bits, ty)
}

/// The `ty` that consists of `pieces`.
pub(super) fn join(cursor: &mut FuncCursor, pieces: &[(u32, Value)], ty: Type) -> Value {
    if let &[(_, only)] = pieces {
        return cast(cursor, only, ty);
    }
    let middle = pieces.iter().position(|&(offset, _)| offset == 8);
    let (low, high) = match (ty.bytes(), middle) {
        (16, Some(middle)) => (
            join_bits(cursor, &pieces[..middle], I64),
            join_bits(cursor, &pieces[middle..], I64),
        ),
        (16, None) => {
            let bits = join_bits(cursor, pieces, I128);
            (extract(cursor, bits, 0, I64), extract(cursor, bits, 8, I64))
        }
        (size, _) => {
            let bits = join_bits(cursor, pieces, integer_of_size(size));
            return cast(cursor, bits, ty);
        }
    };
    if ty == I128 {
        return cursor.ins().iconcat(low, high);
    }
    let both = cursor.ins().splat(I64X2, low);
    let lanes = cursor.ins().insertlane(both, high, 1);
    cast(cursor, lanes, ty)
}

fn join_bits(cursor: &mut FuncCursor, pieces: &[(u32, Value)], ty: Type) -> Value {
    let place = |cursor: &mut FuncCursor, (offset, piece): (u32, Value)| {
        let own = integer_of_size(type_of(cursor, piece).bytes());
        let mut bits = cast(cursor, piece, own);
        if own != ty {
            bits = cursor.ins().uextend(ty, bits);
        }
        if offset > pieces[0].0 {
            let count = cursor
                .ins()
                .iconst(I64, i64::from(8 * (offset - pieces[0].0)));
            bits = cursor.ins().ishl(bits, count);
        }
        bits
    };
    let first = place(cursor, pieces[0]);
    pieces[1..].iter().fold(first, |lower, &piece| {
        let upper = place(cursor, piece);
        cursor.ins().bor(lower, upper)
    })
}

/// What a field holds before its first store. Any value would do.
pub(super) fn zero(cursor: &mut FuncCursor, ty: Type) -> Value {
    match ty {
        F16 => cursor.ins().f16const(Ieee16::with_bits(0)),
        F32 => cursor.ins().f32const(0.0),
        F64 => cursor.ins().f64const(0.0),
        F128 => {
            let constants = &mut cursor.func.dfg.constants;
            let constant = constants.insert(Ieee128::with_bits(0).into());
            cursor.ins().f128const(constant)
        }
        I128 => {
            let low = zero(cursor, I64);
            cursor.ins().uextend(I128, low)
        }
        _ if ty.is_vector() => {
            let bytes = vec![0; ty.bytes() as usize];
            let constant = cursor.func.dfg.constants.insert(bytes.into());
            cursor.ins().vconst(ty, constant)
        }
        _ => cursor.ins().iconst(ty, 0),
    }
}
