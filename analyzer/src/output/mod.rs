//! Each output shows what a measure returned. None computes.

pub mod ci;
pub mod csv;
pub mod export;
pub mod html;
pub mod image;
pub mod json;
pub mod text;
