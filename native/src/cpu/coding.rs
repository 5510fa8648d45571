//! Between values and codes, for any format: the format arrives as a grid or a table.

use std::hint::select_unpredictable;

use super::rows::{self, Widener, row_of};
use crate::{
    floats::ROUNDER,
    ops::{Grid, Scaling, rank, unrank},
    tensor::Tensor,
};

/// Values searched together; their positions stay in vector registers.
const BATCH: usize = 64;
/// Up to this many boundaries, comparing with each beats a binary search and its gathers.
const FEW_BOUNDARIES: usize = 64;

#[derive(Default)]
struct Scratch {
    scales: Widener,
    zeros: Widener,
    scaled: Vec<f32>,
}

pub fn encode(x: &Tensor, scaling: &Scaling, grid: &Grid) -> Tensor {
    let (columns, integers) = (x.shape.columns, Integers::of(grid));
    let codes = rows::build(
        x.shape,
        columns,
        #[inline(always)]
        |scratch: &mut Scratch, row, output: &mut [u16]| {
            let scales = scratch.scales.row(scaling.scales, scaling.spread, row, columns);
            let quotients = row_of(x.values(), x.shape, row).iter().zip(scales).map(
                #[inline(always)]
                |(&value, &scale)| value / if scale == 0.0 { f32::INFINITY } else { scale },
            );
            // In one loop, the rounding hides behind the division.
            if let (Some(integers), None) = (integers, scaling.zeros) {
                for (output, quotient) in output.iter_mut().zip(quotients) {
                    *output = integers.code(quotient);
                }
                return;
            }
            let scaled = &mut scratch.scaled;
            scaled.resize(columns.next_multiple_of(BATCH), 0.0);
            for (scaled, quotient) in scaled.iter_mut().zip(quotients) {
                *scaled = quotient;
            }
            if let Some(zeros) = scaling.zeros {
                let zeros = scratch.zeros.row(zeros, scaling.spread, row, columns);
                scaled.iter_mut().zip(zeros).for_each(|(scaled, zero)| *scaled += zero);
            }
            if let Some(integers) = integers {
                return output
                    .iter_mut()
                    .zip(&*scaled)
                    .for_each(|(output, &value)| *output = integers.code(value));
            }
            for (output, batch) in output.chunks_mut(BATCH).zip(scaled.as_chunks().0) {
                let codes = round(batch, output.len(), grid);
                output.iter_mut().zip(codes).for_each(|(output, code)| *output = code as u16);
            }
        },
    );
    Tensor::from_codes(x.shape, codes)
}

/// A grid of consecutive integers with ties to even, which needs no search.
#[derive(Clone, Copy)]
struct Integers {
    /// The ranks of the lowest and the highest.
    ends: (i32, i32),
    /// Codes count up from `offset` at zero, and wrap around under `mask`.
    offset: i32,
    mask: i32,
}

impl Integers {
    /// Only if it rounds exactly as the grid does, on both sides of every boundary.
    fn of(Grid { boundaries, codes }: &Grid) -> Option<Self> {
        let lowest = unrank(*boundaries.first()?).floor();
        let integers = Self {
            ends: (rank(lowest), rank(lowest + boundaries.len() as f32)),
            offset: i32::from(codes[0]).wrapping_sub(lowest as i32),
            mask: codes.len().next_power_of_two() as i32 - 1,
        };
        let agrees = |(&boundary, codes): (&i32, &[u16])| {
            [boundary - 1, boundary].map(|at| integers.code(unrank(at))) == codes
        };
        (lowest.abs() < 1e5 && boundaries.iter().zip(codes.windows(2)).all(agrees)).then_some(integers)
    }

    #[inline(always)]
    fn code(self, value: f32) -> u16 {
        let rounded = unrank(rank(value).max(self.ends.0).min(self.ends.1)) + ROUNDER;
        ((rounded.to_bits() as i32).wrapping_add(self.offset) & self.mask) as u16
    }
}

/// Clamps the index, where a bounds check would keep the loop around it from being vectorized.
#[inline(always)]
fn look_up<T: Copy>(table: &[T], index: u32) -> T {
    table[(index as usize).min(table.len().checked_sub(1).expect("tables are not empty"))]
}

/// The codes of the first `count` values.
#[inline(always)]
fn round(values: &[f32; BATCH], count: usize, Grid { boundaries, codes }: &Grid) -> [u32; BATCH] {
    let mut ranks = [0; BATCH];
    ranks.iter_mut().zip(values).for_each(|(ranked, &value)| *ranked = rank(value));
    if boundaries.len() <= FEW_BOUNDARIES {
        let mut found = [codes[0].into(); BATCH];
        for (&boundary, &code) in boundaries.iter().zip(&codes[1..]) {
            for (found, &ranked) in found.iter_mut().zip(&ranks) {
                *found = select_unpredictable(ranked >= boundary, code.into(), *found);
            }
        }
        return found;
    }
    let mut positions = [0; BATCH];
    let mut candidates = codes.len() as u32;
    while candidates > 1 {
        let half = candidates / 2;
        for (position, &ranked) in positions.iter_mut().zip(&ranks[..count]) {
            *position += select_unpredictable(ranked >= look_up(boundaries, *position + half - 1), half, 0);
        }
        candidates -= half;
    }
    positions[..count].iter_mut().for_each(|position| *position = look_up(codes, *position).into());
    positions
}

/// A table of consecutive integers, which needs no look-up.
#[derive(Clone, Copy)]
struct Counting {
    last_code: i32,
    /// Flipping this bit makes two's complement count up from its lowest value.
    sign_bit: i32,
    lowest: i32,
}

impl Counting {
    /// Longer tables are of floats, and checking them would take longer than a small tensor does.
    const LONGEST: usize = 256;

    /// Only if it gives exactly what the table does.
    fn of(table: &[f32]) -> Option<Self> {
        if table.len() > Self::LONGEST {
            return None;
        }
        let starting_at = |code: usize| Self {
            last_code: table.len() as i32 - 1,
            sign_bit: code as i32,
            lowest: table[code] as i32,
        };
        [0, table.len() / 2].map(starting_at).into_iter().find(|counting| {
            (0..).zip(table).all(|(code, value)| counting.value(code).to_bits() == value.to_bits())
        })
    }

    #[inline(always)]
    fn value(self, code: u16) -> f32 {
        (i32::from(code).min(self.last_code) ^ self.sign_bit).wrapping_add(self.lowest) as f32
    }
}

pub fn decode(codes: &Tensor, scaling: &Scaling, table: &[f32]) -> Tensor {
    let columns = codes.shape.columns;
    let counting = Counting::of(table);
    let values = rows::build(
        codes.shape,
        columns,
        #[inline(always)]
        |scratch: &mut Scratch, row, output: &mut [f32]| {
            let scales = scratch.scales.row(scaling.scales, scaling.spread, row, columns);
            let pairs = output.iter_mut().zip(row_of(codes.codes(), codes.shape, row));
            if let (Some(counting), None) = (counting, scaling.zeros) {
                for ((output, &code), scale) in pairs.zip(scales) {
                    *output = counting.value(code) * scale;
                }
                return;
            }
            match counting {
                Some(counting) => pairs.for_each(|(output, &code)| *output = counting.value(code)),
                None => pairs.for_each(|(output, &code)| *output = look_up(table, code.into())),
            }
            if let Some(zeros) = scaling.zeros {
                let zeros = scratch.zeros.row(zeros, scaling.spread, row, columns);
                output.iter_mut().zip(zeros).for_each(|(output, zero)| *output -= zero);
            }
            output.iter_mut().zip(scales).for_each(|(output, scale)| *output *= scale);
        },
    );
    Tensor::from_values(codes.shape, values)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_searches_count_the_boundaries_at_or_below_a_value() {
        let values = std::array::from_fn(|i| i as f32 * 4.5 - 8.0);
        for count in 0..300u16 {
            let boundaries: Vec<i32> = (0..count).map(|i| rank(f32::from(i))).collect();
            let expected = values.map(|value| (0..count).filter(|&i| f32::from(i) <= value).count() as u32);
            let grid = Grid { boundaries: &boundaries, codes: &(0..=count).collect::<Vec<_>>() };
            assert_eq!(round(&values, BATCH, &grid), expected, "{count} boundaries");
        }
    }
}
