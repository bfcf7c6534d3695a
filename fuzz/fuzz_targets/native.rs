//! A trace of our own whose checksums are right, whatever else is wrong with it.
//!
//! The bytes after `RINGS` are its one ring, from the field after the magic. The first input is
//! written to `SEED_DIRECTORY`, so that it follows the format as that changes.

#![no_main]

use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, Header};
use tracemalloc_trace::ring::{FILE_MAGIC, PAGE, RING_MAGIC};
use tracemalloc_trace::{Op, Packer, Record, Writer};

const PAYLOAD_LEN_AT: usize = 12;
const PAYLOAD_CHECKSUM_AT: usize = 56;
const HEADER_CHECKSUM_AT: usize = 60;

fn repair_checksums(mut blocks: &mut [u8]) {
    while let Some((header, rest)) = blocks.split_first_chunk_mut::<HEADER_LEN>() {
        let len = u32::from_le_bytes(*header[PAYLOAD_LEN_AT..].first_chunk().unwrap()) as usize;
        let (payload, rest) = rest.split_at_mut(len.min(rest.len()));
        header[PAYLOAD_CHECKSUM_AT..][..4].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let checksum = crc32fast::hash(&header[..HEADER_CHECKSUM_AT]);
        header[HEADER_CHECKSUM_AT..].copy_from_slice(&checksum.to_le_bytes());
        blocks = rest;
    }
}

/// It belongs to a trace with id 0, whose process note names `rings`.
fn rings_file(ring: &[u8]) -> Vec<u8> {
    let mut file = FILE_MAGIC.to_ne_bytes().to_vec();
    file.resize(PAGE, 0);
    file.extend(RING_MAGIC.to_ne_bytes().iter().chain(ring));
    file
}

/// Two lanes whose reallocs overlap, every kind of note, no end, and a ring with the rest.
fn template() -> Vec<u8> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    let notes = [
        ("process", "rings=rings has=stacks"),
        ("pool", "id=0 kind=regions span=64"),
        ("module", "id=1 path=app"),
        ("marker", "id=1 name=start"),
        ("names", "module=1 address=5 function=f file=f.c line=3"),
    ];
    for (topic, fields) in notes {
        let fields = fields.split(' ').filter_map(|field| field.split_once('='));
        writer
            .note(topic, |note| fields.for_each(|(key, value)| _ = note.text(key, value)))
            .unwrap();
    }
    let mut bytes = writer.finish().unwrap();
    bytes.truncate(bytes.windows(2).rposition(|magic| magic == b"Tb").unwrap());

    let calls = [Op::Malloc, Op::Duration, Op::ReallocFrom, Op::Realloc, Op::Free];
    let mut memory = vec![0; Packer::words_needed(calls.len())];
    for (lane, ops) in (0..).zip([&[Op::Frame; 2][..], &calls, &calls]) {
        let record = |(time, &op)| Record { time, stack: 3, ..Record::new(op, 16 * time, 40) };
        let records: Vec<_> = (u64::from(lane)..).zip(ops).map(record).collect();
        let mut packer = Packer::new(&mut memory, calls.len()).unwrap();
        let (header, payload) = packer.pack(&records);
        bytes.extend(Header { lane, horizon: 9, ..header }.seal(payload).iter().chain(payload));
    }
    // Lane 1 with room for 2 records, of which the head says 6 and the tail 4 have been.
    let ring =
        [&[1, 2, 6, 0, 0, 0, 0, 4][..], &[0; 7], &[20, 16, 8, 0, 1 << 48].repeat(2)].concat();
    bytes.extend(b"RINGS".iter().copied().chain(ring.into_iter().flat_map(u64::to_ne_bytes)));
    bytes
}

libfuzzer_sys::fuzz_target!(init: {
    if let Some(directory) = std::env::var_os("SEED_DIRECTORY") {
        std::fs::write(std::path::Path::new(&directory).join("template"), template()).unwrap();
    }
}, |bytes: &[u8]| {
    let end = bytes.windows(5).position(|window| window == b"RINGS").unwrap_or(bytes.len());
    let mut trace = bytes[..end].to_vec();
    repair_checksums(trace.get_mut(FILE_HEADER_LEN..).unwrap_or_default());
    tracemalloc_fuzz::write("rings", &rings_file(bytes.get(end + 5..).unwrap_or_default()));
    tracemalloc_fuzz::read(&trace);
});
