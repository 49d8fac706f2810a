//! Typed arguments.
//!
//! [`Call::arg`] gives one register as a type. [`Call::args`] gives a whole [`Family`](crate::Family)
//! one shape, so a handler need not care whether the guest used `open` or `openat2`. Neither touches
//! guest memory: a pointer stays a pointer until the handler reads it.

/// Declares structs of arguments.
macro_rules! shapes {
    ($(#[$doc:meta] $name:ident { $(#[$field_doc:meta] $vis:vis $field:ident: $type:ty,)* })*) => {$(
        #[$doc]
        #[derive(Debug, Clone, Copy)]
        #[non_exhaustive]
        pub struct $name {
            $(#[$field_doc] $vis $field: $type,)*
        }
    )*};
}

mod buffers;
mod folders;
mod paths;
mod shapes;
mod sockets;
mod status;
mod strings;

use std::marker::PhantomData;

pub use buffers::{Buffers, Read, Write};
pub use folders::{DirEntry, ReadDir};
pub(crate) use paths::How;
pub use paths::{FileArg, Open, OpenHow, PathArg};
pub use shapes::{
    Access, Chmod, Chown, Link, Mkdir, Mknod, Mmap, ReadLink, Remove, Rename, Spawn, Symlink,
};
pub use sockets::{Accept, AddressArg, Bind, Connect, Receive, Send, Socket};
pub use status::{FileStatus, Stat, Timestamp};
pub use strings::Exec;

use crate::handler::Call;

/// A type that one argument register can hold.
pub trait FromRegister {
    /// Converts as the kernel does: a 32-bit type ignores the upper half.
    fn from_register(register: u64) -> Self;
}

/// A value for one argument register, for [`Call::set_arg`].
pub trait ToRegister {
    /// Converts as C does: a signed type is extended with its sign.
    fn to_register(self) -> u64;
}

/// The arguments of a call or a family of calls.
pub trait Decode: Sized {
    /// `None` if `call` is of another kind.
    fn decode(call: &Call) -> Option<Self>;
}

/// A value with a fixed layout in guest memory.
pub trait Plain: Sized {
    /// Its size in bytes.
    const SIZE: usize;
    /// Builds it from exactly `SIZE` bytes.
    fn from_bytes(bytes: &[u8]) -> Self;
    /// Stores it into exactly `SIZE` bytes.
    fn to_bytes(&self, bytes: &mut [u8]);
}

macro_rules! integers {
    ($($int:ty)*) => {$(
        impl FromRegister for $int {
            fn from_register(register: u64) -> Self {
                register as Self
            }
        }

        impl ToRegister for $int {
            fn to_register(self) -> u64 {
                self as u64
            }
        }

        impl Plain for $int {
            const SIZE: usize = size_of::<Self>();

            fn from_bytes(bytes: &[u8]) -> Self {
                Self::from_ne_bytes(std::array::from_fn(|i| bytes[i]))
            }

            fn to_bytes(&self, bytes: &mut [u8]) {
                bytes.copy_from_slice(&self.to_ne_bytes());
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 usize i16 i32 i64);

impl<T: Plain, const N: usize> Plain for [T; N] {
    const SIZE: usize = T::SIZE * N;

    fn from_bytes(bytes: &[u8]) -> Self {
        std::array::from_fn(|i| T::from_bytes(&bytes[i * T::SIZE..][..T::SIZE]))
    }

    fn to_bytes(&self, bytes: &mut [u8]) {
        for (item, bytes) in self.iter().zip(bytes.chunks_mut(T::SIZE)) {
            item.to_bytes(bytes);
        }
    }
}

/// The address of a `T` in the guest, for [`Call::read`] and [`Call::write`].
#[derive(Debug)]
pub struct GuestPtr<T>(u64, PhantomData<fn() -> T>);

impl<T> GuestPtr<T> {
    /// A pointer to `address`.
    pub const fn new(address: u64) -> Self {
        Self(address, PhantomData)
    }

    /// The address in the guest.
    pub const fn address(self) -> u64 {
        self.0
    }

    /// Whether the guest passed `NULL`.
    pub const fn is_null(self) -> bool {
        self.0 == 0
    }
}

impl<T> Clone for GuestPtr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for GuestPtr<T> {}

impl<T> FromRegister for GuestPtr<T> {
    fn from_register(register: u64) -> Self {
        Self::new(register)
    }
}

impl<T> ToRegister for GuestPtr<T> {
    fn to_register(self) -> u64 {
        self.0
    }
}

/// The address of a NUL-terminated string, for [`Call::read_string`] and [`Call::read_path`].
pub type GuestStr = GuestPtr<std::ffi::CString>;
