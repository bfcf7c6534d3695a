//! A census whose checksum is right and whose contents are wrong.

use tracemalloc_trace::Packer;
use tracemalloc_trace::block::{FILE_HEADER_LEN, KIND_CENSUS};
use tracemalloc_trace::census::{self, CensusWriter, MAX_RANGES, Part, Totals};

use crate::support::{blocks, built, preloaded};

#[test]
fn changed_bytes_give_an_answer_or_an_error() {
    let scenario = built();
    preloaded(&scenario, "caches").succeeds();
    let original = std::fs::read(scenario.path("trace.bin")).unwrap();
    let mut refused = 0;
    for seed in 0..40 {
        let (mut rng, mut changed) =
            (fastrand::Rng::with_seed(seed), original[..FILE_HEADER_LEN].to_vec());
        for (header, payload) in blocks(&original, FILE_HEADER_LEN) {
            let mut payload = payload.to_vec();
            if header.kind == KIND_CENSUS {
                let at = rng.usize(..if seed % 4 == 0 { 30 } else { payload.len() });
                payload[at] = rng.u8(..);
            }
            changed.extend(header.seal(&payload).iter().chain(&payload));
        }
        scenario.write("changed.bin", changed);
        let finished = scenario.analyze(&["frag", "changed.bin"]).finish();
        assert!(
            finished.status.code().is_some_and(|code| code <= 2),
            "seed {seed}: {}",
            finished.stderr
        );
        refused += usize::from(finished.stderr.contains("census"));
    }
    assert!(refused > 0);
}

#[test]
fn a_small_payload_cannot_unfold_without_limit() {
    let (mut memory, mut buffer) = (vec![0; Packer::words_needed(4096)], vec![0; 1 << 20]);
    let (mut packer, mut writer) =
        (Packer::new(&mut memory, 4096).unwrap(), CensusWriter::new(&mut buffer));
    writer.totals(&mut packer, &Totals::default()).unwrap();
    let totals_len = writer.payload().len();
    let taken = writer.ranges(&mut packer, Part::Resident, std::iter::repeat(0..4096)).unwrap();
    let (totals, piece) = writer.payload().split_at(totals_len);
    let mut seen = 0;
    let outcome = census::read(&[totals, &piece.repeat(100_000)].concat(), |_| seen += 1);
    assert!(outcome.is_err() && seen <= MAX_RANGES + taken);
}
