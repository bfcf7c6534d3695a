//! Fetches debug files from the servers in `DEBUGINFOD_URLS`, into the cache that GDB uses too.
//!
//! `curl` does the transfer, so TLS, certificates and proxies are the system's.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

const SILENCE_SECONDS: u64 = 15;
const TRANSFER_SECONDS: u64 = 300;
/// How long an empty file in the cache says that no server has the build.
const MISS_LASTS: Duration = Duration::from_secs(600);

/// Servers that did not answer. Asking them for each library would multiply the wait.
static UNREACHABLE: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn servers() -> Vec<String> {
    let list = env::var("DEBUGINFOD_URLS").unwrap_or_default();
    // Servers listed after this word require a check of signatures, which we cannot do, so they are
    // left out.
    let unchecked = list.split("ima:enforcing").enumerate().filter_map(|(index, part)| {
        if index == 0 { Some(part) } else { Some(part.split_once("ima:ignore")?.1) }
    });
    let urls = unchecked.flat_map(str::split_whitespace).filter(|word| !word.starts_with("ima:"));
    urls.map(|url| url.trim_end_matches('/').into()).collect()
}

pub(super) fn is_configured() -> bool {
    !servers().is_empty()
}

fn cache() -> Option<PathBuf> {
    let path = |name| env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    let in_home = |name| Some(path("HOME")?.join(name));
    path("DEBUGINFOD_CACHE_PATH")
        .or_else(|| in_home(".debuginfod_client_cache").filter(|older| older.is_dir()))
        .or_else(|| Some(path("XDG_CACHE_HOME").or(in_home(".cache"))?.join("debuginfod_client")))
}

/// The debug file of this build, if any server has one that `is_right`.
pub(super) fn fetch(
    id: &str,
    is_right: impl Fn(&Path) -> bool,
    warn: &dyn Fn(String),
) -> Option<PathBuf> {
    let servers = Some(servers()).filter(|servers| !servers.is_empty())?;
    let Some(directory) = cache().map(|cache| cache.join(id)) else {
        warn("debuginfod has no cache; set DEBUGINFOD_CACHE_PATH to a directory".into());
        return None;
    };
    let path = directory.join("debuginfo");
    if is_right(&path) {
        return Some(path);
    }
    let miss = path.metadata().ok().filter(|file| file.len() == 0);
    if miss.and_then(|it| it.modified().ok()?.elapsed().ok()).is_some_and(|age| age < MISS_LASTS) {
        return None;
    }
    let draft = std::fs::create_dir_all(&directory)
        .and_then(|()| tempfile::NamedTempFile::new_in(&directory))
        .inspect_err(|error| {
            let cache = directory.parent().unwrap_or(&directory).display();
            warn(format!(
                "cannot write to {cache}: {error}; set DEBUGINFOD_CACHE_PATH to another directory"
            ))
        })
        .ok()?;
    let mut all_lack_it = true;
    for server in &servers {
        match ask(server, id, draft.path()) {
            Ok(true) if is_right(draft.path()) => return draft.persist(&path).ok().map(|_| path),
            Ok(true) => warn(format!(
                "{} sent a file that is not build {id}; it is not used",
                shown(server)
            )),
            Ok(false) => continue,
            Err(None) => {}
            Err(Some(cause)) => warn(format!("no debug file from {}: {cause}", shown(server))),
        }
        all_lack_it = false;
    }
    if all_lack_it && draft.as_file().set_len(0).is_ok() {
        let _ = draft.persist(&path);
    }
    None
}

/// Without a user and a password, since warnings end up in reports.
fn shown(server: &str) -> &str {
    server.rsplit('@').next().unwrap_or(server)
}

/// Whether the server has the file. The error is `None` if the user has already been told of it.
fn ask(server: &str, id: &str, destination: &Path) -> Result<bool, Option<String>> {
    let mut unreachable = UNREACHABLE.lock().map_err(|_| None)?;
    if unreachable.iter().any(|known| known == server) {
        return Err(None);
    }
    let number = |name| env::var(name).ok().and_then(|it| it.trim().parse::<u64>().ok());
    let silence = number("DEBUGINFOD_TIMEOUT").unwrap_or(SILENCE_SECONDS).to_string();
    let transfer = number("DEBUGINFOD_MAXTIME").unwrap_or(TRANSFER_SECONDS).to_string();
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--silent", "--show-error", "--fail", "--location", "--globoff"])
        .args(["--proto", "=http,https,file", "--proto-redir", "=http,https"])
        .args(["--connect-timeout", &silence, "--speed-time", &silence, "--speed-limit", "1000"])
        .args(["--max-time", &transfer, "--write-out", "%{http_code}"])
        .args(["--max-filesize", &number("DEBUGINFOD_MAXSIZE").unwrap_or(0).to_string()])
        .args(["--url", &format!("{server}/buildid/{id}/debuginfo")])
        .arg("--output")
        .arg(destination);
    if let Some(headers) = env::var("DEBUGINFOD_HEADERS_FILE").ok().filter(|it| !it.is_empty()) {
        curl.args(["--header", &format!("@{headers}")]);
    }
    const NO_SUCH_FILE: i32 = 37;
    const TOO_LARGE: i32 = 63;
    let cause = match curl.stdin(Stdio::null()).output() {
        Ok(done) if done.status.success() => return Ok(true),
        Ok(done) if done.stdout == b"404" || done.status.code() == Some(NO_SUCH_FILE) => {
            return Ok(false);
        }
        Ok(done) if done.status.code() == Some(TOO_LARGE) => {
            return Err(Some(format!("build {id} is larger than DEBUGINFOD_MAXSIZE")));
        }
        Ok(done) => {
            let said = String::from_utf8_lossy(&done.stderr);
            let said = said.lines().next().unwrap_or_default();
            format!(
                "{said}; check DEBUGINFOD_URLS, or raise DEBUGINFOD_TIMEOUT or DEBUGINFOD_MAXTIME"
            )
        }
        Err(error) => format!("cannot run curl ({error}); install it"),
    };
    unreachable.push(server.into());
    Err(Some(cause))
}
