//! Findings on resident memory that is not the heap's waste: mappings, stacks, huge pages and so
//! on.

use super::evidence::{ORDINARY_BYTES, from_whom};
use super::{Evidence, Finding, Kind};
use crate::allocators::GLIBC;
use crate::input::AreaKind;
use crate::measures::account::{Account, Charge};
use crate::measures::outside::{Cause, likely_cause};
use crate::symbols::Pattern;
use crate::words::{bytes, count, counted};

/// This much matters in a process of any size.
const LARGE_BYTES: u64 = 64 << 20;

pub(super) fn find(evidence: &Evidence, account: &Account) -> Vec<Finding> {
    let (memory, census) = (&account.memory, &account.census);
    let in_ram = memory.anonymous_bytes.saturating_add(memory.parts.shared);
    let least = ORDINARY_BYTES.max(in_ram / 4).min(LARGE_BYTES);
    type Describe = fn(&Evidence, &Account, u64) -> Finding;
    let kinds: [(u64, Describe); 6] = [
        (memory.parts.mappings, mappings),
        (memory.parts.shared, shared),
        (memory.parts.stacks, stacks),
        (census.blank.bytes(), huge_pages),
        (census.copied.bytes(), copied),
        (memory.parts.unexplained, unexplained),
    ];
    let large = kinds.into_iter().filter(|kind| kind.0 >= least);
    large.map(|(amount, describe)| describe(evidence, account, amount)).collect()
}

/// A finding that reads "`amount` `what`, from SITE. `advice`". SITE has the largest `part`.
fn charged(
    (evidence, account, amount): (&Evidence, &Account, u64),
    kind: Kind,
    part: fn(&Charge) -> u64,
    [what, advice]: [&str; 2],
) -> Finding {
    let site = evidence.charged(account, part).into_iter().next();
    let text = format!("{} {what}{}. {advice}", bytes(amount), from_whom(site.as_ref(), amount));
    Finding::new(kind, amount, site, text)
}

fn mappings(evidence: &Evidence, account: &Account, amount: u64) -> Finding {
    let advice = match likely_cause(evidence.meta, account.memory.heap_bytes, true) {
        Cause::OwnMalloc => &format!(
            "It probably belongs to the malloc in {}, which the tracer cannot see.",
            evidence.meta.process.shadowed_by
        ),
        Cause::PythonPools => {
            "Python keeps its small objects in such memory: record with PYTHONMALLOC=malloc to see inside it."
        }
        Cause::Jvm => {
            "The JVM keeps its heap and its code in such memory: -Xmx limits the heap, and -XX:NativeMemoryTracking=summary shows the rest."
        }
        Cause::OwnMappings | Cause::StacksAndData => "No setting of malloc changes it.",
    };
    let what = "is memory that the program mapped itself";
    charged((evidence, account, amount), Kind::Mappings, |it| it.mappings, [what, advice])
}

fn shared(evidence: &Evidence, account: &Account, amount: u64) -> Finding {
    let advice =
        "It counts in the RSS of every process that uses it, and no setting of malloc changes it.";
    charged((evidence, account, amount), Kind::Shared, |it| it.shared, ["is shared memory", advice])
}

fn huge_pages(evidence: &Evidence, account: &Account, amount: u64) -> Finding {
    let what = "holds only zeroes, and is probably in RAM only because it lies in huge pages";
    let environment = &evidence.meta.process.environment;
    let advice = match environment.iter().find(|variable| asks_for_huge_pages(variable)) {
        Some(variable) => &format!("Try running without the huge pages that {variable} asks for."),
        None if account.census.asked_for_huge_pages => {
            "Try leaving out the program's madvise(MADV_HUGEPAGE) for this memory."
        }
        None => "Try setting /sys/kernel/mm/transparent_hugepage/enabled to madvise.",
    };
    charged((evidence, account, amount), Kind::HugePages, |it| it.blank, [what, advice])
}

fn asks_for_huge_pages(variable: &str) -> bool {
    let of_glibc = GLIBC.settings_in(&[variable.into()]);
    variable.contains("thp:always") || of_glibc.get("hugetlb").is_some_and(|value| value != "0")
}

fn copied(evidence: &Evidence, account: &Account, amount: u64) -> Finding {
    let what = "was shared with the parent process until one of them wrote to it";
    let advice = match evidence.meta.process.executable.contains("python") {
        true => {
            "Python's garbage collector writes to every object: try gc.freeze() before the fork."
        }
        false => {
            "Try keeping the data that changes apart from the data that the processes only read."
        }
    };
    charged((evidence, account, amount), Kind::Copied, |it| it.copied, [what, advice])
}

fn stacks(evidence: &Evidence, account: &Account, amount: u64) -> Finding {
    let census = &account.census;
    let stacks = census.areas.iter().filter(|area| area.kind == AreaKind::Stack).count() as u64;
    let ended = stacks.saturating_sub(census.threads);
    // glibc allocates a TLS table in pthread_create and keeps it as long as the thread's stack. So
    // those blocks show which code started the threads.
    let creation = Pattern::from("*pthread_create*");
    let tables =
        account.by_stack.iter().filter(|it| evidence.symbols.passes_through(*it.0, &creation));
    let shares = tables.map(|(&stack, it)| (stack, amount / stacks.max(1) * it.count.min(stacks)));
    let site =
        evidence.sites(shares, |stack| (account.by_stack[&stack].count, 0)).into_iter().next();
    let started = site
        .as_ref()
        .map(|site| format!(", {} of them started by {}", count(site.count), site.label()));
    let advice = match ended > stacks / 2 {
        true => format!(
            "{} of the threads have ended, and a stack stays until its thread is joined. Try joining or detaching them.",
            count(ended)
        ),
        false => "Try fewer threads, or smaller buffers on their stacks.".into(),
    };
    let text = format!(
        "{} is the stacks of {}{}. {advice}",
        bytes(amount),
        counted(stacks, "thread"),
        started.unwrap_or_default()
    );
    Finding::new(Kind::Stacks, amount, site, text)
}

fn unexplained(evidence: &Evidence, _: &Account, amount: u64) -> Finding {
    let process = &evidence.meta.process;
    let why = match () {
        () if process.format == "snapshot" => {
            &format!("A snapshot cannot look inside {}'s heap", process.allocator)
        }
        () if evidence.paused => "It may have been allocated while recording was paused",
        () => "It may have been mapped by direct system calls, which the tracer cannot see",
    };
    let text =
        format!("{} is private memory that the trace does not explain. {why}.", bytes(amount));
    Finding::new(Kind::Unexplained, amount, None, text)
}

#[cfg(test)]
mod tests {
    use super::asks_for_huge_pages;

    #[test]
    fn turning_huge_pages_off_does_not_ask_for_them() {
        assert!(asks_for_huge_pages("GLIBC_TUNABLES=glibc.malloc.hugetlb=1"));
        assert!(asks_for_huge_pages("MALLOC_CONF=narenas:1,thp:always"));
        assert!(!asks_for_huge_pages("GLIBC_TUNABLES=glibc.malloc.hugetlb=0"));
    }
}
