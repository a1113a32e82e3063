//! From registers to a handler's arguments, and from its result to a register.

use alloc::format;
use alloc::string::String;

use crate::Result;
use crate::mm::uaccess::Pointer;
use crate::process::Caller;

/// How much of a string a trace shows.
const TRACED_LEN: usize = 4096;

pub trait Argument: Sized {
    fn decode(raw: u64) -> Self;

    fn describe(raw: u64, _caller: &Caller) -> String {
        format!("{raw:#x}")
    }
}

pub trait Answer {
    fn encode(self) -> u64;
}

/// A program's pointer to a C string.
#[derive(Clone, Copy)]
pub struct Text(pub u64);

macro_rules! integers {
    ($($integer:ty: $format:literal),*) => {$(
        impl Argument for $integer {
            fn decode(raw: u64) -> Self {
                raw as Self
            }

            fn describe(raw: u64, _: &Caller) -> String {
                format!($format, raw as Self)
            }
        }

        impl Answer for $integer {
            fn encode(self) -> u64 {
                self as u64
            }
        }
    )*};
}

integers!(u16: "{:#o}", i32: "{}", u32: "{:#x}", i64: "{}", u64: "{:#x}", usize: "{}");

impl<T> Argument for Pointer<T> {
    fn decode(raw: u64) -> Self {
        Self::new(raw)
    }
}

impl Argument for Text {
    fn decode(raw: u64) -> Self {
        Self(raw)
    }

    fn describe(raw: u64, caller: &Caller) -> String {
        caller
            .read_string(raw, TRACED_LEN)
            .map_or_else(|_| format!("{raw:#x}"), |text| format!("\"{}\"", text.escape_ascii()))
    }
}

impl Answer for () {
    fn encode(self) -> u64 {
        0
    }
}

pub trait Handler<Arguments> {
    fn invoke(self, caller: &mut Caller) -> Result<u64>;

    fn describe(self, caller: &Caller) -> String;
}

macro_rules! handlers {
    ($(($($argument:ident $register:ident),*))*) => {$(
        impl<Function, Value: Answer, $($argument: Argument),*> Handler<($($argument,)*)> for Function
        where
            Function: FnOnce(&mut Caller, $($argument),*) -> Result<Value>,
        {
            #[inline]
            fn invoke(self, caller: &mut Caller) -> Result<u64> {
                $(let $register = $argument::decode(caller.registers.$register);)*
                self(caller, $($register),*).map(Value::encode)
            }

            fn describe(self, _caller: &Caller) -> String {
                let arguments: &[String] = &[$($argument::describe(_caller.registers.$register, _caller)),*];
                arguments.join(", ")
            }
        }
    )*};
}

handlers! {
    ()
    (A rdi)
    (A rdi, B rsi)
    (A rdi, B rsi, C rdx)
    (A rdi, B rsi, C rdx, D r10)
    (A rdi, B rsi, C rdx, D r10, E r8)
    (A rdi, B rsi, C rdx, D r10, E r8, F r9)
}
