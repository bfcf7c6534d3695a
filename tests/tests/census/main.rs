//! Censuses agree with what programs know of their own memory, and stay current.

mod contents;
mod damaged;
mod occasions;
mod stored;
mod support;
