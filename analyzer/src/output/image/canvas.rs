//! Rectangles and text on a grid of palette indices.

use super::font;

const TEXT_SCALE: usize = 2;
pub const CHARACTER_WIDTH: usize = (font::WIDTH + 1) * TEXT_SCALE;
pub const TEXT_HEIGHT: usize = font::HEIGHT * TEXT_SCALE;

pub struct Canvas {
    width: usize,
    pub pixels: Vec<u8>,
}

impl Canvas {
    pub fn new(width: usize, height: usize, colour: u8) -> Canvas {
        Canvas { width, pixels: vec![colour; width * height] }
    }

    /// What lies beyond the edges is left out.
    pub fn fill(&mut self, (x, y): (usize, usize), (width, height): (usize, usize), colour: u8) {
        let columns = x.min(self.width)..(x + width).min(self.width);
        for row in self.pixels.chunks_exact_mut(self.width).skip(y).take(height) {
            row[columns.clone()].fill(colour);
        }
    }

    /// Returns the x at which it ends.
    pub fn write(&mut self, (mut x, y): (usize, usize), text: &str, colour: u8) -> usize {
        for character in text.chars().take(self.width / CHARACTER_WIDTH) {
            for (column, row) in font::dots(character) {
                let corner = (x + column * TEXT_SCALE, y + row * TEXT_SCALE);
                self.fill(corner, (TEXT_SCALE, TEXT_SCALE), colour);
            }
            x += CHARACTER_WIDTH;
        }
        x
    }
}
