//! Heap names and sizes as people type them.

use tracemalloc_heaps::{CompactingVariant, HEAPS, Policy, SizeError, Spec, parse_size};

#[test]
fn sizes_are_powers_of_1024_in_any_spelling() {
    let spellings = ["67108864", "65536K", "64M", "64MB", "64MiB", "64mib", " 64 m\r\n", ".0625G"];
    for text in spellings {
        assert_eq!(parse_size(text), Ok(64 << 20), "{text:?}");
    }
    assert_eq!(parse_size("1.5G"), Ok(3 << 29));
    assert_eq!(parse_size("0.1k"), Ok(102));
    assert_eq!(parse_size("12B"), Ok(12));
    assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
    assert_eq!(parse_size(&format!("0.{}T", "9".repeat(60))), Ok((1 << 40) - 1));
}

#[test]
fn bad_sizes_are_refused() {
    for text in ["", ".", "K", "-1", "1e3", "1,5M", "1.2.3M", "0x10", "4KK", "4 iB", "４K", "1µ"]
    {
        assert_eq!(parse_size(text), Err(SizeError::Malformed), "{text:?}");
    }
    assert_eq!(parse_size("1.5"), Err(SizeError::FractionOfByte));
    for text in ["18446744073709551616", "16777216T", &"9".repeat(38), &"9".repeat(99)] {
        assert_eq!(parse_size(text), Err(SizeError::TooLarge), "{text}");
    }
}

#[test]
fn every_listed_heap_parses() {
    for heap in HEAPS {
        let spec = Spec::parse(heap.name).unwrap();
        assert_eq!((spec.name(), spec.policy()), (heap.name, heap.policy));
        assert_eq!(Spec::parse_live(heap.name).is_ok(), heap.runs_live());
    }
}

#[test]
fn case_and_stray_characters_do_not_matter() {
    let clean = Spec::parse("best-fit:order=lifo,limit=64K");
    assert_eq!(Spec::parse("\u{feff} Best_Fit : ORDER = Lifo , limit=64 kb,\r\n"), clean);
}

#[test]
fn options_override_a_preset() {
    let spec = Spec::parse("dalvik:limit=64K").unwrap();
    assert_eq!((spec.policy(), spec.start(), spec.limit()), (Policy::BestFit, 65536, Some(65536)));
    let spec = Spec::parse("compacting:variant=small-handles").unwrap();
    assert_eq!(spec.compacting(), Some(CompactingVariant::SmallHandles));
}

#[test]
fn mistakes_are_named_with_the_valid_choices() {
    let cases = [
        ("frist-fit", "unknown heap `frist-fit`; the heaps are first-fit, next-fit, best-fit, "),
        ("\x1b[2J", "unknown heap `\\u{1b}[2J`"),
        ("buddy:order=lifo", "buddy has no option `order`; its options are start, limit, "),
        ("first-fit:order=up", "bad value `up` for `order`: expected address, lifo or fifo"),
        ("tlsf:limit=lots", "bad value `lots` for `limit`: expected a size such as 4096"),
        ("tlsf:limit", "option `limit` needs a value (limit=VALUE)"),
        ("tlsf:grow=0", "bad value `0` for `grow`: expected a size above 0"),
        ("tlsf:start=2M,limit=1M", "`start` is above `limit`"),
        ("segregated:min=1K,max=64", "`min` is above `max`"),
        ("compacting", "the compacting heap moves blocks, so it cannot serve malloc"),
    ];
    for (text, start) in cases {
        let message = Spec::parse_live(text).unwrap_err().to_string();
        assert!(message.starts_with(start), "{message}");
    }
}
