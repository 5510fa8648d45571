//! Codes to and from Huffman words. `lengths` has one for every code, and zero for those unused.

use napi::{Error, Result, bindgen_prelude::Uint8ArraySlice};
use napi_derive::napi;

use super::{Extent, Handle, devices::DeviceName, require, transfer::writable};
use crate::{
    bytes::huffman,
    tensor::{Elements, Kind},
};

fn with_codes<T>(x: &Handle, work: impl FnOnce(&[u16]) -> T) -> Result<T> {
    let x = x.of(Kind::Codes)?;
    match &*x.device().download(x).map_err(Error::from_reason)? {
        Elements::Codes(codes) => Ok(work(codes)),
        Elements::Values(_) => unreachable!("the kind was checked"),
    }
}

fn are_sound(lengths: &[u8]) -> bool {
    lengths.len() <= 1 << 16 && lengths.iter().all(|&length| usize::from(length) <= huffman::LONGEST)
}

/// Each code that occurs, ascending, followed by how often it does.
#[napi(catch_unwind)]
pub fn count_codes(x: &Handle) -> Result<Vec<u32>> {
    with_codes(x, |codes| {
        let mut counts = vec![0u32; 1 << 16];
        codes.iter().for_each(|&code| counts[usize::from(code)] += 1);
        (0..).zip(counts).filter(|&(_, count)| count > 0).flat_map(|(code, count)| [code, count]).collect()
    })
}

#[napi(catch_unwind)]
pub fn write_words(x: &Handle, lengths: &[u8], mut output: Uint8ArraySlice) -> Result<()> {
    require(are_sound(lengths), "a word is too long")?;
    let written = with_codes(x, |codes| huffman::write(codes, lengths, writable(&mut output)))?;
    require(written.is_some(), "the words do not fit the bytes")
}

/// Gives nothing if the bytes are damaged.
#[napi(catch_unwind)]
pub fn read_words(bytes: &[u8], lengths: &[u8], shape: Extent, device: DeviceName) -> Result<Option<Handle>> {
    let shape = shape.shape()?;
    let codes = are_sound(lengths).then(|| huffman::read(bytes, lengths, shape.len())).flatten();
    codes.map(|codes| Handle::wrap(device.device()?.upload(shape, Elements::Codes(codes)))).transpose()
}
