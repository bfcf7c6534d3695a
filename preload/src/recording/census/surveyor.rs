//! Carries one census after another through its steps, a slice of time at a time.

use tracemalloc_census::{Error, Files, Plan, Survey};
use tracemalloc_trace::Packer;

use crate::files::Descriptor;
use crate::sys::{clock, memory};

/// A census that has begun.
pub(super) struct Job {
    pub plan: Plan,
    /// When it began, on the records' clock.
    pub tick: u64,
    /// The nanoseconds that it may still spend on glibc's caches.
    pub patience: u64,
}

pub(super) struct Surveyor {
    /// All of [`Files::NAMES`] but the first, which the sampler of RSS has open.
    files: [Descriptor; 4],
    survey: Option<Survey<'static>>,
    /// The address of the survey's memory, and its length in words.
    memory: (usize, usize),
    pub job: Option<Job>,
}

// SAFETY: the survey's memory belongs to no thread.
unsafe impl Send for Surveyor {}

pub(super) fn nanos() -> u64 {
    clock::nanos(libc::CLOCK_MONOTONIC)
}

/// Counts only the nanoseconds for which this thread runs. Otherwise a busy machine would spread
/// every census over many calls.
pub(super) struct Slice {
    pub start: u64,
    ran_before: Option<u64>,
    len: u64,
}

impl Slice {
    pub fn new(len: u64) -> Slice {
        Slice { start: nanos(), ran_before: clock::thread_nanos(), len }
    }

    pub fn used(&self) -> u64 {
        let ran = clock::thread_nanos().zip(self.ran_before);
        ran.map_or_else(|| nanos() - self.start, |(now, then)| now.saturating_sub(then))
    }

    /// A step that cannot be cut short must come near the start of a slice, unless the slice is
    /// very long.
    fn has_room_for_long_step(&self) -> bool {
        self.used() <= self.len / 3
    }

    fn is_over(&self) -> bool {
        nanos() - self.start >= self.len && self.used() >= self.len
    }
}

impl Surveyor {
    pub fn new() -> Surveyor {
        let files = std::array::from_fn(|index| Descriptor::of_process(Files::NAMES[index + 1]));
        Surveyor { files, survey: None, memory: (0, 0), job: None }
    }

    /// The files stay open, since a process that changes its user may no longer be allowed to open
    /// them.
    pub fn open_files(&mut self, status: i32) -> Option<Files> {
        let [maps, pagemap, memory, rollup] = self.files.each_mut().map(|file| file.get().ok());
        Some(Files::new([status, maps?, pagemap?, memory?, rollup.unwrap_or(-1)]))
    }

    pub fn close_files(&self) {
        self.files.iter().for_each(Descriptor::close);
    }

    pub fn let_go(&mut self) {
        self.files.iter_mut().for_each(Descriptor::close_for_good);
        (self.survey, self.job) = (None, None);
        let (pages, words) = std::mem::take(&mut self.memory);
        // SAFETY: the survey that had the pages is gone.
        let _ = unsafe { memory::advise(pages, 8 * words, libc::MADV_DONTNEED) };
    }

    pub fn begin(&mut self, job: Job) {
        if self.survey.is_none() {
            self.grow();
        }
        self.job = self.survey.as_mut().map(|survey| survey.begin(job.plan.clone())).and(Some(job));
    }

    /// Whether it has the pages, and so would be of use even without the caches.
    pub fn is_nearly_done(&self) -> bool {
        self.job.is_some() && self.survey.as_ref().is_some_and(Survey::has_pages)
    }

    pub fn hurry(&mut self) {
        self.job.iter_mut().for_each(|job| job.patience = 0);
        self.survey.iter_mut().for_each(Survey::hurry);
    }

    fn grow(&mut self) -> Option<()> {
        let (old, old_words) = self.memory;
        let words = Some((4 * old_words).max(Survey::FIRST_WORDS))
            .filter(|&it| it <= Survey::MOST_WORDS)?;
        let pages = memory::private_pages(8 * words, false).ok()?;
        // SAFETY: the pages are that long and never unmapped, and only this survey gets them.
        self.survey = Some(Survey::new(unsafe {
            std::slice::from_raw_parts_mut(pages.as_ptr().cast(), words)
        }));
        self.memory = (pages.as_ptr() as usize, words);
        // SAFETY: the survey that had the old pages is gone.
        let _ = unsafe { memory::advise(old, 8 * old_words, libc::MADV_DONTNEED) };
        Some(())
    }

    /// Works until `slice` is over. If that finishes the job, it gives its tick and the payload.
    pub fn work(
        &mut self,
        files: &Files,
        packer: &mut Packer,
        slice: &Slice,
    ) -> Option<(u64, &[u8])> {
        while !slice.is_over() {
            let (survey, job) = (self.survey.as_mut()?, self.job.as_mut()?);
            if job.patience == 0 {
                survey.skip_caches();
            }
            if survey.is_at_long_step() && !slice.has_room_for_long_step() {
                break;
            }
            let before = survey.is_reading_caches().then(|| slice.used());
            let stepped = survey.step(files, packer);
            if let Some(before) = before {
                job.patience = job.patience.saturating_sub(slice.used().saturating_sub(before));
            }
            match stepped {
                Ok(false) => {}
                Ok(true) => return Some((self.job.take()?.tick, self.survey.as_ref()?.payload())),
                Err(error) => {
                    let job = self.job.take().filter(|_| error == Error::Full)?;
                    self.grow()?;
                    self.begin(job);
                }
            }
        }
        None
    }
}
