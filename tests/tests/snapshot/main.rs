//! `analyze snapshot`, on processes that these tests start.

mod accuracy;
mod cores;
mod support;
mod surroundings;
