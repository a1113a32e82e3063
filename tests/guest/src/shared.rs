//! Memory that forked processes share, and that no transaction isolates or rolls back.

use libc::{MAP_ANONYMOUS, MAP_SHARED, PROT_READ, PROT_WRITE, SYS_mmap};

use crate::sys;

/// `value` should hold only atomics. It is never freed.
pub fn shared<T: Sync>(value: T) -> &'static T {
    let address =
        sys!(SYS_mmap, 0, size_of::<T>(), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    let place = address as *mut T;
    // SAFETY: the mapping is new, large enough, aligned to a page, and never unmapped.
    unsafe {
        place.write(value);
        &*place
    }
}
