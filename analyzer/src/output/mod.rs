//! Formats what the measures returned. No output computes figures or reads a trace.

pub mod ci;
pub mod csv;
pub mod export;
pub mod html;
pub mod image;
pub mod json;
pub mod text;
