//! Reaching the calling program's memory. Each copy maps what it needs, and so may sleep.

use alloc::vec::Vec;
use core::marker::PhantomData;

use escrow_abi::Errno;
use escrow_hal::user::{self, Fault};
use escrow_sync::PAGE_SIZE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Current, FaultError, FaultKind};
use crate::Result;

/// A program's pointer to a `T`.
pub struct Pointer<T>(pub u64, PhantomData<T>);

impl<T> Clone for Pointer<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Pointer<T> {}

impl<T> Pointer<T> {
    pub fn new(address: u64) -> Self {
        Self(address, PhantomData)
    }

    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    /// The element at `index`, if this points to an array.
    pub fn at(self, index: usize) -> Self {
        Self::new(self.0.wrapping_add((index * size_of::<T>()) as u64))
    }
}

impl dyn Current + '_ {
    /// Runs one of the hardware layer's copies until it meets no fault.
    #[inline]
    pub fn with_faults<T>(
        &self,
        kind: FaultKind,
        mut copy: impl FnMut() -> core::result::Result<T, Fault>,
    ) -> Result<T> {
        loop {
            match copy() {
                Ok(value) => return Ok(value),
                Err(fault) => self.fault_in_call(fault, kind)?,
            }
        }
    }

    #[cold]
    pub fn fault_in_call(&self, Fault { address }: Fault, kind: FaultKind) -> Result<()> {
        self.fault(address, kind).map_err(FaultError::in_call)
    }

    #[inline]
    pub fn read_bytes(&self, mut address: u64, into: &mut [u8]) -> Result<()> {
        for chunk in into.chunks_mut(PAGE_SIZE) {
            self.with_faults(FaultKind::Read, || user::read(address, chunk))?;
            address += chunk.len() as u64;
        }
        Ok(())
    }

    #[inline]
    pub fn write_bytes(&self, mut address: u64, from: &[u8]) -> Result<()> {
        for chunk in from.chunks(PAGE_SIZE) {
            self.with_faults(FaultKind::Write, || user::write(address, chunk))?;
            address += chunk.len() as u64;
        }
        Ok(())
    }

    #[inline]
    pub fn read<T: FromBytes + IntoBytes>(&self, pointer: Pointer<T>) -> Result<T> {
        let mut value = T::new_zeroed();
        self.read_bytes(pointer.0, value.as_mut_bytes()).map(|()| value)
    }

    #[inline]
    pub fn write<T: IntoBytes + Immutable>(&self, pointer: Pointer<T>, value: &T) -> Result<()> {
        self.write_bytes(pointer.0, value.as_bytes())
    }

    pub fn read_unless_null<T: FromBytes + IntoBytes>(&self, pointer: Pointer<T>) -> Result<Option<T>> {
        if pointer.is_null() { Ok(None) } else { self.read(pointer).map(Some) }
    }

    pub fn write_unless_null<T: IntoBytes + Immutable>(&self, pointer: Pointer<T>, value: &T) -> Result<()> {
        if pointer.is_null() { Ok(()) } else { self.write(pointer, value) }
    }

    /// The caller has bounded `count`.
    pub fn read_array<T: FromBytes + IntoBytes>(&self, pointer: Pointer<T>, count: usize) -> Result<Vec<T>> {
        let mut values: Vec<T> = core::iter::repeat_with(T::new_zeroed).take(count).collect();
        self.read_bytes(pointer.0, values.as_mut_bytes()).map(|()| values)
    }

    /// Appends a C string, without its NUL. `ENAMETOOLONG` if that leaves no room for the NUL in `limit`.
    pub fn append_string(&self, mut address: u64, limit: usize, into: &mut Vec<u8>) -> Result<()> {
        let (mut chunk, mut left) = ([0; 256], limit);
        while left != 0 {
            let chunk = &mut chunk[..left.min(256)];
            let ended = self.with_faults(FaultKind::Read, || user::read_string(address, chunk))?;
            into.extend_from_slice(&chunk[..ended.unwrap_or(chunk.len())]);
            if ended.is_some() {
                return Ok(());
            }
            (address, left) = (address + chunk.len() as u64, left - chunk.len());
        }
        Err(Errno::ENAMETOOLONG)
    }

    pub fn read_string(&self, address: u64, limit: usize) -> Result<Vec<u8>> {
        // A block of this size has its cache lines to itself, and a smaller one may share one with another CPU.
        let mut string = Vec::with_capacity(128);
        self.append_string(address, limit, &mut string).map(|()| string)
    }
}
