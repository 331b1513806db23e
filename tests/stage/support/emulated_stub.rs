//! The aarch64 Linux program that hosts code under qemu. It knows nothing of the tests.
//!
//! At each signal it sends its state over standard input, which is a socket. It then receives the
//! next state and any new code, and returns from the signal. The signal's frame lies on the stack,
//! which is part of the state, so the other end sees and sets the registers too.

use super::world::MEMORY_SIZE;
use cranelift_object::object::write::elf::{FileHeader, ProgramHeader, Writer};
use cranelift_object::object::{Endianness, elf};

/// The largest page that aarch64 has.
const PAGE_SIZE: u64 = 64 << 10;
const IMAGE: u64 = 0x40_0000;
/// Zeros, which are undefined instructions, lie from here to the code.
pub const UNDEFINED: u64 = IMAGE + PAGE_SIZE;
pub const CODE: u64 = UNDEFINED + PAGE_SIZE;
pub const CODE_SIZE: usize = 1 << 20;

/// The state is two words, the stack, and the world's memory. Nothing is mapped after it.
pub const STATE: u64 = END - STATE_SIZE as u64;
pub const STATE_SIZE: usize = (16 << 10) + MEMORY_SIZE;
/// The word in which the stub gives the address of the signal's `ucontext_t`.
pub const CONTEXT_AT: u64 = STATE;
/// The word that tells the stub how many bytes of code follow the state.
pub const CODE_LENGTH_AT: u64 = STATE + 8;
pub const STACK_TOP: u64 = MEMORY;
pub const MEMORY: u64 = END - MEMORY_SIZE as u64;
const END: u64 = CODE + 2 * CODE_SIZE as u64;

const INSTRUCTIONS: [u32; 36] = [
    0x5800_0480, //           ldr  x0, stack_top
    0x9100_001f, //           mov  sp, x0
    0x1000_0541, //           adr  x1, action
    0xd280_0002, //           mov  x2, #0
    0xd280_0103, //           mov  x3, #8
    0xd280_10c8, //           mov  x8, #134         rt_sigaction
    0xd280_0080, //           mov  x0, #4           SIGILL
    0xd400_0001, //           svc  #0
    0xd280_00e0, //           mov  x0, #7           SIGBUS
    0xd400_0001, //           svc  #0
    0xd280_0160, //           mov  x0, #11          SIGSEGV
    0xd400_0001, //           svc  #0
    0x0000_0000, //           udf  #0
    0x5800_0333, // handler:  ldr  x19, state
    0xf900_0262, //           str  x2, [x19]
    0xd280_0808, //           mov  x8, #64          write
    0x9400_0008, //           bl   whole
    0xd280_07e8, //           mov  x8, #63          read
    0x9400_0006, //           bl   whole
    0x5800_02e1, //           ldr  x1, code
    0xf940_0662, //           ldr  x2, [x19, #8]
    0x9400_0005, //           bl   transfer
    0xd280_1168, //           mov  x8, #139         rt_sigreturn
    0xd400_0001, //           svc  #0
    0xaa13_03e1, // whole:    mov  x1, x19
    0x5800_01e2, //           ldr  x2, state_size
    0xb400_0122, // transfer: cbz  x2, done
    0xd280_0000, //           mov  x0, #0
    0xd400_0001, //           svc  #0
    0x8b00_0021, //           add  x1, x1, x0
    0xcb00_0042, //           sub  x2, x2, x0
    0xf100_001f, //           cmp  x0, #0
    0x54ff_ff4c, //           b.gt transfer
    0xd280_0ba8, //           mov  x8, #93          exit
    0xd400_0001, //           svc  #0
    0xd65f_03c0, // done:     ret
];
const HANDLER_OFFSET: u64 = 13 * 4;
const SA_SIGINFO: u64 = 4;

/// The instructions, and then the words that they name.
fn text(entry: u64) -> Vec<u8> {
    let constants = [STACK_TOP, STATE, STATE_SIZE as u64, CODE];
    let action = [entry + HANDLER_OFFSET, SA_SIGINFO, 0, 0];
    let words = constants.into_iter().chain(action);
    let instructions = INSTRUCTIONS.into_iter().flat_map(u32::to_le_bytes);
    instructions
        .chain(words.flat_map(u64::to_le_bytes))
        .collect()
}

/// A static ELF file with one segment.
pub fn executable() -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::new(Endianness::Little, true, &mut file);
    writer.reserve_file_header();
    writer.reserve_program_headers(1);
    let entry = IMAGE + reserved(&writer);
    let text = text(entry);
    writer.reserve(text.len() as _, 1);
    let header = FileHeader {
        os_abi: elf::ELFOSABI_NONE,
        abi_version: 0,
        e_type: elf::ET_EXEC,
        e_machine: elf::EM_AARCH64,
        e_entry: entry,
        e_flags: Default::default(),
    };
    writer.write_file_header(&header).expect("a vector grows");
    writer.write_program_header(&ProgramHeader {
        p_type: elf::PT_LOAD,
        p_flags: elf::PF_R | elf::PF_W | elf::PF_X,
        p_offset: 0,
        p_vaddr: IMAGE,
        p_paddr: IMAGE,
        p_filesz: reserved(&writer),
        p_memsz: END - IMAGE,
        p_align: PAGE_SIZE,
    });
    writer.write(&text);
    file
}

#[allow(
    clippy::unnecessary_cast,
    reason = "the type depends on Cranelift's version of `object`"
)]
fn reserved(writer: &Writer) -> u64 {
    writer.reserved_len() as u64
}
