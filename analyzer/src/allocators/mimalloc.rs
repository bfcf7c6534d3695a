//! mimalloc 2 and 3. Version 2.1 renamed the settings that give memory back.

use anyhow::Result;

use super::Trouble::{HugePages, Releasable};
use super::remedy::FAULTS_AGAIN;
use super::settings::{Reading, set};
use super::{Known, Remedy, Setting, Variables};

const PREFIX: &str = "MIMALLOC_";

pub(super) static MIMALLOC: Known = Known {
    name: "mimalloc",
    files: &["libmimalloc.so.2", "libmimalloc.so.3", "libmimalloc.so"],
    packages: ["libmimalloc3 or libmimalloc2.0", "mimalloc"],
    help: "any MIMALLOC_ variable, such as purge_delay=0 (before version 2.1, decommit_delay=0)",
    write,
    read,
    remedies: &[
        Remedy::new("purge_delay=0", &[Releasable], "give free pages back at once")
            .at_price(FAULTS_AGAIN)
            .also_on_switching()
            .only_if(|it| it.library_knows("purge_delay")),
        Remedy::new("decommit_delay=0", &[Releasable], "give free pages back at once")
            .at_price(FAULTS_AGAIN)
            .also_on_switching()
            .only_if(|it| !it.library_knows("purge_delay")),
        Remedy::new("allow_thp=0", &[HugePages], "use no huge pages")
            .only_if(|it| it.library_knows("allow_thp")),
    ],
    release_advice: "Try MIMALLOC_PURGE_DELAY=0 (before mimalloc 2.1, MIMALLOC_DECOMMIT_DELAY=0), \
                     which gives such pages back at once.",
};

/// Passes the value on unchanged, because mimalloc understands units such as `64K`.
fn write(variables: &mut Variables, setting: &Setting) -> Result<()> {
    setting.require_value()?;
    let name = format!("{PREFIX}{}", setting.key.to_ascii_uppercase());
    set(variables, &name, setting.value.clone(), None);
    Ok(())
}

fn read(name: &str, value: &str) -> Option<Reading> {
    Some(Reading::of_one(name.strip_prefix(PREFIX)?, value))
}
