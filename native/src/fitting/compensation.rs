//! The column loop of GPTQ, within one tile of columns. With H = R Rᵀ for an upper triangular R, column j is rounded
//! after adding the errors of the columns before it, column i's times R[i, j] / R[j, j].
//!
//! Every tensor here is transposed, [columns or blocks, rows of the weight], so that a column lies in one piece.

use std::{array::from_fn, hint::select_unpredictable, ops::Range};

use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::{ladder::Ladder, search::Candidate};
use crate::{
    cpu::{rows, threads, tiles::multiply},
    tensor::{Shape, Tensor},
};

/// A weight's rows are independent, and this many go through the loop side by side: eight registers of AVX2 or of NEON.
const STRIP: usize = if cfg!(target_arch = "aarch64") { 32 } else { 64 };
/// Columns whose share of all earlier errors comes from one matrix product.
const BATCH: usize = 16;

type Column = [f32; STRIP];

const ZEROS: Column = [0.0; STRIP];

/// A level stands for `(level - zero) * scale + offset`.
#[derive(Clone, Copy)]
struct Placing<'a> {
    scale: &'a Column,
    zero: &'a Column,
    offset: &'a Column,
}

pub struct Compensation<'a> {
    pub targets: &'a Tensor,
    /// R
    pub factor: &'a Tensor,
    pub ladder: Ladder<'a>,
}

impl Compensation<'_> {
    /// The level of each weight, and its target less its value. Each weight has a scale of its own.
    pub fn round(&self, scales: &[f32], zeros: Option<&[f32]>, offsets: Option<&[f32]>) -> [Vec<f32>; 2] {
        let width = self.targets.shape.rows;
        self.each_strip(
            width,
            #[inline(always)]
            |strip, [levels, errors]| {
                for start in (0..width).step_by(BATCH) {
                    for (j, carried) in (start..).zip(strip.carried(start..width.min(start + BATCH))) {
                        let lanes = |values| strip.lanes(values, j);
                        let placing = Placing {
                            scale: &lanes(scales),
                            zero: &zeros.map_or(ZEROS, lanes),
                            offset: &offsets.map_or(ZEROS, lanes),
                        };
                        levels.push(strip.round(start, j, carried, placing).0);
                    }
                }
                *errors = std::mem::take(&mut strip.errors);
            },
        )
    }

    /// For each block of `length` columns in turn, the scale and offset of the candidate under which the loop adds the
    /// least to the loss; of equals, the first.
    pub fn best_candidates(&self, candidates: &[Candidate], length: usize) -> [Vec<f32>; 2] {
        let blocks = self.targets.shape.rows / length;
        self.each_strip(
            blocks,
            #[inline(always)]
            |strip, [scales, offsets]| {
                for block in 0..blocks {
                    let start = block * length;
                    let carried = strip.carried(start..start + length);
                    let mut best = [ZEROS; 3];
                    for (rank, candidate) in candidates.iter().enumerate() {
                        let scale = strip.lanes(candidate.scales, block);
                        let offset = candidate.offsets.map_or(ZEROS, |offsets| strip.lanes(offsets, block));
                        let loss = strip.round_block(start, &carried, &scale, &offset);
                        let least = best[2];
                        for (best, own) in best.iter_mut().zip([scale, offset, loss]) {
                            *best = from_fn(|i| {
                                select_unpredictable(rank == 0 || loss[i] < least[i], own[i], best[i])
                            });
                        }
                    }
                    let [scale, offset, _] = best;
                    strip.round_block(start, &carried, &scale, &offset);
                    scales.push(scale);
                    offsets.push(offset);
                }
            },
        )
    }

    /// `work` gives `count` columns of each result.
    fn each_strip(
        &self,
        count: usize,
        work: impl Fn(&mut Strip, &mut [Vec<Column>; 2]) + Sync,
    ) -> [Vec<f32>; 2] {
        let Shape { rows: width, columns: height } = self.targets.shape;
        threads::rouse();
        let run = |top: usize| {
            let mut strip = Strip {
                whole: self,
                factor: MatRef::from_row_major_slice(self.factor.values(), width, width),
                rows: top..height.min(top + STRIP),
                targets: Vec::new(),
                errors: vec![ZEROS; width],
            };
            strip.targets = (0..width).map(|j| strip.lanes(self.targets.values(), j)).collect();
            let mut results = from_fn(|_| Vec::with_capacity(count));
            rows::vectorized(
                #[inline(always)]
                || work(&mut strip, &mut results),
            );
            results
        };
        let strips: Vec<_> = (0..height).into_par_iter().step_by(STRIP).map(run).collect();
        from_fn(|result| {
            rows::build(Shape::new(count, height), height, |(): &mut (), j, output: &mut [f32]| {
                for (output, strip) in output.chunks_mut(STRIP).zip(&strips) {
                    output.copy_from_slice(&strip[result][j][..output.len()]);
                }
            })
        })
    }
}

struct Strip<'a> {
    whole: &'a Compensation<'a>,
    factor: MatRef<'a, f32>,
    rows: Range<usize>,
    targets: Vec<Column>,
    errors: Vec<Column>,
}

impl Strip<'_> {
    /// This strip's share of one column or block, padded with zeros.
    #[inline(always)]
    fn lanes(&self, values: &[f32], index: usize) -> Column {
        let own = &values[index * self.whole.targets.shape.columns..][self.rows.clone()];
        own.try_into().unwrap_or_else(|_| from_fn(|lane| own.get(lane).copied().unwrap_or(0.0)))
    }

    /// What the errors before a batch of columns add to each of them.
    fn carried(&self, batch: Range<usize>) -> Vec<Column> {
        let mut carried = vec![ZEROS; batch.len()];
        multiply(
            MatMut::from_row_major_slice_mut(carried.as_flattened_mut(), batch.len(), STRIP),
            Accum::Add,
            self.factor.submatrix(0, batch.start, batch.start, batch.len()).transpose(),
            MatRef::from_row_major_slice(self.errors[..batch.start].as_flattened(), batch.start, STRIP),
        );
        carried
    }

    /// Rounds column `j` of the batch that begins at `start`. Gives its levels, and the root of what they add to the loss.
    #[inline(always)]
    fn round(&mut self, start: usize, j: usize, mut carried: Column, placing: Placing) -> (Column, Column) {
        let Placing { scale, zero, offset } = placing;
        for (i, error) in self.errors.iter().enumerate().take(j).skip(start) {
            let share = self.factor[(i, j)];
            carried.iter_mut().zip(error).for_each(|(sum, error)| *sum += share * error);
        }
        let w = &self.targets[j];
        let pivot = self.factor[(j, j)];
        let per_pivot = pivot.recip();
        let mut scaled = ZEROS;
        for i in 0..STRIP {
            let divisor = if scale[i] == 0.0 { f32::INFINITY } else { scale[i] };
            scaled[i] = (w[i] + carried[i] * per_pivot - offset[i]) / divisor + zero[i];
        }
        let q = self.whole.ladder.nearest(&scaled);
        let error = &mut self.errors[j];
        for i in 0..STRIP {
            error[i] = w[i] - ((q[i] - zero[i]) * scale[i] + offset[i]);
            carried[i] += error[i] * pivot;
        }
        (q, carried)
    }

    /// Gives what the block adds to each row's loss.
    #[inline(always)]
    fn round_block(&mut self, start: usize, carried: &[Column], scale: &Column, offset: &Column) -> Column {
        let mut loss = ZEROS;
        for (j, &carried) in (start..).zip(carried) {
            let (_, miss) = self.round(start, j, carried, Placing { scale, zero: &ZEROS, offset });
            loss.iter_mut().zip(miss).for_each(|(loss, miss)| *loss += miss * miss);
        }
        loss
    }
}
