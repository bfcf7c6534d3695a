//! Explains why the kernel refuses access to a process.

use std::io;
use std::os::unix::fs::MetadataExt;

use anyhow::anyhow;

use crate::record::proc_status::ProcStatus;

const CAP_SYS_PTRACE: u32 = 19;

/// What the kernel checks before it allows ptrace.
#[derive(Debug, Clone, Copy, Default)]
struct Facts {
    /// The id of a debugger that is already attached, or 0.
    tracer: u64,
    is_ours: bool,
    is_dumpable: bool,
    has_capability: bool,
    /// `kernel.yama.ptrace_scope`
    scope: u64,
}

pub(crate) fn explain(pid: u32, error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::ESRCH) => {
            anyhow!("there is no such process, or it has ended, or it is a thread of the kernel")
        }
        Some(libc::EPERM | libc::EACCES) => anyhow!(Facts::of(pid).cause()),
        _ => error.into(),
    }
}

impl Facts {
    fn of(pid: u32) -> Facts {
        let (theirs, ours) = (ProcStatus::of(pid), ProcStatus::of("self"));
        let capabilities = u64::from_str_radix(ours.field("CapEff").unwrap_or(""), 16).unwrap_or(0);
        let scope = std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope");
        // SAFETY: geteuid has no preconditions.
        let user = unsafe { libc::geteuid() };
        Facts {
            tracer: theirs.number("TracerPid").unwrap_or(0),
            is_ours: ["Uid", "Gid"].iter().all(|ids| theirs.field(ids) == ours.field(ids)),
            // The files of a process that is not dumpable belong to root.
            is_dumpable: std::fs::metadata(format!("/proc/{pid}/status"))
                .is_ok_and(|file| file.uid() == user),
            has_capability: capabilities >> CAP_SYS_PTRACE & 1 == 1,
            scope: scope.unwrap_or_default().trim().parse().unwrap_or(0),
        }
    }

    fn cause(self) -> String {
        const GAIN: &str = "that takes the capability CAP_SYS_PTRACE: use sudo, or start the container with --cap-add SYS_PTRACE";
        match self {
            Facts { scope: 3.., .. } => {
                "kernel.yama.ptrace_scope is 3, which forbids ptrace until the next boot; start the program with `analyze record`".into()
            }
            Facts { tracer: tracer @ 1.., .. } => format!(
                "process {tracer} is already tracing it; end that debugger, or take a snapshot with --no-stop"
            ),
            Facts { has_capability: true, .. } => {
                "a seccomp filter, AppArmor, SELinux or a user namespace forbids ptrace; run analyze on the host, unconfined".into()
            }
            Facts { is_ours: false, .. } => format!("it belongs to another user or group, so {GAIN}"),
            Facts { is_dumpable: false, .. } => format!("it is marked as not dumpable, so {GAIN}"),
            Facts { scope: scope @ 1.., .. } => {
                format!("kernel.yama.ptrace_scope is {scope} and not 0, so {GAIN}")
            }
            _ => format!("it has capabilities that analyze lacks, or is confined, so {GAIN}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cause_is_the_one_that_has_to_change() {
        let plain = Facts { is_ours: true, is_dumpable: true, ..Facts::default() };
        for (facts, words) in [
            (Facts { scope: 1, ..plain }, "ptrace_scope is 1"),
            (Facts { scope: 3, has_capability: true, ..plain }, "until the next boot"),
            (Facts { scope: 1, is_ours: false, ..plain }, "another user"),
            (Facts { is_dumpable: false, ..plain }, "not dumpable"),
            (Facts { tracer: 77, has_capability: true, ..plain }, "process 77"),
            (Facts { scope: 2, has_capability: true, ..plain }, "seccomp"),
        ] {
            assert!(facts.cause().contains(words), "{facts:?}");
        }
    }
}
