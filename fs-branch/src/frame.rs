//! The unit of all stored state: a length, a CRC-32 and a value in postcard's wire format.
//!
//! The order of the fields and variants of every stored type is therefore part of the store's format.

use std::fs::File;
use std::io::{self, Read};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::damage;

const HEADER: usize = 8;

pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = postcard::to_extend(value, vec![0; HEADER]).map_err(io::Error::other)?;
    let length = u32::try_from(bytes.len() - HEADER).map_err(io::Error::other)?;
    let checksum = crc32fast::hash(&bytes[HEADER..]);
    bytes[..4].copy_from_slice(&length.to_le_bytes());
    bytes[4..HEADER].copy_from_slice(&checksum.to_le_bytes());
    Ok(bytes)
}

/// The first value in `bytes`, and what follows it. `None` if it is cut short or altered.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    (crc32fast::hash(payload) == u32::from_le_bytes(*checksum)).then_some(())?;
    Some((postcard::from_bytes(payload).ok()?, rest))
}

/// The one value in the rest of `file`.
pub(crate) fn read<T: DeserializeOwned>(mut file: &File) -> io::Result<T> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    match decode(&bytes) {
        Some((value, [])) => Ok(value),
        _ => Err(damage("its checksum is wrong")),
    }
}
