//! The processes of a service, side by side.

use crate::answer::service::Service;
use crate::output::text::{Table, paragraph};
use crate::words::{bytes, count, file_name, or_unknown};

const MAX_ROWS: usize = 12;

pub(crate) fn table(service: &Service) -> String {
    let processes = format!("{} processes", count(service.processes.len() as u64));
    let title = match service.total {
        Some(total) => format!(
            "At their peak, {processes} held {} together, counting each shared page once. Their RSS then added up to {}.",
            bytes(total.proportional_bytes),
            bytes(total.rss_bytes)
        ),
        None => format!(
            "What these {processes} held together is unknown, as not every trace has measured it."
        ),
    };
    let mut table =
        Table::new(&[">pid", "program", ">RSS", ">anonymous", "first finding", "trace"]);
    for process in service.processes.iter().take(MAX_ROWS) {
        let finding = process.findings.first();
        table.row([
            or_unknown(process.pid, |pid| pid.to_string()),
            file_name(&process.executable).into(),
            or_unknown(process.rss_bytes, bytes),
            or_unknown(process.memory.as_ref().map(|memory| memory.anonymous_bytes), bytes),
            finding.map_or("none".into(), |it| format!("{} {}", it.amount(), it.kind.name())),
            process.path.clone(),
        ]);
    }
    let more = match service.processes.len().saturating_sub(MAX_ROWS) {
        0 => String::new(),
        smaller => format!("  and {} smaller; --json lists them\n", count(smaller as u64)),
    };
    format!("{}{table}{more}\nThe first of them:\n\n", paragraph(&title))
}
