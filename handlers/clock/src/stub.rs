//! The machine code that reads the virtual clock in the guest. All of this crate's x86_64 code and `unsafe` is
//! here.
#![allow(unsafe_code)]

use crate::offsets::{CLOCKS, Offsets};

const CODE_SIZE: usize = 256;
/// Where `clock_gettime`, `gettimeofday` and `time` begin.
const ENTRIES: [u64; 3] = [0, 112, 192];

// It is only data here. The code is followed by the address of the real `clock_gettime`, and then by three
// words for each clock: a mask for the real reading, and the seconds and nanoseconds to add.
std::arch::global_asm!(
    ".pushsection .rodata",
    ".balign 16",
    ".globl sbx_clock_stub",
    ".hidden sbx_clock_stub",
    "sbx_clock_stub:",
    "2:  endbr64",
    "    push rdi",
    "    push rsi",
    "    push rax",
    "    call [rip + 7f]",
    "    pop rcx",
    "    pop rsi",
    "    pop rdi",
    "    test eax, eax",
    "    jnz 4f",
    "    cmp edi, {clocks}",
    "    jae 4f",
    "    imul edi, edi, 24",
    "    lea rdx, [rip + 7f]",
    "    lea rdx, [rdx + rdi + 8]",
    "    mov rcx, [rsi]",
    "    mov rdi, [rsi + 8]",
    "    and rcx, [rdx]",
    "    and rdi, [rdx]",
    "    add rcx, [rdx + 8]",
    "    add rdi, [rdx + 16]",
    "    cmp rdi, 1000000000",
    "    jb 3f",
    "    sub rdi, 1000000000",
    "    inc rcx",
    "3:  mov [rsi], rcx",
    "    mov [rsi + 8], rdi",
    "4:  ret",
    //
    ".org sbx_clock_stub + {gettimeofday}",
    "    endbr64",
    "    test rsi, rsi",
    "    jz 3f",
    "    mov qword ptr [rsi], 0",
    "3:  xor eax, eax",
    "    test rdi, rdi",
    "    jz 4f",
    "    push rdi",
    "    mov rsi, rdi",
    "    xor edi, edi",
    "    call 2b",
    "    pop rdi",
    "    mov eax, [rdi + 8]",
    "    xor edx, edx",
    "    mov ecx, 1000",
    "    div ecx",
    "    mov [rdi + 8], rax",
    "    xor eax, eax",
    "4:  ret",
    //
    ".org sbx_clock_stub + {time}",
    "    endbr64",
    "    push rdi",
    "    sub rsp, 16",
    "    mov rsi, rsp",
    "    xor edi, edi",
    "    call 2b",
    "    pop rax",
    "    pop rcx",
    "    pop rdi",
    "    test rdi, rdi",
    "    jz 4f",
    "    mov [rdi], rax",
    "4:  ret",
    ".org sbx_clock_stub + {size}",
    "7:",
    ".popsection",
    clocks = const CLOCKS,
    gettimeofday = const ENTRIES[1],
    time = const ENTRIES[2],
    size = const CODE_SIZE,
);

// SAFETY: the symbol is defined above, as this many constant bytes.
unsafe extern "C" {
    safe static sbx_clock_stub: [u8; CODE_SIZE];
}

/// The code with its table, which runs at any address.
pub(crate) struct Stub {
    pub(crate) bytes: Vec<u8>,
    pub(crate) entries: [u64; 3],
}

impl Stub {
    pub(crate) fn new(real_clock_gettime: u64, offsets: &Offsets) -> Self {
        let table = offsets.0.iter().flat_map(|offset| {
            let [seconds, nanos] = crate::split(offset.add, 1);
            [-i64::from(offset.ticks), seconds, nanos]
        });
        let data = [real_clock_gettime as i64].into_iter().chain(table).flat_map(i64::to_ne_bytes);
        Self { bytes: sbx_clock_stub.into_iter().chain(data).collect(), entries: ENTRIES }
    }
}
