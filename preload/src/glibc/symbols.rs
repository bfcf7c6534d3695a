//! Finds a symbol in one loaded library's dynamic symbol table.

use std::ffi::CStr;

use libc::Elf64_Sym;

const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const SHN_UNDEF: u16 = 0;

/// The library's own definition of `name`.
///
/// # Safety
///
/// `dynamic` must be the dynamic section of a library that is loaded with this bias, and stays.
pub unsafe fn find(dynamic: *const [usize; 2], bias: usize, name: &CStr) -> Option<*mut Elf64_Sym> {
    // SAFETY: the loader has used these same tables, and every index comes from them.
    unsafe {
        let table = |tag| {
            let mut entries =
                (0..).map(|index| *dynamic.add(index)).take_while(|entry| entry[0] != 0);
            // The loader adds the bias only where the section is writable.
            entries
                .find(|entry| entry[0] == tag)
                .map(|[_, at]| if at < bias { at + bias } else { at })
        };
        let (symbols, strings) = (table(DT_SYMTAB)? as *mut Elf64_Sym, table(DT_STRTAB)?);
        let defines = |symbol: &*mut Elf64_Sym| {
            let Elf64_Sym { st_name, st_shndx, .. } = **symbol;
            st_shndx != SHN_UNDEF
                && CStr::from_ptr((strings + st_name as usize) as *const _) == name
        };
        let candidates = match table(DT_GNU_HASH) {
            Some(hashes) => bucket(hashes as *const u32, name)?,
            None => 0..*(table(DT_HASH)? as *const u32).add(1),
        };
        candidates.map(|index| symbols.add(index as usize)).find(defines)
    }
}

/// The symbols that share a bucket with `name`.
///
/// # Safety
///
/// `table` must be a library's GNU hash table.
unsafe fn bucket(table: *const u32, name: &CStr) -> Option<std::ops::Range<u32>> {
    let hash = name
        .to_bytes()
        .iter()
        .fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
    // SAFETY: the table is four counts, a filter of 64-bit words, the buckets, and then a hash for
    // each symbol, whose lowest bit ends a bucket.
    unsafe {
        let [bucket_count, first_hashed, filter_words, _] = *table.cast::<[u32; 4]>();
        let buckets = table.add(4 + 2 * filter_words as usize);
        let hashes = buckets.add(bucket_count as usize);
        let first = Some(*buckets.add(hash.checked_rem(bucket_count)? as usize))
            .filter(|&first| first >= first_hashed.max(1))?;
        (first..)
            .find(|index| *hashes.add((index - first_hashed) as usize) & 1 != 0)
            .map(|last| first..last + 1)
    }
}
