//! I/O ports.

use core::marker::PhantomData;
use core::ops::Range;

use x86_64::instructions::port::{Port, PortRead, PortWrite};

use super::Word;

/// The i8042's two, the VGA's CRT controller, and PCI configuration space. Other ports belong to this crate's timers
/// and interrupt controllers, or to nobody.
const FOR_DRIVERS: [Range<usize>; 4] = [0x60..0x61, 0x64..0x65, 0x3d4..0x3d6, 0xcf8..0xd00];

/// A port that is read and written a `T` at a time.
pub struct IoPort<T>(u16, PhantomData<T>);

impl<T: Word + PortRead + PortWrite> IoPort<T> {
    /// Panics if the port is not for drivers. In a constant, that stops the build.
    pub const fn new(number: u16) -> Self {
        let (start, mut index) = (number as usize, 0);
        while start < FOR_DRIVERS[index].start || start + size_of::<T>() > FOR_DRIVERS[index].end {
            index += 1;
            assert!(index < FOR_DRIVERS.len(), "the port is not for drivers");
        }
        Self(number, PhantomData)
    }

    pub fn read(&self) -> T {
        // SAFETY: the port is one of `FOR_DRIVERS`, through which the CPU reaches no memory.
        unsafe { Port::new(self.0).read() }
    }

    pub fn write(&self, value: T) {
        // SAFETY: as in `read`.
        unsafe { Port::new(self.0).write(value) }
    }
}
