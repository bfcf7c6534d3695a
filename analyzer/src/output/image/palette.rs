//! The colours, which are those of the report's light theme.
//!
//! They get lighter from full to empty, so they also read in grey and without colour vision.

use crate::measures::heapmap::Cell;

type Rgb = [u8; 3];

pub const PAPER: u8 = 0;
pub const INK: u8 = 1;
pub const FAINT_INK: u8 = 2;
pub const OUTSIDE: u8 = 3;
pub const RELEASABLE: u8 = 4;
const PLAIN: [Rgb; 5] =
    [[255, 255, 255], [27, 31, 39], [90, 98, 112], [238, 240, 244], [248, 220, 130]];

/// Nearly empty, half full and full.
const RAMP: [Rgb; 3] = [[240, 110, 40], [168, 76, 140], [36, 82, 160]];
const FILL_STEPS: u16 = 25;
/// A cell of several pages is mixed with the releasable colour, in steps that stop short of it.
const MIX_STEPS: u16 = 8;

fn mix(from: Rgb, to: Rgb, share: f64) -> Rgb {
    [0, 1, 2].map(|at| (f64::from(from[at]) * (1.0 - share) + f64::from(to[at]) * share) as u8)
}

pub fn colours() -> Vec<Rgb> {
    let shades = (0..=FILL_STEPS).flat_map(|fill| {
        let place = f64::from(fill) / f64::from(FILL_STEPS) * 2.0;
        let pure = match place < 1.0 {
            true => mix(RAMP[0], RAMP[1], place),
            false => mix(RAMP[1], RAMP[2], place - 1.0),
        };
        let share = |step| f64::from(step) / f64::from(MIX_STEPS);
        (0..MIX_STEPS).map(move |step| mix(pure, PLAIN[usize::from(RELEASABLE)], share(step)))
    });
    PLAIN.into_iter().chain(shades).collect()
}

pub fn of_cell(cell: &Cell) -> u8 {
    let [occupied, fill, releasable] = [cell.occupied, cell.fill, cell.releasable].map(u16::from);
    match (occupied, releasable) {
        (0, 0) => OUTSIDE,
        (0, _) => RELEASABLE,
        _ => {
            let shade = fill * FILL_STEPS / 100 * MIX_STEPS;
            (PLAIN.len() as u16 + shade + releasable * MIX_STEPS / (occupied + releasable)) as u8
        }
    }
}

/// The colour of a page that is `fill` percent full.
pub fn of_fill(fill: u8) -> u8 {
    of_cell(&Cell { occupied: 100, fill, ..Cell::default() })
}
