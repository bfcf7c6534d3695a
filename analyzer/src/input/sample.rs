//! The gate that keeps a sampled trace from being read as a whole one.

use anyhow::{Result, bail};
use tracemalloc_trace::Sample;

use super::{Metadata, Trace};

impl Metadata {
    /// `None` if the trace has every block.
    pub(crate) fn sample(&self) -> Option<Sample> {
        self.stacks.sample
    }

    #[cfg(test)]
    pub(crate) fn set_sample(&mut self, sample: Sample) {
        self.stacks.sample = Some(sample);
    }

    /// The warnings, without the one for readers that know nothing of samples.
    pub(crate) fn warnings_to_show(&self) -> impl Iterator<Item = &String> {
        self.warnings.iter().filter(|text| self.sample().is_none() || *text != Sample::WARNING)
    }
}

impl Trace {
    /// Refuses a sample.
    pub(crate) fn whole(self) -> Result<Trace> {
        let Some(sample) = self.meta.sample() else { return Ok(self) };
        bail!(
            "cannot use {} for this: it is a sample with the blocks on 1 page in {}, and this needs every call; use `analyze frag`, `why` or `timeline`, or record again without --sample",
            self.path.display(),
            sample.one_in()
        )
    }
}
