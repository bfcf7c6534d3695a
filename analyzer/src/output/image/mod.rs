//! The heap map as a PNG, animated if it has several frames.

mod canvas;
mod font;
mod palette;
mod picture;

use png::{BitDepth, ColorType, Encoder, EncodingError};

use crate::measures::account::Memory;
use crate::measures::heapmap::HeapMap;
use picture::Picture;

/// In hundredths of a second.
const FRAME_TIME: u16 = 10;
const LAST_FRAME_TIME: u16 = 200;

/// A viewer that does not animate shows the last frame.
pub fn png(map: &HeapMap) -> Result<Vec<u8>, EncodingError> {
    png_with_account(map, None)
}

/// Also draws the parts of RSS if `memory` is given. The map must then mark only resident pages as
/// releasable.
pub(crate) fn png_with_account(
    map: &HeapMap,
    memory: Option<&Memory>,
) -> Result<Vec<u8>, EncodingError> {
    let (picture, mut bytes) = (Picture::new(map, memory), Vec::new());
    let mut encoder = Encoder::new(&mut bytes, picture.width as u32, picture.height as u32);
    encoder.set_color(ColorType::Indexed);
    encoder.set_depth(BitDepth::Eight);
    encoder.set_palette(palette::colours().concat());
    let animation = if map.frames.len() > 1 { &map.frames[..] } else { &[] };
    if !animation.is_empty() {
        encoder.set_animated(animation.len() as u32, 0)?;
        encoder.set_sep_def_img(true)?;
    }
    let mut writer = encoder.write_header()?;
    if let Some(last) = map.frames.last() {
        writer.write_image_data(&picture.draw(last))?;
    }
    for (number, frame) in (1..).zip(animation) {
        let time = if number == animation.len() { LAST_FRAME_TIME } else { FRAME_TIME };
        writer.set_frame_delay(time, 100)?;
        writer.write_image_data(&picture.draw(frame))?;
    }
    writer.finish()?;
    Ok(bytes)
}
