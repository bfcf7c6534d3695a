//! The tracer never changes the program and never loses an event.

mod accuracy;
mod allocators;
mod chores;
mod contract;
mod embedded;
mod ending;
mod processes;
mod record;
mod startup;
mod support;
mod surroundings;
mod threads;
