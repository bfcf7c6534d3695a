//! The options, which policies take them, and their values.

use super::error::Mistake;
use super::{Classes, CompactingVariant, Order, Policy, Spec, same_word};
use crate::size::{SizeError, parse_size};

/// What an option's value should have been.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Expected {
    Size(SizeError),
    Text(&'static str),
}

struct Setting {
    name: &'static str,
    applies: fn(Policy) -> bool,
    set: fn(&mut Spec, &str) -> Result<(), Expected>,
}

macro_rules! settings {
    ($($name:literal for $applies:expr => $field:ident = $parse:expr;)*) => {
        &[$(Setting {
            name: $name,
            applies: $applies,
            set: |spec, value| $parse(value).map(|parsed| spec.$field = parsed.into()),
        }),*]
    };
}

const SETTINGS: &[Setting] = settings! {
    "start" for grows => start = size;
    "limit" for |_| true => limit = positive_size;
    "soft_limit" for grows => soft_limit = positive_size;
    "grow" for grows => grow = positive_size;
    "order" for is_sequential => order = order;
    "min" for |policy| policy == Policy::Segregated => min = size;
    "max" for |policy| policy == Policy::Segregated => max = size;
    "classes" for |policy| policy == Policy::SimpleSegregated => classes = classes;
    "variant" for |policy| policy == Policy::Compacting => variant = variant;
    "header" for splits_anywhere => header = header;
    "align" for splits_anywhere => align = alignment;
    "min_block" for splits_anywhere => min_block = min_block;
    "split" for is_sequential => split = switch;
    "merge" for is_sequential => merge = switch;
    "break" for is_sequential => large_break = size;
    "small_break" for is_sequential => small_break = size;
    "slide" for is_sequential => slide = switch;
};

fn grows(policy: Policy) -> bool {
    policy != Policy::Compacting
}

fn is_sequential(policy: Policy) -> bool {
    matches!(policy, Policy::FirstFit | Policy::NextFit | Policy::BestFit | Policy::WorstFit)
}

fn splits_anywhere(policy: Policy) -> bool {
    is_sequential(policy) || matches!(policy, Policy::Segregated | Policy::Tlsf)
}

fn settings_of(policy: Policy) -> impl Iterator<Item = &'static Setting> {
    SETTINGS.iter().filter(move |setting| (setting.applies)(policy))
}

pub(super) fn names(policy: Policy) -> impl Iterator<Item = &'static str> {
    settings_of(policy).map(|setting| setting.name)
}

/// Applies one `name=value`.
pub(super) fn apply<'a>(spec: &mut Spec, option: &'a str) -> Result<(), Mistake<'a>> {
    let (name, value) = option.split_once('=').unwrap_or((option, ""));
    let (name, value) = (name.trim(), value.trim());
    let setting = settings_of(spec.policy).find(|setting| same_word(setting.name, name));
    let setting =
        setting.ok_or(Mistake::UnknownOption { heap: spec.name, policy: spec.policy, name })?;
    let option = setting.name;
    (setting.set)(spec, value).map_err(|expected| Mistake::BadValue { option, value, expected })
}

fn size(value: &str) -> Result<usize, Expected> {
    let bytes = parse_size(value).map_err(Expected::Size)?;
    usize::try_from(bytes).map_err(|_| Expected::Text("a size within the address space"))
}

fn size_where(
    value: &str,
    valid: fn(usize) -> bool,
    text: &'static str,
) -> Result<usize, Expected> {
    Some(size(value)?).filter(|&bytes| valid(bytes)).ok_or(Expected::Text(text))
}

fn positive_size(value: &str) -> Result<usize, Expected> {
    size_where(value, |bytes| bytes > 0, "a size above 0")
}

fn header(value: &str) -> Result<usize, Expected> {
    let valid = |bytes| (4..=256).contains(&bytes) && bytes % 4 == 0;
    size_where(value, valid, "a multiple of 4 from 4 to 256")
}

fn alignment(value: &str) -> Result<usize, Expected> {
    size_where(value, |bytes| matches!(bytes, 4 | 8 | 16), "4, 8 or 16")
}

fn min_block(value: &str) -> Result<usize, Expected> {
    size_where(value, |bytes| (12..=4096).contains(&bytes), "a size from 12 to 4096")
}

fn one_of<T: Copy>(value: &str, choices: &[(&str, T)], text: &'static str) -> Result<T, Expected> {
    let choice = choices.iter().find(|(name, _)| same_word(name, value));
    choice.map(|&(_, parsed)| parsed).ok_or(Expected::Text(text))
}

fn switch(value: &str) -> Result<bool, Expected> {
    one_of(value, &[("on", true), ("off", false)], "on or off")
}

fn order(value: &str) -> Result<Order, Expected> {
    let choices = [("address", Order::Address), ("lifo", Order::Lifo), ("fifo", Order::Fifo)];
    one_of(value, &choices, "address, lifo or fifo")
}

fn classes(value: &str) -> Result<Classes, Expected> {
    let choices = [("pow2", Classes::Pow2), ("pow2-and-3", Classes::Pow2And3)];
    one_of(value, &choices, "pow2 or pow2-and-3")
}

fn variant(value: &str) -> Result<CompactingVariant, Expected> {
    use CompactingVariant::*;
    let choices = [("never", Never), ("on-oom", OnOutOfMemory), ("small-handles", SmallHandles)];
    one_of(value, &choices, "never, on-oom or small-handles")
}
