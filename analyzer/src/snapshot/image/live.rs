//! The memory of a running process, read without changing what is resident or shared.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use tracemalloc_trace::note::TUNING_VARIABLES;

use super::{ADDRESS_LIMIT, Identity, Image, Mapping, PAGE, mapping_at, strings};

/// Bits of an entry in `/proc/PID/pagemap`.
const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const EXCLUSIVE: u64 = 1 << 56;

pub(crate) struct Live {
    pub pid: u32,
    /// A thread that is still alive. The main thread may not be.
    pub thread: u32,
    mappings: Vec<Mapping>,
    memory: File,
    pagemap: File,
    page_size: u64,
    /// By inode.
    files: RefCell<HashMap<u64, Option<File>>>,
}

impl Live {
    pub fn open(pid: u32) -> io::Result<Live> {
        let has_memory = |thread: &u32| {
            std::fs::read(format!("/proc/{thread}/statm")).is_ok_and(|it| !it.starts_with(b"0 "))
        };
        let thread = Live::threads(pid)?.into_iter().find(has_memory);
        let thread = thread.ok_or(io::Error::from_raw_os_error(libc::ESRCH))?;
        let mut live = Live {
            pid,
            thread,
            mappings: Vec::new(),
            memory: File::open(format!("/proc/{thread}/mem"))?,
            pagemap: File::open(format!("/proc/{thread}/pagemap"))?,
            page_size: tracemalloc_census::page_size(),
            files: RefCell::default(),
        };
        live.refresh()?;
        Ok(live)
    }

    pub fn threads(pid: u32) -> io::Result<Vec<u32>> {
        let entries = std::fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
        Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.thread).into()
    }

    /// Reads the list of mappings again.
    pub fn refresh(&mut self) -> io::Result<()> {
        let maps = std::fs::read(self.path("maps"))?;
        self.mappings = maps.split(|&byte| byte == b'\n').filter_map(Mapping::parse).collect();
        self.mappings.retain(|mapping| mapping.range.end <= ADDRESS_LIMIT);
        // The list of a running process can repeat an address.
        self.mappings.dedup_by(|next, kept| next.range.start < kept.range.end);
        Ok(())
    }

    /// False once it has ended, or runs another program.
    pub fn is_there(&self) -> bool {
        self.pagemap.read_at(&mut [0; 8], 0).is_ok_and(|len| len > 0)
    }

    /// As a debugger would: even a page that is read-only changes, in this process alone.
    pub fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        let memory = File::options().write(true).open(self.path("mem"))?;
        // After an exec, the file just opened would be the memory of a different program.
        match self.is_there() {
            true => memory.write_all_at(bytes, address),
            false => Err(io::Error::from_raw_os_error(libc::ESRCH)),
        }
    }

    pub fn identity(&self) -> Identity {
        let start_of = |name, limit| {
            let mut bytes = Vec::new();
            let _ = File::open(self.path(name)).map(|it| it.take(limit).read_to_end(&mut bytes));
            bytes
        };
        let is_tuning =
            |variable: &String| TUNING_VARIABLES.iter().any(|it| variable.starts_with(it));
        let executable = std::fs::read_link(self.path("exe")).unwrap_or_default();
        Identity {
            pid: self.pid.into(),
            executable: executable.to_string_lossy().trim_end_matches(" (deleted)").into(),
            command: strings(&start_of("cmdline", 4096)).collect(),
            tuning: strings(&start_of("environ", 1 << 20)).filter(is_tuning).collect(),
        }
    }

    /// `process_vm_readv` is faster, but gives the process its own copy of a page that it shares.
    fn read_present(&self, address: u64, buffer: &mut [u8], is_exclusive: bool) -> usize {
        if is_exclusive {
            let ours = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
            let theirs = libc::iovec { iov_base: address as *mut _, ..ours };
            // SAFETY: the kernel writes only to `buffer`, and checks the other range.
            let len =
                unsafe { libc::process_vm_readv(self.thread as i32, &ours, 1, &theirs, 1, 0) };
            if len > 0 {
                return len as usize;
            }
        }
        self.memory.read_at(buffer, address).unwrap_or(0)
    }

    fn read_from_file(&self, address: u64, buffer: &mut [u8]) -> Option<usize> {
        let mapping = mapping_at(&self.mappings, address).filter(|it| it.has_file())?;
        let open = || {
            // `map_files` needs privileges, but finds even a file that has been replaced.
            let range = &mapping.range;
            let exact = self.path(&format!("map_files/{:x}-{:x}", range.start, range.end));
            let by_name = self.path("root").join(mapping.name.strip_prefix("/").ok()?);
            [exact, by_name, self.path("exe")].iter().find_map(|path| mapping.open(path))
        };
        let mut files = self.files.borrow_mut();
        let file = files.entry(mapping.inode).or_insert_with(open).as_ref()?;
        Some(mapping.read_file(file, address, buffer))
    }
}

impl Image for Live {
    fn mappings(&self) -> &[Mapping] {
        &self.mappings
    }

    fn read(&self, address: u64, buffer: &mut [u8]) -> usize {
        let (first_page, skipped) = (address / self.page_size, address % self.page_size);
        let pages = (skipped + buffer.len() as u64).div_ceil(self.page_size);
        let mut entries = vec![0; 8 * pages as usize];
        let known = self.pagemap.read_at(&mut entries, 8 * first_page).unwrap_or(0);
        let entries = entries[..known].as_chunks().0.iter().map(|&it| u64::from_ne_bytes(it));
        let mut states = entries.map(|entry| entry & (PRESENT | SWAPPED | EXCLUSIVE));
        let Some(state) = states.next() else { return 0 };

        let alike = 1 + states.take_while(|&next| next == state).count() as u64;
        let len = buffer.len().min((alike * self.page_size - skipped) as usize);
        let buffer = &mut buffer[..len];
        match state {
            _ if state & PRESENT != 0 => self.read_present(address, buffer, state & EXCLUSIVE != 0),
            // The few pages of a library's variables are worth bringing back. The heap's are not.
            _ if state & SWAPPED != 0 => match mapping_at(&self.mappings, address) {
                Some(it) if it.has_file() => {
                    self.read_present(address, &mut buffer[..len.min(PAGE as usize)], false)
                }
                _ => 0,
            },
            _ => self.read_from_file(address, buffer).unwrap_or(0),
        }
    }
}
