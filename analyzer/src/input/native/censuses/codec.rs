//! Turns a census block's payload into a [`Census`], and back.

use std::io::{self, Write};
use std::ops::Range;

use tracemalloc_trace::block::MAX_PAYLOAD;
use tracemalloc_trace::census::{self as format, CensusWriter, Item, Part, Totals, Use};
use tracemalloc_trace::{Damage, Packer, Writer};

use super::outside_header;
use crate::input::{Area, AreaKind, Census, Ranges, lossy};

/// Makes a packer large enough for the longest piece of a census.
pub(super) const PACKER_RECORDS: usize = 4096;

const KINDS: [(Use, AreaKind); 6] = [
    (Use::Anonymous, AreaKind::Anonymous),
    (Use::Heap, AreaKind::Heap),
    (Use::Stack, AreaKind::Stack),
    (Use::Data, AreaKind::Data),
    (Use::File, AreaKind::File),
    (Use::Shared, AreaKind::Shared),
];

pub(super) struct Decoded {
    /// Its `copied` is empty, since that is found by comparing two censuses.
    pub census: Census,
    pub common: Ranges,
}

pub(super) fn decode(totals: &Totals, payload: &[u8]) -> Result<Decoded, Damage> {
    let mut areas = Vec::new();
    let mut lists: [Vec<Range<u64>>; Part::ArenaTops as usize + 1] = Default::default();
    format::read(payload, |item| match item {
        Item::Area(area) => areas.push(Area {
            kind: KINDS
                .iter()
                .find(|it| it.0 == area.used_for)
                .map_or(AreaKind::Anonymous, |it| it.1),
            shared_resident_bytes: area.shared,
            name: lossy(area.name),
            range: area.range,
        }),
        Item::Range(part, range) => {
            lists.get_mut(part as usize).map_or((), |list| list.push(range))
        }
        _ => {}
    })?;
    areas.retain(|area| !area.range.is_empty());
    areas.sort_by_key(|area| area.range.start);
    if areas.windows(2).any(|pair| pair[0].range.end > pair[1].range.start) {
        return Err(Damage("a census has areas that overlap"));
    }
    let mut take = |part: Part| Ranges::from_iter(std::mem::take(&mut lists[part as usize]));
    let census = Census {
        anonymous_bytes: totals.anonymous,
        file_bytes: totals.file,
        shared_bytes: totals.shared,
        swapped_bytes: totals.swapped,
        proportional_bytes: totals.proportional,
        threads: totals.threads,
        asked_for_huge_pages: totals.asked_for_huge_pages,
        areas,
        resident: take(Part::Resident),
        huge: take(Part::Huge),
        blank: take(Part::Blank),
        copied: Ranges::default(),
        cached: totals.has_cached.then(|| take(Part::Cached)),
        arena_tops: take(Part::ArenaTops),
    };
    Ok(Decoded { census, common: take(Part::Common) })
}

/// For a payload that stands alone, so `copied` stays empty.
pub(crate) fn decode_census(payload: &[u8]) -> Result<Census, Damage> {
    Ok(decode(&format::read_totals(payload)?, payload)?.census)
}

/// Stores all of `census` but `copied`. A reader puts its mark after the events up to `time_ns`.
pub(crate) fn write_census(
    writer: &mut Writer<impl Write>,
    time_ns: u64,
    census: &Census,
) -> io::Result<()> {
    let mut buffer = vec![0; MAX_PAYLOAD];
    let mut payload = CensusWriter::new(&mut buffer);
    encode(census, &mut payload)
        .ok_or_else(|| io::Error::other("the process's memory is in too many pieces to store"))?;
    writer.copy_block(outside_header(0, time_ns), payload.payload())
}

fn encode(census: &Census, payload: &mut CensusWriter) -> Option<()> {
    let mut memory = vec![0; Packer::words_needed(PACKER_RECORDS)];
    let packer = &mut Packer::new(&mut memory, PACKER_RECORDS)?;
    let mut totals = Totals::default();
    (totals.anonymous, totals.file) = (census.anonymous_bytes, census.file_bytes);
    (totals.shared, totals.swapped) = (census.shared_bytes, census.swapped_bytes);
    (totals.proportional, totals.threads) = (census.proportional_bytes, census.threads);
    totals.has_cached = census.cached.is_some();
    totals.asked_for_huge_pages = census.asked_for_huge_pages;
    payload.totals(packer, &totals)?;

    let mut areas = &census.areas[..];
    while !areas.is_empty() {
        let stored = areas.iter().map(|area| {
            let used_for =
                KINDS.iter().find(|it| it.1 == area.kind).map_or(Use::Anonymous, |it| it.0);
            format::Area::new(
                area.range.clone(),
                used_for,
                area.shared_resident_bytes,
                area.name.as_bytes(),
            )
        });
        areas = &areas[payload.areas(packer, stored)?..];
    }
    let lists = [
        (Part::Resident, Some(&census.resident)),
        (Part::Huge, Some(&census.huge)),
        (Part::Blank, Some(&census.blank)),
        (Part::ArenaTops, Some(&census.arena_tops)),
        (Part::Cached, census.cached.as_ref()),
    ];
    let mut room = format::MAX_RANGES;
    for (part, ranges) in lists {
        let ranges: Vec<_> = ranges.into_iter().flat_map(Ranges::iter).collect();
        room = room.checked_sub(ranges.len())?;
        let mut rest = &ranges[..];
        while !rest.is_empty() {
            rest = &rest[payload.ranges(packer, part, rest.iter().cloned())?..];
        }
    }
    Some(())
}
