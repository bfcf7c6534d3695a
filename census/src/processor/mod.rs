//! Where glibc puts a thread's descriptor, which differs between processors.

#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
mod this;

pub(crate) use this::stack_ending_at;

/// Finds the pair of words in a thread's descriptor that holds the stack's start and length. Their
/// offset differs between glibc versions.
fn find_limits(words: &[u64], below: u64, end: u64) -> Option<usize> {
    words.windows(2).position(|pair| {
        (1..below).contains(&pair[0])
            && pair[0].is_multiple_of(crate::PIECE)
            && pair[1] == end - pair[0]
    })
}
