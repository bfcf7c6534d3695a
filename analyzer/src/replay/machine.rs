//! How much memory a replay can have.

use std::fs::read_to_string;
use std::path::Path;

/// The bytes in a line such as `VmHWM:  120 kB` of a file in `/proc`. Allocates nothing.
pub fn kib_field(text: &[u8], name: &str) -> Option<u64> {
    let mut lines = text.split(|&byte| byte == b'\n');
    let value = lines.find_map(|line| line.strip_prefix(name.as_bytes())?.strip_prefix(b":"))?;
    Some(str::from_utf8(value).ok()?.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// What the machine has to spare, or the tightest control group around this process if that is less.
pub fn available_memory() -> u64 {
    let machine = std::fs::read("/proc/meminfo").ok();
    let machine = machine.and_then(|text| kib_field(&text, "MemAvailable")).unwrap_or(u64::MAX);
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    Path::new(group).ancestors().filter_map(room_in_group).fold(machine, u64::min)
}

/// The group's file cache gives way when needed, so only anonymous memory counts as used.
fn room_in_group(group: &Path) -> Option<u64> {
    let read = |name| read_to_string(Path::new("/sys/fs/cgroup").join(group).join(name)).ok();
    let limit: u64 = read("memory.max")?.trim().parse().ok()?;
    let used =
        read("memory.stat")?.lines().find_map(|line| line.strip_prefix("anon ")?.parse().ok());
    Some(limit.saturating_sub(used?))
}
