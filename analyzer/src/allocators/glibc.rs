//! The GNU C library's malloc.

use anyhow::{Result, anyhow, bail};
use tracemalloc_heaps::parse_size;

use super::Trouble::{Cached, HugePages, Pinned, Releasable, Rounding};
use super::remedy::{FAULTS_AGAIN, THREADS_WAIT};
use super::settings::{Reading, set};
use super::{Known, Remedy, Setting, Variables};

/// The setting that asks for a periodic `malloc_trim(0)`. glibc has no variable for it.
pub(crate) const TRIM_OPTION: &str = "trim";
/// Our library that makes those calls, and the variable that gives it the period.
pub(crate) const TRIM_LIBRARY: &str = "libtracemalloc_trim.so";
pub(super) const TRIM_VARIABLE: &str = "MALLOC_TRIM_PERIOD";

pub(crate) static GLIBC: Known = Known {
    name: "glibc",
    files: &[],
    packages: ["libc6", "glibc"],
    help: "arena_max, arena_test, mmap_threshold, mmap_max, trim_threshold, top_pad, tcache_count, \
           tcache_max, mxfast, hugetlb, and trim=1s or trim=64M for a periodic malloc_trim",
    write,
    read,
    remedies: &[
        Remedy::new(
            "mmap_threshold=128K",
            &[Releasable, Pinned],
            "return large blocks and the heap's free top as soon as they are freed",
        )
        .at_price(FAULTS_AGAIN),
        Remedy::new("arena_max=2", &[Releasable, Pinned], "share two arenas among all threads")
            .at_price(THREADS_WAIT)
            .only_if(|it| it.threads > 2),
        Remedy::new("arena_max=1", &[Releasable, Pinned], "share one arena among all threads")
            .at_price(THREADS_WAIT)
            .only_if(|it| it.threads > 1),
        Remedy::new("tcache_count=0", &[Cached, Pinned], "turn off the caches of threads")
            .at_price("Every small allocation then takes its arena's lock.")
            .also_on_switching(),
        Remedy::new("mxfast=0", &[Cached], "merge small free blocks at once"),
        Remedy::new("mmap_threshold=1M", &[Rounding], "serve blocks of up to 1 MiB from the heap"),
        Remedy::new(
            "mmap_threshold=32M",
            &[Rounding],
            "serve blocks of up to 32 MiB from the heap",
        ),
        Remedy::new("hugetlb=0", &[HugePages], "ask for no huge pages"),
        Remedy::new("trim=1s", &[Releasable, Cached], "give free pages back every second")
            .at_price("This adds a thread, which locks each arena in turn to trim it.")
            .also_on_switching()
            .only_if(|it| it.has_time),
        Remedy::new("trim=64M", &[Releasable, Cached], "give free pages back regularly")
            .only_if(|it| !it.has_time),
    ],
    release_advice: "Try calling malloc_trim(0) after freeing much, which gives such pages back.",
};

/// The tunables, each with its older variable if it has one.
const TUNABLES: [(&str, Option<&str>); 10] = [
    ("arena_max", Some("MALLOC_ARENA_MAX")),
    ("arena_test", Some("MALLOC_ARENA_TEST")),
    ("mmap_threshold", Some("MALLOC_MMAP_THRESHOLD_")),
    ("mmap_max", Some("MALLOC_MMAP_MAX_")),
    ("trim_threshold", Some("MALLOC_TRIM_THRESHOLD_")),
    ("top_pad", Some("MALLOC_TOP_PAD_")),
    ("tcache_count", None),
    ("tcache_max", None),
    ("mxfast", None),
    ("hugetlb", None),
];

fn write(variables: &mut Variables, Setting { key, value }: &Setting) -> Result<()> {
    if key == TRIM_OPTION {
        return Ok(());
    }
    let Some((_, variable)) = TUNABLES.iter().find(|tunable| tunable.0 == key) else {
        bail!("its options are {}, {TRIM_OPTION}", TUNABLES.map(|tunable| tunable.0).join(", "));
    };
    let value = parse_size(value).map_err(|error| anyhow!("{error}"))?;
    match variable {
        Some(variable) => set(variables, variable, value.to_string(), None),
        None => set(variables, "GLIBC_TUNABLES", format!("glibc.malloc.{key}={value}"), Some(':')),
    }
    Ok(())
}

fn read(name: &str, value: &str) -> Option<Reading> {
    if name == "GLIBC_TUNABLES" {
        return Some(Reading::of_list(value, ":", |item| {
            let (key, value) = item.strip_prefix("glibc.malloc.")?.split_once('=')?;
            TUNABLES.iter().find(|tunable| tunable.0 == key)?;
            Some(Setting::new(key, &number(value)?.to_string()))
        }));
    }
    let (key, _) = TUNABLES.iter().find(|tunable| tunable.1 == Some(name))?;
    Some(Reading::of_one(key, &number(value)?.to_string()))
}

/// Parses a number as glibc does: decimal, octal or hexadecimal, and without a unit.
fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => u64::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    }
}
