//! Chooses and creates a process's files, without overwriting a trace that anyone still wants.

use tracemalloc_trace::Packer;
use tracemalloc_trace::block::{self, FILE_HEADER_LEN, HEADER_LEN, Header};
use tracemalloc_trace::note::Note;
use tracemalloc_trace::ring::FILE_MAGIC;

use super::rings_file::remove_with_censuses;
use super::{Descriptor, MAX_NOTE_LEN, ProcessTree, in_memory, predecessor};
use crate::glibc::attached::is_attached;
use crate::settings::Settings;
use crate::sys::file::{self, Fd, Path};
use crate::sys::{Errno, Result, Text, process};

type Program = Text<64>;

/// Who a trace belongs to.
#[derive(Clone)]
pub struct Identity {
    pub trace_id: u64,
    pub pid: u64,
    /// See [`process::Status::start`].
    pub start: u64,
    /// Safe in a file name.
    pub program: Program,
}

impl Identity {
    /// Unlike the start alone, it differs between namespaces that give out the same id at once.
    pub fn start_in_namespace(&self) -> u64 {
        let namespace = file::stat_path(&Path::of(b"/proc/self/ns/pid"), true);
        self.start ^ namespace.map_or(0, |namespace| namespace.st_ino << 32)
    }

    pub fn of_this_process() -> Identity {
        Identity {
            trace_id: process::random(),
            pid: process::id().into(),
            start: process::status(None).unwrap_or_default().start,
            program: safe_name(file::split_name(crate::glibc::executed_path()).1),
        }
    }
}

fn safe_name(name: &[u8]) -> Program {
    let mut safe = Program::new();
    for &byte in name {
        safe.push(&[if byte.is_ascii_alphanumeric() || b".+-".contains(&byte) {
            byte
        } else {
            b'_'
        }]);
    }
    safe
}

/// Fills in `%p` and `%e`. `%%` is a percent sign.
fn expand(tree: &ProcessTree, mut pattern: &[u8], pid: u64, program: &[u8]) -> Path {
    let mut path = Path::new();
    while let [first, rest @ ..] = pattern {
        let (_, used) = match pattern {
            [b'%', b'p', ..] => (path.print(format_args!("{pid}")), 1),
            [b'%', b'e', ..] => (path.push(program), 1),
            [b'%', b'%', ..] => (path.push(b"%"), 1),
            _ => (path.push(&[*first]), 0),
        };
        pattern = &rest[used..];
    }
    file::join(&tree.directory, &path)
}

/// Creates `trace.PROGRAM.PID.bin` beside `trace.bin`, with a further number if that is taken.
fn create_beside(main: &Path, owner: &Identity) -> Result<(Fd, Path)> {
    let name = file::split_name(main).1;
    let extension_len = name
        .iter()
        .rposition(|&byte| byte == b'.')
        .filter(|&dot| dot > 0)
        .map_or(0, |dot| name.len() - dot);
    let (stem, extension) = main.split_at(main.len() - extension_len);
    for attempt in 1..10_000 {
        let mut path = Path::of(stem);
        path.print(format_args!(".{}.{}", owner.program, owner.pid));
        if attempt > 1 {
            path.print(format_args!(".{attempt}"));
        }
        match file::create_new(path.push(extension)) {
            Err(Errno(libc::EEXIST)) => {}
            created => return created.map(|file| (file, path)),
        }
    }
    Err(Errno(libc::EEXIST))
}

/// What an existing trace says of itself.
struct Occupant {
    identity: Identity,
    run: u64,
    rings: Path,
    /// Its process keeps a lock on it, unless the program has closed that descriptor.
    locked: bool,
}

fn occupant(path: &Path) -> Option<Occupant> {
    let file = file::open(path.as_c_str(), libc::O_RDONLY).ok()?;
    let mut bytes = [0; FILE_HEADER_LEN + HEADER_LEN + MAX_NOTE_LEN];
    file::read_at(file.0, &mut bytes, 0).ok()?;
    block::file_version(&bytes)?;
    let (header, payload) = bytes[FILE_HEADER_LEN..].split_first_chunk()?;
    let note =
        Note::parse(payload.get(..Header::parse(header).ok()?.payload_len as usize)?).ok()?;
    let identity = Identity {
        trace_id: note.number("id")?,
        pid: note.number("pid")?,
        start: note.number("process_start")?,
        program: safe_name(note.text("program")?),
    };
    let rings = file::join(file::split_name(path).0, file::split_name(note.text("rings")?).1);
    Some(Occupant { identity, run: note.number("run")?, rings, locked: !file::try_lock(&file) })
}

impl Occupant {
    /// A later process with the same id, as in a container, may have taken the name.
    fn has_rings(&self) -> bool {
        let start = [FILE_MAGIC, self.identity.trace_id].map(u64::to_ne_bytes);
        *file::read_small::<17>(self.rings.as_c_str()) == *start.as_flattened()
    }

    fn is_running(&self) -> bool {
        let status = process::status(Some(self.identity.pid))
            .filter(|status| status.start == self.identity.start);
        self.locked || status.is_some_and(|status| !status.zombie || status.threads > 1)
    }
}

/// Moves aside what is at `main`, and returns false if it has to stay.
fn vacate(main: &Path, tree: &ProcessTree, me: &Identity) -> Result<bool> {
    let stat = match file::stat_path(main, false) {
        Err(Errno(libc::ENOENT)) => return Ok(true),
        stat => stat?,
    };
    match stat.st_mode & libc::S_IFMT {
        libc::S_IFREG => {}
        libc::S_IFLNK => return Err(Errno(libc::ELOOP)),
        _ => return Err(Errno(libc::EINVAL)),
    }
    match occupant(main) {
        Some(Occupant { identity, .. }) if (identity.pid, identity.start) == (me.pid, me.start) => {
            file::rename(main, &create_beside(main, &identity)?.1)?;
        }
        Some(occupant) if occupant.run == tree.id || occupant.is_running() => return Ok(false),
        None if stat.st_size == 0 => {
            // One that is locked is a trace about to be written; any other, as from mktemp, is free.
            if !file::open(main.as_c_str(), libc::O_RDONLY).is_ok_and(|file| file::try_lock(&file))
            {
                return Ok(false);
            }
            file::remove(main);
        }
        _ => {
            let mut old = main.clone();
            let replaced = occupant(old.push(b".old"));
            file::rename(main, &old)?;
            if let Some(replaced) = replaced.filter(Occupant::has_rings) {
                remove_with_censuses(&replaced.rings);
            }
        }
    }
    Ok(true)
}

/// Keeps two runs that start together from both moving `trace.bin` aside. It waits only briefly.
fn lock_directory(main: &Path) -> Option<Fd> {
    const PATIENCE_MS: usize = 500;
    let directory =
        file::open(file::join(file::split_name(main).0, b".").as_c_str(), libc::O_RDONLY).ok()?;
    (0..PATIENCE_MS)
        .take_while(|_| !file::try_lock(&directory))
        .for_each(|_| process::sleep_a_millisecond());
    Some(directory)
}

pub struct Created {
    pub trace: Descriptor,
    pub rings: Descriptor,
    /// Hold it until the trace says whose it is.
    pub directory_lock: Option<Fd>,
}

/// Creates the trace and its rings file. On failure, returns the path that was wanted.
#[expect(clippy::result_large_err, reason = "nothing can be boxed here")]
pub fn create(
    settings: &Settings,
    tree: &ProcessTree,
    me: &Identity,
    packer: &mut Packer,
) -> std::result::Result<Created, (Errno, Path)> {
    if is_attached() {
        return in_memory::create().map_err(|errno| (errno, Path::new()));
    }
    let main = expand(tree, &settings.out, me.pid, &me.program);
    // The next program of this process must find the rings without knowing this one's name.
    let mut rings_path = file::join(
        file::split_name(&main).0,
        file::split_name(&expand(tree, &settings.out, me.pid, b"")).1,
    );
    rings_path.print(format_args!(".{}.rings", me.pid));
    predecessor::finish(&rings_path, me, packer);

    let create_both = || {
        let has_own_name = settings.out.windows(2).any(|pair| pair == b"%p");
        let takes_main = has_own_name || tree.first == (me.pid, me.start);
        let directory_lock = (takes_main && !has_own_name).then(|| lock_directory(&main)).flatten();
        let (trace, path) = match takes_main && vacate(&main, tree, me)? {
            true => (file::create_new(&main)?, main.clone()),
            false => create_beside(&main, me)?,
        };
        file::try_lock(&trace);
        let rings = create_rings(rings_path, me).inspect_err(|_| file::remove(&path))?;
        Ok(Created { trace: Descriptor::keep(trace, path)?, rings, directory_lock })
    };
    create_both().map_err(|errno| (errno, main))
}

fn create_rings(mut path: Path, me: &Identity) -> Result<Descriptor> {
    let file = file::create_new(&path).or_else(|_| {
        // A killed process with the same id, as in a container, has left its rings for its trace.
        path = Path::of(path.strip_suffix(b"rings").unwrap_or(&path));
        file::create_new(path.print(format_args!("{:x}.rings", me.trace_id)))
    })?;
    Descriptor::keep(file, path)
}
