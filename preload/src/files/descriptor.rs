//! A file kept open inside a program that may close or replace any descriptor.

use crate::sys::file::{self, Fd, Path};
use crate::sys::{Errno, Result, syscall};

pub struct Descriptor {
    pub path: Path,
    /// Never closed without a check, since the number may have become the program's.
    number: i32,
    identity: Option<(u64, u64)>,
    /// A file in /proc is only read, and gets a new inode from time to time.
    in_proc: bool,
}

/// Programs count on getting the lowest free numbers, and a very high one would make the kernel's
/// table large. Round numbers are avoided: bash undoes `exec 1000>file` if 1000 is close-on-exec.
fn move_high(file: Fd) -> Result<i32> {
    let top = Descriptor::limit().min(1024);
    // SAFETY: no memory is passed.
    let duplicate = |from: u64| unsafe { syscall!(SYS_fcntl, file.0, libc::F_DUPFD_CLOEXEC, from) };
    duplicate((top - top / 27).saturating_sub(3))
        .or_else(|_| duplicate(top / 2))
        .map(|number| number as i32)
}

impl Descriptor {
    /// How many file descriptors the process may have.
    pub fn limit() -> u64 {
        let mut limit = libc::rlimit { rlim_cur: 1024, rlim_max: 0 };
        // SAFETY: the output is valid.
        let _ = unsafe { syscall!(SYS_prlimit64, 0, libc::RLIMIT_NOFILE, 0, &raw mut limit) };
        limit.rlim_cur
    }

    pub fn keep(file: Fd, path: Path) -> Result<Descriptor> {
        let number = move_high(file)?;
        Ok(Descriptor { path, number, identity: file::identity(number), in_proc: false })
    }

    /// Opened on first use.
    pub fn of_process(name: &str) -> Descriptor {
        Descriptor {
            path: Path::formatted(format_args!("/proc/self/{name}")),
            number: -1,
            identity: None,
            in_proc: true,
        }
    }

    fn is_ours(&self) -> bool {
        self.identity.is_some() && file::identity(self.number) == self.identity
    }

    /// A number that is our file's at this moment.
    pub fn get(&mut self) -> Result<i32> {
        if !self.is_ours() {
            let file = file::open(
                self.path.as_c_str(),
                if self.in_proc { libc::O_RDONLY } else { libc::O_RDWR },
            )?;
            let identity = file::identity(file.0);
            if identity != self.identity && !self.in_proc {
                return Err(Errno(libc::ESTALE));
            }
            (self.number, self.identity) = (move_high(file)?, identity);
        }
        Ok(self.number)
    }

    pub fn close(&self) {
        if self.is_ours() {
            drop(Fd(self.number));
        }
    }

    /// Closes the file, and keeps a call that is still under way from opening it again.
    pub fn close_for_good(&mut self) {
        self.close();
        self.path = Path::new();
    }
}
