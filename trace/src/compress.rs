//! Compresses columns with zstd, where that is worth the traced program's time.

use std::marker::PhantomData;
use std::ptr::NonNull;

use zstd_sys::ZSTD_cParameter::{self, *};
use zstd_sys::{ZSTD_CCtx, ZSTD_compressionParameters};

use crate::columns::COLUMNS;

/// Level 1 with a window and table cut down to what a column needs, to keep the tracer small.
const COMPRESSION: ZSTD_compressionParameters = ZSTD_compressionParameters {
    windowLog: 16,
    chainLog: 12,
    hashLog: 12,
    searchLog: 1,
    minMatch: 7,
    targetLength: 0,
    strategy: zstd_sys::ZSTD_strategy::ZSTD_fast,
};

/// By column: how many bytes the search for repeats may skip at a time. Times and stack ids have
/// only chance repeats, which cost more time than they save space, so they are only entropy-coded.
const SEARCH_STEP: [i32; COLUMNS] = [0, 8, NO_SEARCH, NO_SEARCH, 4, NO_SEARCH];
const NO_SEARCH: i32 = 1 << 16;

/// Shorter columns gain less than a frame costs.
const MIN_COMPRESSED_COLUMN: usize = 64;

/// A column this long that does not lose a third is mostly noise, which is also the slowest to
/// compress.
const TELLING_COLUMN: usize = 4096;
/// For how many blocks a column is stored as it is, once it has been noise so many times in a row.
/// One time says little, as blocks of different lanes take turns.
const PAUSES: [u8; 6] = [0, 0, 0, 3, 7, 15];

#[derive(Clone, Copy, Default)]
struct Noise {
    times_in_a_row: usize,
    blocks_to_pause: u8,
}

pub(crate) struct Compressor<'a> {
    zstd: NonNull<ZSTD_CCtx>,
    noise: [Noise; COLUMNS],
    memory: PhantomData<&'a mut [u8]>,
}

impl<'a> Compressor<'a> {
    pub fn bytes_needed() -> usize {
        // SAFETY: the function only computes with its argument.
        unsafe { zstd_sys::ZSTD_estimateCCtxSize_usingCParams(COMPRESSION) }.next_multiple_of(8)
    }

    /// `None` if `memory` is too short, or not aligned to 8.
    pub fn new(memory: &'a mut [u8]) -> Option<Compressor<'a>> {
        /// Without it, a search step turns entropy coding off.
        const CODE_LITERALS: (ZSTD_cParameter, u32) = (ZSTD_c_experimentalParam5, 1);
        // SAFETY: the memory is the context's alone for all of `'a`, and zstd checks the rest.
        let zstd =
            unsafe { zstd_sys::ZSTD_initStaticCCtx(memory.as_mut_ptr().cast(), memory.len()) };
        let mut compressor = Compressor {
            zstd: NonNull::new(zstd)?,
            noise: Default::default(),
            memory: PhantomData,
        };
        let settings = [
            (ZSTD_c_windowLog, COMPRESSION.windowLog),
            (ZSTD_c_chainLog, COMPRESSION.chainLog),
            (ZSTD_c_hashLog, COMPRESSION.hashLog),
            (ZSTD_c_minMatch, COMPRESSION.minMatch),
            (ZSTD_c_strategy, COMPRESSION.strategy as u32),
            (ZSTD_c_contentSizeFlag, 0),
            CODE_LITERALS,
        ];
        settings.into_iter().try_for_each(|(name, value)| compressor.set(name, value as i32))?;
        Some(compressor)
    }

    fn set(&mut self, name: ZSTD_cParameter, value: i32) -> Option<()> {
        // SAFETY: the context is valid and ours.
        let failed = unsafe {
            zstd_sys::ZSTD_isError(zstd_sys::ZSTD_CCtx_setParameter(
                self.zstd.as_ptr(),
                name,
                value,
            ))
        };
        (failed == 0).then_some(())
    }

    /// `None` if the column with this index is better stored as it is.
    pub fn compress<'b>(
        &mut self,
        index: usize,
        column: &[u8],
        frame: &'b mut [u8],
    ) -> Option<&'b [u8]> {
        let is_telling = column.len() >= TELLING_COLUMN;
        if is_telling && self.noise[index].blocks_to_pause > 0 {
            self.noise[index].blocks_to_pause -= 1;
            return None;
        }
        if column.len() < MIN_COMPRESSED_COLUMN {
            return None;
        }
        let len = self.frame(SEARCH_STEP[index], column, frame)?;
        if is_telling {
            let is_noise = len > column.len() / 3 * 2;
            let times = if is_noise { self.noise[index].times_in_a_row + 1 } else { 0 };
            let times_in_a_row = times.min(PAUSES.len() - 1);
            self.noise[index] = Noise { times_in_a_row, blocks_to_pause: PAUSES[times_in_a_row] };
        }
        // Error codes are huge numbers, so they fail this test too.
        (len < column.len()).then(|| &frame[..len])
    }

    /// The same for bytes that are no column.
    pub fn compress_other<'b>(&mut self, plain: &[u8], frame: &'b mut [u8]) -> Option<&'b [u8]> {
        if plain.len() < MIN_COMPRESSED_COLUMN {
            return None;
        }
        self.frame(0, plain, frame).filter(|&len| len < plain.len()).map(|len| &frame[..len])
    }

    /// The length of the frame, or one of zstd's error codes.
    fn frame(&mut self, search_step: i32, plain: &[u8], frame: &mut [u8]) -> Option<usize> {
        self.set(ZSTD_c_targetLength, search_step)?;
        // SAFETY: the context is valid and ours, and both lengths are those of their buffers.
        Some(unsafe {
            zstd_sys::ZSTD_compress2(
                self.zstd.as_ptr(),
                frame.as_mut_ptr().cast(),
                frame.len(),
                plain.as_ptr().cast(),
                plain.len(),
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lasting_noise_pauses_its_own_column_for_a_while() {
        let mut memory = vec![0; Compressor::bytes_needed()];
        let mut compressor = Compressor::new(&mut memory).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..TELLING_COLUMN).map(|_| rng.u8(..100)).collect();
        let mut is_compressed = |index, column: &[u8]| {
            compressor.compress(index, column, &mut [0; 2 * TELLING_COLUMN]).is_some()
        };
        let pattern = [7; TELLING_COLUMN];
        assert!((0..9).all(|_| is_compressed(0, &noise) && is_compressed(0, &pattern)));
        assert!((0..3).all(|_| is_compressed(0, &noise) && is_compressed(1, &pattern)));
        assert_eq!((0..100).take_while(|_| !is_compressed(0, &pattern)).count(), 3);
    }
}
