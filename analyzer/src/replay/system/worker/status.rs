//! The kernel's account of this process's memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::replay::machine::kib_field;
use crate::replay::system::shared::Sample;

const WINDOW: usize = 4096;

pub struct ProcessStatus(File);

impl ProcessStatus {
    pub fn open() -> io::Result<ProcessStatus> {
        // Opening a short path does not allocate.
        File::open("/proc/self/status").map(ProcessStatus)
    }

    /// Before Linux 6.16, the counters in `status` can be off by some pages for each core. This
    /// reads `smaps_rollup`, which walks the page tables and is too slow for every sample.
    pub fn exact_sample(&self) -> io::Result<Sample> {
        let sample = self.sample()?;
        Ok(Sample { anonymous: counted_anonymous().unwrap_or(sample.anonymous), ..sample })
    }

    /// The fields stand close together, but after the user's groups, which can fill many windows.
    #[inline(never)]
    pub fn sample(&self) -> io::Result<Sample> {
        let (mut text, mut offset) = ([0; WINDOW], 0);
        loop {
            let length = self.0.read_at(&mut text, offset)?;
            match parse(&text[..length]) {
                Some(sample) => return Ok(sample),
                None if length < WINDOW => return Err(io::ErrorKind::InvalidData.into()),
                None => offset += WINDOW as u64 / 2,
            }
        }
    }
}

#[inline(never)]
fn counted_anonymous() -> Option<u64> {
    let mut text = [0; WINDOW];
    let length = File::open("/proc/self/smaps_rollup").ok()?.read_at(&mut text, 0).ok()?;
    kib_field(&text[..length], "Anonymous")
}

fn parse(text: &[u8]) -> Option<Sample> {
    let whole_lines = &text[..text.iter().rposition(|&byte| byte == b'\n')?];
    let field = |name| kib_field(whole_lines, name);
    let (anonymous, high_water) = (field("RssAnon")?, field("VmHWM")?);
    let files = field("RssFile")? + field("RssShmem")?;
    Some(Sample { anonymous, files, high_water, ..Sample::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_are_found_after_any_number_of_groups() {
        let fields = "VmHWM:\t 900 kB\nRssAnon:\t 500 kB\nRssFile:\t 20 kB\nRssShmem:\t 100 kB\n";
        let status = ProcessStatus(tempfile::tempfile().unwrap());
        for length in (WINDOW - 100..WINDOW).chain([20 * WINDOW]) {
            let text = format!("Groups:\t{}\n{fields}", "7".repeat(length));
            status.0.write_all_at(text.as_bytes(), 0).unwrap();
            let Sample { high_water, anonymous, files, .. } = status.sample().unwrap();
            assert_eq!([high_water, anonymous, files], [900 << 10, 500 << 10, 120 << 10]);
        }
        status.0.set_len(10 * WINDOW as u64).unwrap();
        assert!(status.sample().is_err());
    }
}
