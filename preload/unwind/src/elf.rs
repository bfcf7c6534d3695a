//! A loaded module's program headers, and what they point to.

use core::ops::Range;
use core::slice;

use gimli::{BaseAddresses, EhFrameHdr, LittleEndian};
use libc::{Elf64_Ehdr, Elf64_Phdr, PF_R, PT_DYNAMIC, PT_GNU_EH_FRAME, PT_LOAD, PT_NOTE};

const MAX_PROGRAM_HEADERS: usize = 64;
const NT_GNU_BUILD_ID: usize = 3;

pub struct UnwindTables<'a> {
    pub eh_frame_hdr: &'a [u8],
    /// Runs on to the end of its segment, since nothing in memory gives its length.
    pub eh_frame: &'a [u8],
}

/// Copies memory from an address that may not be mapped, and returns whether it could.
pub type Fetch = fn(usize, &mut [u8]) -> bool;

/// # Safety
///
/// Any bytes must be a valid `T`.
pub unsafe fn fetch_value<T>(fetch: Fetch, address: usize) -> Option<T> {
    // SAFETY: any bytes are valid.
    let mut value: T = unsafe { core::mem::zeroed() };
    // SAFETY: these are the bytes of `value`.
    let bytes = unsafe { slice::from_raw_parts_mut((&raw mut value).cast(), size_of::<T>()) };
    fetch(address, bytes).then_some(value)
}

#[derive(Clone, Copy, Default)]
struct Segment {
    kind: u32,
    readable: bool,
    align_8: bool,
    start: usize,
    end: usize,
}

/// A module that is loaded, and that stays so while this exists.
pub struct Image {
    pub bias: usize,
    segments: [Segment; MAX_PROGRAM_HEADERS],
}

/// The address and number of the program headers, if an ELF header is at `address`.
pub fn program_headers(fetch: Fetch, address: usize) -> Option<(usize, usize)> {
    // SAFETY: the header is only integers.
    let header: Elf64_Ehdr = unsafe { fetch_value(fetch, address) }?;
    let is_elf = header.e_ident.starts_with(b"\x7fELF");
    is_elf.then_some((address.wrapping_add(header.e_phoff as usize), header.e_phnum.into()))
}

impl Image {
    /// Reads program headers, if they are those of the module with this bias and dynamic section.
    pub fn new(
        fetch: Fetch,
        (address, count): (usize, usize),
        bias: usize,
        dynamic: usize,
    ) -> Option<Self> {
        let mut image = Self { bias, segments: [Segment::default(); MAX_PROGRAM_HEADERS] };
        for (i, segment) in image.segments.iter_mut().enumerate().take(count) {
            let address = address.wrapping_add(i * size_of::<Elf64_Phdr>());
            // SAFETY: a program header is only integers.
            let header: Elf64_Phdr = unsafe { fetch_value(fetch, address) }?;
            let start = bias.wrapping_add(header.p_vaddr as usize);
            *segment = Segment {
                kind: header.p_type,
                readable: header.p_flags & PF_R != 0,
                align_8: header.p_align == 8,
                start,
                end: start.saturating_add(header.p_memsz as usize),
            };
        }
        let is_the_one = image.segments(PT_DYNAMIC).any(|(range, _)| range.start == dynamic);
        is_the_one.then_some(image)
    }

    fn segments(&self, kind: u32) -> impl Iterator<Item = (Range<usize>, &Segment)> {
        let of_kind = self.segments.iter().filter(move |segment| segment.kind == kind);
        of_kind.map(|segment| (segment.start..segment.end, segment))
    }

    pub fn extent(&self) -> Range<usize> {
        let loaded = self.segments(PT_LOAD).map(|(range, _)| range);
        loaded.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default()
    }

    /// From `start` to the end of the readable segment that holds it.
    fn readable_from(&self, start: usize) -> Option<Range<usize>> {
        self.segments(PT_LOAD)
            .find(|(range, segment)| range.contains(&start) && segment.readable)
            .map(|(range, _)| start..range.end)
    }

    fn bytes(&self, range: &Range<usize>) -> Option<&[u8]> {
        let readable = self.readable_from(range.start)?;
        // SAFETY: the loader mapped the segment, readable.
        unsafe { slice::from_raw_parts(range.start as *const u8, readable.len()) }
            .get(..range.len())
    }

    pub fn build_id(&self) -> &[u8] {
        let found = self.segments(PT_NOTE).find_map(|(range, segment)| {
            find_build_id(self.bytes(&range)?, if segment.align_8 { 8 } else { 4 })
        });
        found.unwrap_or_default()
    }

    /// Where the two parts of [`UnwindTables`] are.
    pub fn unwind_tables(&self) -> Option<(Range<usize>, Range<usize>)> {
        let (range, _) = self.segments(PT_GNU_EH_FRAME).next()?;
        let bases = BaseAddresses::default().set_eh_frame_hdr(range.start as u64);
        let header = EhFrameHdr::new(self.bytes(&range)?, LittleEndian).parse(&bases, 8).ok()?;
        let eh_frame = self.readable_from(header.eh_frame_ptr().direct().ok()? as usize)?;
        Some((range, eh_frame))
    }
}

fn find_build_id(mut notes: &[u8], align: usize) -> Option<&[u8]> {
    loop {
        let word = |at| Some(u32::from_le_bytes(*notes.get(at..)?.first_chunk()?) as usize);
        let (name_end, len, kind) = (12 + word(0)?, word(4)?, word(8)?);
        let start = name_end.next_multiple_of(align);
        if kind == NT_GNU_BUILD_ID && notes.get(12..name_end)? == b"GNU\0" {
            return notes.get(start..start + len);
        }
        notes = notes.get((start + len).next_multiple_of(align)..)?;
    }
}
