//! What a record or an event stands for.

macro_rules! ops {
    ($($(#[$doc:meta])* $op:ident = $code:literal $name:literal,)*) => {
        /// The kind of a record or event. The numbers are part of the file format.
        ///
        /// Each variant says what it keeps in `address` and `size`.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u8)]
        pub enum Op {
            $($(#[$doc])* $op = $code,)*
        }

        impl Op {
            pub const ALL: &[Op] = &[$(Op::$op,)*];

            /// `None` for a kind from a later release, which readers skip.
            #[inline]
            pub fn from_code(code: u8) -> Option<Op> {
                const BY_CODE: [Option<Op>; 256] = {
                    let mut table = [None; 256];
                    $(table[$code] = Some(Op::$op);)*
                    table
                };
                BY_CODE[code as usize]
            }

            pub fn name(self) -> &'static str {
                match self {
                    $(Op::$op => $name,)*
                }
            }
        }
    };
}

ops! {
    /// Like every allocation: the result (0 on failure) and the bytes requested.
    Malloc = 1 "malloc",
    Calloc = 2 "calloc",
    /// Also `reallocarray`. With a block to resize, size 0 and result 0, it freed the block.
    Realloc = 3 "realloc",
    PosixMemalign = 4 "posix_memalign",
    AlignedAlloc = 5 "aligned_alloc",
    Memalign = 6 "memalign",
    Valloc = 7 "valloc",
    Pvalloc = 8 "pvalloc",
    /// The block. `free(NULL)` is not recorded.
    Free = 9 "free",

    /// A block that a forked child starts with. Readers take these from the parent's trace.
    Inherited = 15 "inherited",

    /// The result and the padding to keep.
    Trim = 16 "malloc_trim",
    /// The parameter and its value, both sign-extended.
    Mallopt = 17 "mallopt",
    /// The program's own anonymous mapping: start and length. `pool` is 1 if it is `PROT_NONE`.
    Mmap = 18 "mmap",
    /// Start and length of any range that the program unmapped, or mapped a file over.
    Munmap = 19 "munmap",
    /// The range that an `mremap` left. Its thread's next event is the [`Op::RemapTo`].
    RemapFrom = 20 "mremap_from",
    /// The range that an `mremap` moved to.
    RemapTo = 21 "mremap_to",

    /// `pool` changed size by the signed number of bytes in `size`, during the call that follows.
    HeapChange = 32 "heap_change",
    /// The call that follows fails in an embedded heap: its largest hole and its free bytes.
    HeapFull = 33 "heap_full",
    /// All resident bytes and the anonymous ones. `slack` and `stack` hold the KiB of them that
    /// are the tracer's: anonymous and file-backed.
    Rss = 34 "rss",
    /// The kernel's high-water mark of resident bytes; `slack` and `stack` as in [`Op::Rss`].
    RssPeak = 35 "rss_peak",
    /// The kernel's id of the thread.
    ThreadStart = 36 "thread_start",
    ThreadEnd = 37 "thread_end",
    /// The id of the marker's name.
    Marker = 38 "marker",
    /// From here to [`Op::Resume`], new blocks are not recorded. Frees still are.
    Pause = 39 "pause",
    Resume = 40 "resume",

    /// Like every access, lock and unlock: the start of the block, and the bytes accessed.
    Load = 48 "load",
    Store = 49 "store",
    Modify = 50 "modify",
    Lock = 51 "lock",
    Unlock = 52 "unlock",

    /// Records only: the block that the next record resizes, and its usable bytes.
    ReallocFrom = 64 "realloc_from",
    /// Records only: `address` holds the clock ticks that the following call took.
    Duration = 65 "duration",
    /// Records only: a stack frame. `address` is its caller's frame id, `size` the return address
    /// less the module's load bias, and `pool` the module.
    Frame = 66 "frame",
}

impl Op {
    /// A call that asks for memory, realloc included.
    #[inline]
    pub fn is_allocation(self) -> bool {
        self <= Op::Pvalloc
    }

    /// An allocation or a free.
    #[inline]
    pub fn is_call(self) -> bool {
        self <= Op::Free
    }

    pub fn is_access(self) -> bool {
        matches!(self, Op::Load | Op::Store | Op::Modify)
    }
}
