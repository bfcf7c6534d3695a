//! `analyze why`, and the cures that it shares with `replay` and the report.

mod cases;
mod commands;
mod support;
mod verify;
