//! Tells Valgrind which bytes a heap may touch. Page protection alone would let it run past its
//! top as far as the end of the page. Outside Valgrind these functions do nothing.

use std::ops::Range;

/// The requests of Memcheck are numbered from here, as in `valgrind/memcheck.h`.
const MEMCHECK: usize = (b'M' as usize) << 24 | (b'C' as usize) << 16;

/// Makes any access an error.
pub fn forbid(addresses: Range<usize>) {
    request(MEMCHECK, addresses);
}

/// Allows access, but makes it an error to depend on a byte that was not written since.
pub fn allow_unwritten(addresses: Range<usize>) {
    request(MEMCHECK + 1, addresses);
}

/// Allows any access.
pub fn allow(addresses: Range<usize>) {
    request(MEMCHECK + 2, addresses);
}

#[cfg(target_arch = "x86_64")]
fn request(number: usize, addresses: Range<usize>) {
    let arguments = [number, addresses.start, addresses.len(), 0, 0, 0];
    // SAFETY: the rotations add up to two whole turns and the exchange changes nothing. Valgrind
    // knows the sequence: it reads the arguments and answers in rdx.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") arguments.as_ptr(),
            inout("rdx") 0usize => _,
            options(nostack),
        );
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn request(_number: usize, _addresses: Range<usize>) {}
