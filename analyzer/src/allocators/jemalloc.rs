//! jemalloc 5.

use anyhow::Result;

use super::Trouble::{Cached, HugePages, Pinned, Releasable};
use super::remedy::{FAULTS_AGAIN, THREADS_WAIT};
use super::settings::{Reading, set};
use super::{Known, Remedy, Setting, Variables};

const VARIABLE: &str = "MALLOC_CONF";

pub(super) static JEMALLOC: Known = Known {
    name: "jemalloc",
    files: &["libjemalloc.so.2", "libjemalloc.so"],
    packages: ["libjemalloc2", "jemalloc"],
    help: "any option of MALLOC_CONF, such as background_thread=true",
    write,
    read,
    remedies: &[
        Remedy::new(
            "background_thread=true",
            &[Releasable],
            "give free pages back within 10 s, also when idle",
        )
        .also_on_switching()
        .only_if(|it| it.has_time),
        Remedy::new(
            "background_thread=true,dirty_decay_ms=1000",
            &[Releasable],
            "give free pages back within a second, also when idle",
        )
        .only_if(|it| it.has_time),
        Remedy::new("dirty_decay_ms=0", &[Releasable], "give free pages back at once")
            .at_price(FAULTS_AGAIN)
            .also_on_switching(),
        Remedy::new("narenas=1", &[Pinned, Releasable], "share one arena among all threads")
            .at_price(THREADS_WAIT)
            .only_if(|it| it.threads > 1),
        // The caches cannot be read from outside, so their blocks count as pinned or releasable.
        Remedy::new(
            "tcache=false",
            &[Cached, Pinned, Releasable],
            "turn off the caches of threads",
        )
        .at_price("Every small allocation then takes a lock.")
        .only_if(|it| it.threads > 1),
        Remedy::new("thp=never", &[HugePages], "use no huge pages").also_on_switching(),
    ],
    release_advice: "Try MALLOC_CONF=background_thread:true, which gives such pages back also while \
                     the program is idle.",
};

fn write(variables: &mut Variables, setting: &Setting) -> Result<()> {
    setting.require_value()?;
    let item = format!("{}:{}", setting.key, setting.value_without_unit());
    set(variables, VARIABLE, item, Some(','));
    Ok(())
}

fn read(name: &str, value: &str) -> Option<Reading> {
    let setting = |item: &str| item.split_once(':').map(|(key, value)| Setting::new(key, value));
    (name == VARIABLE).then(|| Reading::of_list(value, ",", setting))
}
