//! The tcmalloc of gperftools.

use anyhow::Result;

use super::Trouble::{Cached, Pinned, Releasable};
use super::remedy::FAULTS_AGAIN;
use super::settings::{Reading, set};
use super::{Known, Remedy, Setting, Variables};

const PREFIX: &str = "TCMALLOC_";

pub(super) static TCMALLOC: Known = Known {
    name: "tcmalloc",
    files: &["libtcmalloc_minimal.so.4", "libtcmalloc.so.4"],
    packages: ["libtcmalloc-minimal4", "gperftools-libs"],
    help: "any TCMALLOC_ variable, such as release_rate=10",
    write,
    read,
    remedies: &[
        Remedy::new("release_rate=10", &[Releasable], "give free pages back ten times as fast"),
        Remedy::new("aggressive_decommit=true", &[Releasable], "give free pages back at once")
            .at_price(FAULTS_AGAIN)
            .also_on_switching(),
        Remedy::new(
            "max_total_thread_cache_bytes=4M",
            &[Cached, Pinned],
            "limit the caches of threads to 4 MiB",
        )
        .only_if(|it| it.threads > 1),
    ],
    release_advice: "Try TCMALLOC_AGGRESSIVE_DECOMMIT=true, which gives such pages back at once.",
};

fn write(variables: &mut Variables, setting: &Setting) -> Result<()> {
    setting.require_value()?;
    let name = format!("{PREFIX}{}", setting.key.to_ascii_uppercase());
    set(variables, &name, setting.value_without_unit(), None);
    Ok(())
}

fn read(name: &str, value: &str) -> Option<Reading> {
    Some(Reading::of_one(name.strip_prefix(PREFIX)?, value))
}
