use std::fs::{File, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail};

use super::common;
use super::sites::{NamingArgs, SelectionArgs};
use crate::input::{Trace, native};
use crate::measures::sites::{Key, history};
use crate::output::export::{csv, folded, massif, perfetto, pprof, rep};
use crate::symbols::Symbols;

/// Convert a trace for flame graphs, pprof, Massif, Perfetto, spreadsheets or malloc-lab drivers
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// What to write [default: what the name of the output suggests]
    #[arg(short, long)]
    format: Option<Format>,
    /// Write to this file, not to stdout
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// What weighs a stack in folded, pprof and sites-csv [default: live]
    #[arg(long, value_name = "KEY")]
    by: Option<Key>,
    #[command(flatten)]
    naming: NamingArgs,
    #[command(flatten)]
    selection: SelectionArgs,
}

const EXAMPLE: &str = "\
Example:
  analyze export --format folded --by pinned | inferno-flamegraph > pinned.svg
  analyze export -o heap.pb.gz && pprof -top heap.pb.gz
  analyze export -o massif.out && ms_print massif.out";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// One line a stack, for flame graphs (.folded)
    Folded,
    /// Every key in one profile (.pb.gz, .pprof)
    Pprof,
    /// Live bytes over the run, with call trees (massif.out, .massif)
    Massif,
    /// Live, heap and resident bytes as counters, and the markers (.json)
    Perfetto,
    /// One row a call (.csv)
    Csv,
    /// One row a site
    SitesCsv,
    /// The calls as a malloc-lab trace (.rep)
    Rep,
}

impl Format {
    fn suggested_by(path: &Path) -> Option<Format> {
        let name = path.file_name()?.to_str()?.to_ascii_lowercase();
        Some(match name.strip_suffix(".pb.gz").map_or(name.rsplit('.').next()?, |_| "pprof") {
            "folded" => Format::Folded,
            "pprof" => Format::Pprof,
            "json" => Format::Perfetto,
            "csv" => Format::Csv,
            "rep" => Format::Rep,
            _ if name.contains("massif") => Format::Massif,
            _ => return None,
        })
    }
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let suggested = || args.output.as_deref().and_then(Format::suggested_by);
    let format = args.format.or_else(suggested).context(
        "choose what to write with --format folded, pprof, massif, perfetto, csv, sites-csv or rep",
    )?;
    let ranks = matches!(format, Format::Folded | Format::Pprof | Format::SitesCsv);
    if !ranks && (args.by.is_some() || args.selection != SelectionArgs::default()) {
        bail!(
            "this format holds the whole run; --by, --at and the filters are for folded, pprof and sites-csv"
        );
    }
    if format == Format::Pprof && args.output.is_none() && io::stdout().is_terminal() {
        bail!("a pprof profile is binary; write it to a file with -o heap.pb.gz");
    }
    let trace = common::open(&args.trace)?;
    match &args.output {
        Some(path) => write_file(path, &[&args.trace], |file| export(&args, format, &trace, file))?,
        None => export(&args, format, &trace, out)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn export(args: &Args, format: Format, trace: &Trace, out: &mut dyn Write) -> Result<()> {
    let (meta, key) = (&trace.meta, args.by.unwrap_or(Key::Live));
    let symbols = Symbols::new(&meta.stacks, &args.naming.options());
    let list = |cumulative| args.selection.list(trace, &symbols, key, cumulative);
    match format {
        Format::Folded => {
            let (listing, totals) = list(key.is_cumulative())?;
            if listing.sites.is_empty() {
                common::warn(&format!(
                    "no stack has any weight by {} at {}",
                    key.name(),
                    listing.at
                ));
            }
            folded::write(out, &totals, &symbols, key)?
        }
        Format::Pprof => {
            let (_, mut totals) = list(true)?;
            args.selection.forget_runtime_leaks(&mut totals, &symbols);
            pprof::write(out, &totals, &symbols, meta, key)?
        }
        Format::SitesCsv => csv::write_sites(out, &list(key.is_cumulative())?.0)?,
        Format::Massif => massif::write(out, &history::samples(trace)?, &symbols, meta)?,
        Format::Perfetto if !meta.has.time => {
            bail!("this trace has no times; use --format massif, whose clock counts bytes")
        }
        Format::Perfetto => perfetto::write(out, &history::course(trace)?, meta)?,
        Format::Csv => csv::write_calls(out, trace, &symbols)?,
        Format::Rep => rep::write(out, trace)?,
    }
    Ok(())
}

/// Replaces `path` only once `write` has succeeded, and never if it is a trace or among `inputs`.
pub fn write_file(
    path: &Path,
    inputs: &[&PathBuf],
    write: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    let fill = |file: &File| {
        let mut file = BufWriter::with_capacity(1 << 16, file);
        write(&mut file)?;
        file.flush().with_context(cannot_write)
    };
    // A pipe or a device, such as /dev/stdout, cannot be replaced.
    if path.starts_with("/dev") && !path.starts_with("/dev/shm") || path.exists() && !path.is_file()
    {
        return fill(&File::options().append(true).open(path).with_context(cannot_write)?);
    }
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    if inputs.iter().any(|input| input.canonicalize().is_ok_and(|input| input == target))
        || File::open(path).is_ok_and(|file| native::recognises(&file))
    {
        bail!("{}: that would replace a trace or an input; name another file", cannot_write());
    }
    let mut builder = tempfile::Builder::new();
    let temporary =
        builder.permissions(Permissions::from_mode(0o666)).tempfile_in(target.with_file_name("."));
    // The error would name the temporary file, which means nothing to the user.
    let temporary = temporary.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => anyhow!("{}: its directory does not exist", cannot_write()),
        kind => anyhow!("{}: {kind}", cannot_write()),
    })?;
    fill(temporary.as_file())?;
    if let Ok(replaced) = target.metadata() {
        temporary.as_file().set_permissions(replaced.permissions()).with_context(cannot_write)?;
    }
    temporary.persist(target).map(drop).with_context(cannot_write)
}
