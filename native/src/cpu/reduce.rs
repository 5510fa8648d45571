//! Pooling and histograms.

use std::hint::{black_box, select_unpredictable};

use rayon::prelude::*;

use super::{
    math,
    rows::{self, row_of},
    threads,
};
use crate::{
    floats::TRUSTED,
    ops::{Bins, Reducer, rank, unrank},
    tensor::{Shape, Tensor},
};

const LANES: usize = 16;
/// Few enough squares for their sum in f32 to keep six digits.
const RUN: usize = 1 << 10;

pub fn pool(x: &Tensor, block: Shape, reducer: Reducer) -> Tensor {
    match reducer {
        Reducer::Min => pool_with::<Min>(x, block),
        Reducer::Max => pool_with::<Max>(x, block),
        Reducer::Extreme => pool_with::<Extreme>(x, block),
        Reducer::Norm => pool_with::<Norm>(x, block),
        Reducer::First => pool_with::<First>(x, block),
        Reducer::Sum if block.columns == 1 => sum_down(x, block.rows),
        Reducer::Sum => pool_with::<Sum>(x, block),
        Reducer::LogSumExp => pool_with::<LogSumExp>(x, block),
    }
}

/// A reduction that gives the same result when applied to its own partial results.
trait Reduce {
    fn reduce(values: &[f32]) -> f32;
}

/// Reduces along rows, then down columns, so that even a single block uses every thread.
fn pool_with<R: Reduce>(x: &Tensor, block: Shape) -> Tensor {
    let narrow = x.shape.in_blocks(Shape::new(1, block.columns));
    let across = rows::build(
        narrow,
        x.shape.columns,
        #[inline(always)]
        |(): &mut (), row, output| {
            let row = row_of(x.values(), x.shape, row);
            let whole_blocks = row.len() / block.columns;
            rows::unrolled(
                block.columns,
                #[inline(always)]
                |length| {
                    for (index, output) in output[..whole_blocks].iter_mut().enumerate() {
                        // Or else the compiler gives each lane a block, and gathers value by value.
                        *output = R::reduce(&row[black_box(index) * length..][..length]);
                    }
                },
            );
            if let Some(partial) = output.get_mut(whole_blocks) {
                *partial = R::reduce(&row[whole_blocks * block.columns..]);
            }
        },
    );
    if block.rows == 1 {
        return Tensor::from_values(narrow, across);
    }
    let shape = x.shape.in_blocks(block);
    let down = rows::build(
        shape,
        block.rows * shape.columns,
        #[inline(always)]
        |gathered: &mut Vec<f32>, row, output| {
            let band = &across[narrow.span(row * block.rows..narrow.rows.min((row + 1) * block.rows))];
            for (column, output) in output.iter_mut().enumerate() {
                gathered.clear();
                gathered.extend(band[column..].iter().step_by(shape.columns));
                *output = R::reduce(gathered);
            }
        },
    );
    Tensor::from_values(shape, down)
}

/// Whole rows add up lane by lane, which is several times faster than gathering each column.
fn sum_down(x: &Tensor, height: usize) -> Tensor {
    let shape = x.shape.in_blocks(Shape::new(height, 1));
    let sums = rows::build(
        shape,
        height * shape.columns,
        #[inline(always)]
        |sums: &mut Vec<f64>, row, output: &mut [f32]| {
            *sums = vec![0.0; shape.columns];
            for source in row * height..x.shape.rows.min((row + 1) * height) {
                let values = row_of(x.values(), x.shape, source);
                sums.iter_mut().zip(values).for_each(|(sum, &value)| *sum += f64::from(value));
            }
            output.iter_mut().zip(&*sums).for_each(|(output, &sum)| *output = sum as f32);
        },
    );
    Tensor::from_values(shape, sums)
}

struct Min;
struct Max;
struct Extreme;
struct Norm;
struct First;
struct Sum;
struct LogSumExp;

impl Reduce for Min {
    #[inline(always)]
    fn reduce(values: &[f32]) -> f32 {
        unrank(values.iter().fold(i32::MAX, |least, &value| least.min(rank(value))))
    }
}

impl Reduce for Max {
    #[inline(always)]
    fn reduce(values: &[f32]) -> f32 {
        unrank(values.iter().fold(i32::MIN, |most, &value| most.max(rank(value))))
    }
}

impl Reduce for Extreme {
    #[inline(always)]
    fn reduce(values: &[f32]) -> f32 {
        // As signed integers, the bits of positive floats come out on top, and as unsigned ones, those
        // of negative floats. If all have one sign, both find the same.
        let mut signed = i32::MIN;
        let mut unsigned = 0;
        for value in values {
            signed = signed.max(value.to_bits() as i32);
            unsigned = unsigned.max(value.to_bits());
        }
        let positive = signed as u32;
        let both_signs_reach_it = positive ^ unsigned == 1 << 31;
        let largest = f32::from_bits(select_unpredictable(positive << 1 > unsigned << 1, positive, unsigned));
        if both_signs_reach_it {
            return values.iter().copied().find(|value| value.abs() == largest.abs()).unwrap_or(largest);
        }
        largest
    }
}

impl Reduce for Norm {
    #[inline(always)]
    fn reduce(values: &[f32]) -> f32 {
        total(
            values,
            #[inline(always)]
            |value| f64::from(value) * f64::from(value),
        )
        .sqrt() as f32
    }
}

impl Reduce for Sum {
    #[inline(always)]
    fn reduce(values: &[f32]) -> f32 {
        total(values, f64::from) as f32
    }
}

impl Reduce for LogSumExp {
    #[inline(always)]
    fn reduce(values: &[f32]) -> f32 {
        let largest = max(values);
        (f64::from(largest)
            + total(
                values,
                #[inline(always)]
                |value| math::exp(value - largest).into(),
            )
            .ln()) as f32
    }
}

/// A sum in separate lanes, since the compiler may not reorder one by itself.
#[inline(always)]
fn total(values: &[f32], term: impl Fn(f32) -> f64) -> f64 {
    let (chunks, rest) = values.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for chunk in chunks {
        for (sum, &value) in sums.iter_mut().zip(chunk) {
            *sum += term(value);
        }
    }
    for (sum, &value) in sums.iter_mut().zip(rest) {
        *sum += term(value);
    }
    sums.iter().sum()
}

#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f64 {
    let mut sums = [0.0; LANES];
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            sums[lane] += f64::from(a[lane]) * f64::from(b[lane]);
        }
    }
    sums.iter().sum::<f64>()
        + a_rest.iter().zip(b_rest).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>()
}

#[inline(always)]
pub fn sum(values: &[f32]) -> f32 {
    Sum::reduce(values)
}

#[inline(always)]
pub fn max(values: &[f32]) -> f32 {
    Max::reduce(values)
}

impl Reduce for First {
    #[inline(always)]
    fn reduce(values: &[f32]) -> f32 {
        values[0]
    }
}

/// The sums of (a - b)² and of b², in one pass.
pub fn squared_distance(a: &[f32], b: &[f32]) -> [f64; 2] {
    const TASK: usize = 1 << 15;
    threads::rouse();
    let of_task = |(a, b): (&[f32], &[f32])| {
        let mut sums = [0.0; 2];
        rows::vectorized(
            #[inline(always)]
            || {
                for (a, b) in a.chunks(RUN).zip(b.chunks(RUN)) {
                    let [distance, size] = squared_distance_of_run(a, b);
                    sums = [sums[0] + distance, sums[1] + size];
                }
            },
        );
        sums
    };
    // Added in order, so that the number of threads does not change the result.
    let tasks: Vec<[f64; 2]> = a.par_chunks(TASK).zip(b.par_chunks(TASK)).map(of_task).collect();
    [0, 1].map(|which| tasks.iter().map(|sums| sums[which]).sum())
}

#[inline(always)]
fn squared_distance_of_run(a: &[f32], b: &[f32]) -> [f64; 2] {
    let mut distances = [0.0; LANES];
    let mut sizes = [0.0; LANES];
    for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
        for lane in 0..LANES {
            distances[lane] += (a[lane] - b[lane]) * (a[lane] - b[lane]);
        }
    }
    for b in b.as_chunks::<LANES>().0 {
        for lane in 0..LANES {
            sizes[lane] += b[lane] * b[lane];
        }
    }
    let distance: f32 = distances.iter().sum();
    let size: f32 = sizes.iter().sum();
    if a.len().is_multiple_of(LANES) && TRUSTED.contains(&distance) && TRUSTED.contains(&size) {
        return [distance.into(), size.into()];
    }
    let mut differences = [0.0; RUN];
    differences.iter_mut().zip(a.iter().zip(b)).for_each(|(difference, (a, b))| *difference = a - b);
    [dot(&differences, &differences), dot(b, b)]
}

pub fn histogram(values: &[f32], bins: Bins) -> Vec<u32> {
    let per_unit = bins.per_unit();
    let slot = |value: f32| match value {
        _ if value.is_finite() => {
            (((value - bins.low) * per_unit) as u32).min(bins.count as u32 - 1) as usize
        }
        _ if value.is_nan() => bins.count,
        _ => bins.count + 1,
    };
    let empty = || vec![0; bins.count + 2];
    values
        .par_chunks(1 << 16)
        .fold(empty, |mut counts, values| {
            values.iter().for_each(|&value| counts[slot(value)] += 1);
            counts
        })
        .reduce(empty, |a, b| a.iter().zip(b).map(|(a, b)| a + b).collect())
}
