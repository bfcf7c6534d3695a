//! The verdict of a check, in the forms that CI systems show.

pub mod junit;
pub mod markdown;
