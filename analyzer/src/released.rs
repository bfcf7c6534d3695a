//! The paths under which version 0.1 published items that have moved since.
//!
//! Programs written against it keep compiling through these. Each module here is merged into the
//! module of that name by one `pub use` there. New code uses the items' own paths.

pub mod root {
    pub mod heap {
        pub use crate::heap_state::{Stretch as Run, *};
        pub use crate::input::MAX_BLOCK_SIZE;
    }
}

impl crate::heap_state::HeapState {
    #[doc(hidden)]
    pub fn follow_in_runs(
        &mut self,
        trace: &crate::input::Trace,
        follower: &mut impl crate::heap_state::Follower,
    ) -> anyhow::Result<()> {
        self.follow_in_stretches(trace, follower)
    }
}

pub mod symbols {
    pub use crate::words::{bare_name, file_name};
}

pub mod measures {
    pub use crate::answer::report;

    pub mod check {
        pub use crate::answer::check::{Checked as Run, *};
    }

    pub mod diagnosis {
        pub use crate::answer::diagnosis::*;
        pub use crate::answer::findings::estimate::explain_outside;

        pub fn moment_in_words(moment: &crate::measures::moments::Moment) -> String {
            moment.in_words()
        }
    }

    pub mod frag {
        pub use crate::answer::family;
        pub use crate::answer::frag::*;
        pub use crate::measures::state::{Focus, Moments};

        pub mod failures {
            pub use crate::measures::failures::{Cause, Failure};
        }

        pub mod growth {
            pub use crate::measures::heap_growth::{Growth, LARGE_REQUEST};
        }

        pub mod outside {
            pub use crate::measures::outside::{Cause, Outside};
        }

        pub mod state {
            pub use crate::measures::state::{Pool, State, site_of_block};
        }
    }

    pub mod fragmentation {
        pub use crate::measures::external::{Fragmentation, Summary, Tracker};
    }
}

pub mod measures_moments {
    pub use crate::words::parse_time;
}

pub mod replay {
    pub use crate::answer::verdict::replay as run;
}

pub mod output_export_csv {
    pub use crate::cli::export::write_calls;
}

pub mod output_export_rep {
    pub use crate::cli::export::write_requests as write;
}

pub mod output_text {
    pub use crate::words::{
        bytes, count, counted, duration, or_unknown, percent, printable, printable_lines,
        shell_word,
    };
}

pub mod output_text_replay {
    pub use crate::answer::verdict::sentences as verdict_sentences;
}

pub mod output_text_sites {
    pub use crate::words::{place, short_name};

    pub fn label(site: &crate::measures::sites::Site) -> String {
        site.label()
    }
}
