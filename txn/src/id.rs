//! A transaction's identity.

use core::fmt;
use core::num::NonZeroU64;

/// Names one attempt of one transaction. To ask whether it is a caller's own, use
/// [`Transaction::owns`](crate::Transaction::owns).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxId(NonZeroU64);

impl TxId {
    /// From the number that programs see, where 0 means none.
    #[inline]
    pub fn from_raw(number: u64) -> Option<Self> {
        NonZeroU64::new(number).map(Self)
    }

    #[inline]
    pub fn raw(self) -> u64 {
        self.0.get()
    }
}

impl fmt::Display for TxId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
