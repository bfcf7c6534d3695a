//! Seeded property tests of the codec.

use fastrand::Rng;
use tracemalloc_trace::block::Header;
use tracemalloc_trace::columns::MAX_RECORDS;
use tracemalloc_trace::note::{Note, NoteWriter};
use tracemalloc_trace::{Packer, Record, Unpacker};

/// Numbers of every length, with many repeats and extremes.
fn number(rng: &mut Rng) -> u64 {
    match rng.u8(..4) {
        0 => rng.u64(..4) * 16,
        1 => u64::MAX - rng.u64(..2),
        _ => rng.u64(..) >> rng.u32(..64),
    }
}

fn records(rng: &mut Rng, count: usize) -> Vec<Record> {
    let (mut time, shift) = (number(rng), rng.u32(..20));
    let (mut records, least_passed) = (Vec::<Record>::new(), rng.u64(..2));
    for index in 0..count {
        time = time.wrapping_add((number(rng) | least_passed) << shift);
        let shape = match index > 0 && rng.bool() {
            true => records[rng.usize(..index)],
            false => Record {
                size: number(rng),
                slack: number(rng) as u32,
                stack: number(rng) as u32,
                thread: number(rng) as u32,
                pool: number(rng) as u16,
                op: rng.u8(..),
                align_log2: rng.u8(..),
                ..Record::default()
            },
        };
        records.push(Record { time, address: number(rng), ..shape });
    }
    records
}

#[test]
fn any_records_survive_packing() {
    let mut memory = vec![0; Packer::words_needed(MAX_RECORDS)];
    let mut packer = Packer::new(&mut memory, MAX_RECORDS).unwrap();
    let (mut unpacker, mut unpacked) = (Unpacker::default(), Vec::new());
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let count = if seed == 0 { MAX_RECORDS } else { rng.usize(..2000) >> rng.u32(..10) };
        let records = records(&mut rng, count);
        let (header, payload) = packer.pack(&records);
        let header = Header::parse(&header.seal(payload)).unwrap();
        header.verify(payload).unwrap();
        unpacker.unpack(&header, payload, &mut unpacked).unwrap();
        assert!(unpacked == records, "seed {seed}");
    }
}

#[test]
fn a_flipped_bit_fails_a_checksum_and_never_panics_the_decoder() {
    let mut rng = Rng::with_seed(1);
    let mut memory = vec![0; Packer::words_needed(50)];
    let mut packer = Packer::new(&mut memory, 50).unwrap();
    let (header, payload) = packer.pack(&records(&mut rng, 50));
    let sealed = header.seal(payload);
    for bit in 0..sealed.len() * 8 {
        let mut damaged = sealed;
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(Header::parse(&damaged).is_err());
    }
    let (header, mut unpacker) = (Header::parse(&sealed).unwrap(), Unpacker::default());
    for bit in 0..payload.len() * 8 {
        let mut damaged = payload.to_vec();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(header.verify(&damaged).is_err());
        let _ = unpacker.unpack(&header, &damaged, &mut Vec::new());
    }
}

#[test]
fn a_note_keeps_the_fields_that_fit() {
    let mut buffer = [0; 128];
    let mut note = NoteWriter::new(&mut buffer, "process");
    note.text("arg", "a").text("arg", [7; 200]).text("arg", b"\xff").number("pid", u64::MAX);
    let note = Note::parse(note.finish()).unwrap();
    assert_eq!(note.topic, b"process");
    assert_eq!(note.all("arg").collect::<Vec<_>>(), [b"a", b"\xff"]);
    assert_eq!((note.number("pid"), note.number("ppid")), (Some(u64::MAX), None));
}

#[test]
fn repeats_survive_at_every_distance_and_shape_number() {
    let mut memory = vec![0; Packer::words_needed(MAX_RECORDS)];
    let mut packer = Packer::new(&mut memory, MAX_RECORDS).unwrap();
    let (mut unpacker, mut unpacked) = (Unpacker::default(), Vec::new());
    // Around the limits of varints of one and two bytes, which places reach 7 earlier.
    for distance in (118..130).chain(16_374..16_386) {
        // Other records keep one address, so that the tables remember the one that returns.
        let record = |index: u64| Record {
            address: if index.is_multiple_of(distance) { 0x1000 } else { 0 },
            size: (index % (distance + 2)).min(distance),
            ..Record::default()
        };
        let records: Vec<Record> = (0..2 * distance.min(16_000)).map(record).collect();
        let (header, payload) = packer.pack(&records);
        unpacker.unpack(&header, payload, &mut unpacked).unwrap();
        assert!(unpacked == records, "distance {distance}");
    }
}
