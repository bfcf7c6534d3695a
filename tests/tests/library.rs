//! The library as it is shipped.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tracemalloc_tests::{Scenario, library_path};

#[test]
fn a_lone_analyze_unpacks_a_working_library_and_repairs_it() {
    let scenario = Scenario::with_lone_analyze();
    let analyze = scenario.path("bin/analyze");
    let lib = || {
        scenario
            .run(&analyze)
            .arg("lib")
            .env("XDG_CACHE_HOME", scenario.path("cache"))
            .succeeds()
            .stdout
    };
    let library = PathBuf::from(lib().trim_end());
    assert!(library.starts_with(scenario.path("cache/tracemalloc")));
    std::fs::write(&library, "spoiled").unwrap();
    assert_eq!(Path::new(lib().trim_end()), library);
    scenario.run("ls").env("LD_PRELOAD", &library).succeeds();
    assert!(scenario.json(&["frag"])["allocations"].as_u64().unwrap() > 0);
}

#[test]
fn a_folder_that_others_can_write_to_is_never_used() {
    let scenario = Scenario::with_lone_analyze();
    let analyze = scenario.path("bin/analyze");
    for name in ["shared", "with space"] {
        std::fs::create_dir(scenario.path(name)).unwrap();
    }
    std::fs::set_permissions(scenario.path("shared"), PermissionsExt::from_mode(0o777)).unwrap();
    let lib = |temporary| {
        scenario
            .run(&analyze)
            .arg("lib")
            .env("XDG_CACHE_HOME", scenario.path("shared"))
            .env("TMPDIR", scenario.path(temporary))
    };
    assert!(Path::new(&lib("bin").succeeds().stdout).starts_with(scenario.path("bin")));
    let error = lib("with space").exits_with(2).stderr;
    assert!(
        error.contains("others can write to")
            && error.contains("a space")
            && error.contains("set XDG_CACHE_HOME"),
        "{error}"
    );
}

#[test]
fn it_needs_only_glibc_and_libgcc_and_exports_only_what_it_interposes() {
    let scenario = Scenario::new();
    let last_words = |program: &str, flags: &[&str], marker: &str| -> Vec<String> {
        let output = scenario.run(program).args(flags).arg(library_path()).succeeds().stdout;
        output
            .lines()
            .filter(|line| line.contains(marker))
            .map(|line| line.rsplit(' ').next().unwrap().into())
            .collect()
    };
    let needed = last_words("objdump", &["-p"], "NEEDED");
    assert!(
        needed.iter().all(|name| [
            "libc.so.6",
            "libpthread.so.0",
            "libdl.so.2",
            "libgcc_s.so.1",
            "ld-linux-x86-64.so.2"
        ]
        .contains(&name.as_str())),
        "{needed:?}"
    );

    let mut exported = last_words("nm", &["-D", "--defined-only"], " ");
    exported.retain(|name| {
        !["_Znw", "_Zna", "_Zdl", "_Zda"].iter().any(|operator| name.starts_with(operator))
    });
    exported.sort();
    let expected = "_Exit _exit aligned_alloc calloc chroot execl execle execlp execv execve execvp execvpe fexecve \
        free free_aligned_sized free_sized madvise malloc malloc_trim malloc_usable_size mallopt memalign mmap mmap64 \
        mremap munmap posix_memalign pvalloc quick_exit realloc reallocarray seteuid setresuid setreuid setuid valloc";
    exported.retain(|name| !name.starts_with("tracemalloc_"));
    assert_eq!(exported.join(" "), expected);
}
