//! Reads the tables that come with machine code, as an embedder's runtime does.

use super::world::{self, Ending};
use cranelift_codegen::CompiledCode;
#[cfg(not(cranelift_since = "137"))]
use cranelift_codegen::FinalizedMachExceptionHandler as Handler;
#[cfg(cranelift_since = "137")]
use cranelift_codegen::MachExceptionHandler as Handler;
use cranelift_codegen::binemit::Reloc;
use cranelift_codegen::ir::{ExceptionTag, SourceLoc, TrapCode};

/// The code's bytes, with its calls by name going to `callback`, and its data symbol into `memory`.
pub fn linked(code: &CompiledCode, callback: u64, memory: u64) -> Vec<u8> {
    let mut text = code.code_buffer().to_vec();
    for reloc in code.buffer.relocs() {
        assert_eq!(reloc.kind, Reloc::Abs8, "no symbol is near");
        let is_data = reloc.target.display(None) == format!("%{}", world::SYMBOL);
        let target = if is_data {
            memory + world::SYMBOL_AT as u64
        } else {
            callback
        };
        world::set_word(
            &mut text,
            reloc.offset as usize,
            target.wrapping_add_signed(reloc.addend),
        );
    }
    text
}

/// What a signal at `offset` means.
pub fn trap_at(code: &CompiledCode, offset: u64) -> Ending {
    let mut traps = code.buffer.traps().iter();
    let Some(trap) = traps.find(|trap| u64::from(trap.offset) == offset) else {
        return Ending::Undefined(format!("a fault at offset {offset:#x}, which is no trap"));
    };
    let mut spans = code.buffer.get_srclocs_sorted().iter();
    let span = spans.find(|span| (span.start..span.end).contains(&trap.offset));
    let location = span.map_or(SourceLoc::default(), |span| {
        cfg_select! {
            cranelift_since = "137" => { span.loc.as_abs() }
            _ => { span.loc }
        }
    });
    match trap.code == TrapCode::HEAP_OUT_OF_BOUNDS || trap.code == world::CUSTOM_FAULT {
        true => Ending::Faulted(trap.code, location),
        false => Ending::Trapped(trap.code, location),
    }
}

/// Where references lie above the stack pointer, during the call that returns to `site`.
pub fn references(code: &CompiledCode, site: u32) -> impl Iterator<Item = u32> {
    let maps = code.buffer.user_stack_maps().iter();
    maps.filter(move |map| map.0 == site)
        .flat_map(|map| map.2.entries())
        .map(|(_, offset)| offset)
}

/// The offset of the handler for `thrown`, at the call that returns to `site`.
pub fn handler(code: &CompiledCode, site: u32, thrown: ExceptionTag) -> Option<u32> {
    let calls = code.buffer.call_sites();
    let offset = calls
        .filter(|call| call.ret_addr == site)
        .flat_map(|call| call.exception_handlers)
        .find_map(|handler| match *handler {
            Handler::Tag(tag, offset) if tag == thrown => Some(offset),
            Handler::Default(offset) => Some(offset),
            _ => None,
        })?;
    cfg_select! {
        cranelift_since = "137" => { Some(offset.as_offset()) }
        _ => { Some(offset) }
    }
}
