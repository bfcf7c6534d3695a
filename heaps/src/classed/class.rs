//! Size classes: 32, 48, 64, 96, 128, ... Even classes are 2ⁿ and odd ones 3·2ⁿ.

use crate::spec::Classes;

pub(super) const SMALLEST: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Class(pub usize);

impl Class {
    /// The smallest class of at least `size` bytes, which must be `SMALLEST` or more.
    #[inline]
    pub fn holding(size: usize, classes: Classes) -> Self {
        let power = size.next_power_of_two();
        let class = 2 * (power / SMALLEST).ilog2() as usize;
        let three = classes == Classes::Pow2And3 && class > 0 && size <= power / 4 * 3;
        Self(class - usize::from(three))
    }

    /// The class of a block's exact size.
    #[inline]
    pub fn of(size: usize) -> Self {
        Self::holding(size, Classes::Pow2And3)
    }

    /// The classes of at most `size` bytes, largest first.
    pub fn up_to(size: usize, classes: Classes) -> impl Iterator<Item = Self> {
        let count = (size / SMALLEST).checked_ilog2().map_or(0, |power| 2 * power as usize + 2);
        let allowed = move |class: &Self| classes == Classes::Pow2And3 || class.0.is_multiple_of(2);
        (0..count).rev().map(Self).filter(allowed).filter(move |class| class.size() <= size)
    }

    #[inline]
    pub fn size(self) -> usize {
        (SMALLEST + self.0 % 2 * SMALLEST / 2) << (self.0 / 2)
    }

    /// The smallest class of the same series.
    #[inline]
    pub fn unit(self) -> Self {
        Self(self.0 % 2)
    }

    #[inline]
    pub fn doubled(self) -> Self {
        Self(self.0 + 2)
    }

    /// Whether `offset` is a multiple of the size.
    #[inline]
    pub fn divides(self, offset: usize) -> bool {
        let power = self.size().trailing_zeros();
        offset.trailing_zeros() >= power && (self.0.is_multiple_of(2) || offset.is_multiple_of(3))
    }
}
