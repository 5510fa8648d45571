//! Codes of 1 to 16 bits in a little-endian stream: code k starts at bit k * width.

use rayon::prelude::*;

use crate::cpu::spares;

/// Codes per task. A multiple of 8, so that every task starts on a byte.
const TASK: usize = 1 << 15;

/// How codes lie in bytes: in runs, each of which starts on a byte and may end in padding.
#[derive(Clone, Copy)]
pub struct Packing {
    pub width: usize,
    pub run_codes: usize,
    pub run_bytes: usize,
}

/// Padding is left as it was found.
pub fn pack(codes: &[u16], packing: Packing, bytes: &mut [u8]) {
    let runs = codes.par_chunks(packing.run_codes).zip(bytes.par_chunks_mut(packing.run_bytes));
    runs.with_min_len(TASK.div_ceil(packing.run_codes)).for_each(|(codes, bytes)| {
        let tasks = codes.par_chunks(TASK).zip(bytes.par_chunks_mut(TASK / 8 * packing.width));
        tasks.for_each(|(codes, bytes)| pack_run(codes, packing.width, bytes));
    });
}

pub fn unpack(bytes: &[u8], packing: Packing, count: usize) -> Vec<u16> {
    let mut codes = spares::take(count);
    let runs = codes.par_chunks_mut(packing.run_codes).zip(bytes.par_chunks(packing.run_bytes));
    runs.with_min_len(TASK.div_ceil(packing.run_codes)).for_each(|(codes, bytes)| {
        let tasks = codes.par_chunks_mut(TASK).zip(bytes.par_chunks(TASK / 8 * packing.width));
        tasks.for_each(|(codes, bytes)| unpack_run(bytes, packing.width, codes));
    });
    codes
}

// Eight codes fill exactly `width` bytes. Nibbles and bytes, the common widths, have loops that
// the compiler can vectorize.

fn pack_run(codes: &[u16], width: usize, bytes: &mut [u8]) {
    match (width, codes.as_chunks::<2>()) {
        (4, (pairs, [])) => {
            bytes.iter_mut().zip(pairs).for_each(|(byte, [low, high])| *byte = (low & 15 | high << 4) as u8);
        }
        (8, _) => bytes.iter_mut().zip(codes).for_each(|(byte, &code)| *byte = code as u8),
        _ => {
            for (bytes, codes) in bytes.chunks_mut(width).zip(codes.chunks(8)) {
                let mask = (1 << width) - 1;
                let word =
                    codes.iter().rev().fold(0u128, |word, &code| word << width | u128::from(code) & mask);
                bytes.copy_from_slice(&word.to_le_bytes()[..bytes.len()]);
            }
        }
    }
}

fn unpack_run(bytes: &[u8], width: usize, codes: &mut [u16]) {
    match (width, codes.as_chunks_mut::<2>()) {
        (4, (pairs, [])) => {
            pairs
                .iter_mut()
                .zip(bytes)
                .for_each(|(pair, byte)| *pair = [byte & 15, byte >> 4].map(u16::from));
        }
        (8, _) => codes.iter_mut().zip(bytes).for_each(|(code, &byte)| *code = u16::from(byte)),
        _ => {
            for (codes, bytes) in codes.chunks_mut(8).zip(bytes.chunks(width)) {
                let word = bytes.iter().rev().fold(0u128, |word, &byte| word << 8 | u128::from(byte));
                for (k, code) in codes.iter_mut().enumerate() {
                    *code = (word >> (k * width) & ((1 << width) - 1)) as u16;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_matches_a_bit_by_bit_writer() {
        for width in 1..=16 {
            for run_codes in [1, 7, 8, 10, 33, TASK + 5] {
                let run_bytes = (run_codes * width).div_ceil(32) * 4;
                let packing = Packing { width, run_codes, run_bytes };
                let codes: Vec<u16> = (0..3 * run_codes).map(|i| (i * 40503 % (1 << width)) as u16).collect();

                let mut expected = vec![0u8; 3 * run_bytes];
                for (i, code) in codes.iter().enumerate() {
                    for bit in 0..width {
                        let at = i / run_codes * run_bytes * 8 + i % run_codes * width + bit;
                        expected[at / 8] |= ((code >> bit & 1) as u8) << (at % 8);
                    }
                }

                let mut bytes = vec![0; expected.len()];
                pack(&codes, packing, &mut bytes);
                assert_eq!(bytes, expected, "packing {run_codes} codes of {width} bits");
                assert_eq!(unpack(&bytes, packing, codes.len()), codes);
            }
        }
    }
}
