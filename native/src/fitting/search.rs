//! The best of several scales for each block. Each lane works on a block of its own, so a batch of
//! blocks is transposed once, and stays in the nearest cache while all its candidates are tried.

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::{
    Blocks,
    ladder::{Ladder, Rounding},
    lanes::{Lanes, VECTORS},
};
use crate::cpu::{rows, spares, threads};

const TASK_WEIGHTS: usize = 1 << 14;

/// A scale, and perhaps an offset, for every block.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub scales: &'a [f32],
    pub offsets: Option<&'a [f32]>,
}

/// A candidate in terms of another, the same for all blocks.
#[derive(Clone, Copy)]
pub struct Move {
    pub scale_ratio: f32,
    pub offset_ratio: f32,
    /// Added to the offset, in units of the scale before the move.
    pub shift: f32,
}

#[derive(Clone, Copy)]
pub enum Trials<'a> {
    /// Each is judged as it is.
    Exact(&'a [Candidate<'a>]),
    /// Each move from `origin` only chooses the levels, and least squares then fits the scale and
    /// offset to those. The best goes through that once more.
    Refitted { origin: Candidate<'a>, moves: &'a [Move] },
}

#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub blocks: Blocks<'a>,
    /// If set, each importance is multiplied by this plus (weight / largest of its block)².
    pub emphasis_floor: Option<f32>,
    pub ladder: &'a Ladder<'a>,
    pub trials: Trials<'a>,
}

impl Search<'_> {
    /// The scales and the offsets of least weighted squared error; of equals, the first.
    pub fn run(self) -> [Vec<f32>; 2] {
        rows::dispatch(self)
    }

    fn has_offsets(self) -> bool {
        match self.trials {
            Trials::Exact(candidates) => candidates[0].offsets.is_some(),
            Trials::Refitted { origin, .. } => origin.offsets.is_some(),
        }
    }
}

impl WithSimd for Search<'_> {
    type Output = [Vec<f32>; 2];

    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Blocks { x, length, .. } = self.blocks;
        let lanes = Lanes::<S>::COUNT;
        let importance = transposed_importance(simd, self.blocks);
        let task_blocks = lanes * TASK_WEIGHTS.div_ceil(lanes * length);
        let mut scales = spares::take(self.blocks.count());
        let mut offsets = spares::take(self.blocks.count());
        threads::rouse();
        let tasks = scales.par_chunks_mut(task_blocks).zip(offsets.par_chunks_mut(task_blocks));
        tasks.enumerate().for_each(|(task, (scales, offsets))| {
            let mut batch = Batch::new(simd, length, self.ladder);
            rows::vectorized(
                #[inline(always)]
                || {
                    let outputs = scales.chunks_mut(lanes).zip(offsets.chunks_mut(lanes));
                    for (index, (scales, offsets)) in outputs.enumerate() {
                        let first = task * task_blocks + index * lanes;
                        transpose(&x.values()[first * length..][..scales.len() * length], &mut batch.weights);
                        batch.weigh(
                            &importance[first / lanes * length % importance.len()..],
                            self.emphasis_floor,
                        );
                        let best = if self.has_offsets() {
                            batch.best::<true>(self.trials, first)
                        } else {
                            batch.best::<false>(self.trials, first)
                        };
                        scales.copy_from_slice(&best.scale.values()[..scales.len()]);
                        offsets.copy_from_slice(&best.offset.values()[..offsets.len()]);
                    }
                },
            );
        });
        [scales, offsets]
    }
}

/// That of each batch, until it starts to repeat, which it soon does if all rows have the same.
fn transposed_importance<S: Simd>(simd: S, blocks: Blocks) -> Vec<Lanes<S>> {
    let lanes = Lanes::<S>::COUNT;
    let distinct_blocks = blocks.importance.shape.len() / blocks.length;
    let most_batches = blocks.count().div_ceil(lanes);
    let batches = (1..most_batches).find(|count| (count * lanes).is_multiple_of(distinct_blocks));
    let mut transposed = vec![Lanes::splat(simd, 0.0); batches.unwrap_or(most_batches) * blocks.length];
    for (index, batch) in transposed.chunks_mut(blocks.length).enumerate() {
        for (lane, block) in (index * lanes..blocks.count()).take(lanes).enumerate() {
            fill_lane(batch, lane, blocks.get(block).1);
        }
    }
    transposed
}

/// Puts each block in a lane. Lanes beyond the last block keep what they had.
#[inline(always)]
fn transpose<S: Simd>(blocks: &[f32], batch: &mut [Lanes<S>]) {
    rows::unrolled(
        batch.len(),
        #[inline(always)]
        |length| {
            for (lane, block) in blocks.chunks_exact(length).enumerate().take(Lanes::<S>::COUNT) {
                fill_lane(&mut batch[..length], lane, block);
            }
        },
    );
}

#[inline(always)]
fn fill_lane<S: Simd>(batch: &mut [Lanes<S>], lane: usize, block: &[f32]) {
    batch.iter_mut().zip(block).for_each(|(place, &value)| place.values_mut()[lane] = value);
}

/// Weights are about `scale * level + offset`, with this weighted squared error.
#[derive(Clone, Copy)]
struct Fits<S: Simd> {
    scale: Lanes<S>,
    offset: Lanes<S>,
    loss: Lanes<S>,
}

impl<S: Simd> Fits<S> {
    #[inline(always)]
    fn or_better(self, other: Self) -> Self {
        let is_better = other.loss.below(self.loss);
        Self {
            scale: is_better.select(other.scale, self.scale),
            offset: is_better.select(other.offset, self.offset),
            loss: is_better.select(other.loss, self.loss),
        }
    }
}

/// Weighted sums over a block, of its levels q and residuals r. Those of the weights themselves
/// would cancel in f32.
#[derive(Clone, Copy)]
struct Sums<S: Simd, const N: usize = VECTORS> {
    rr: Lanes<S, N>,
    qr: Lanes<S, N>,
    qq: Lanes<S, N>,
    r: Lanes<S, N>,
    q: Lanes<S, N>,
}

impl<S: Simd, const N: usize> Sums<S, N> {
    #[inline(always)]
    fn zero(simd: S) -> Self {
        let zero = Lanes::splat(simd, 0.0);
        Self { rr: zero, qr: zero, qq: zero, r: zero, q: zero }
    }

    /// Rounds a weight, from which the offset has been taken, and counts it.
    #[inline(always)]
    fn add(
        &mut self,
        rounding: &impl Rounding,
        weight: Lanes<S, N>,
        importance: Lanes<S, N>,
        scale: Lanes<S, N>,
        inverse_scale: Lanes<S, N>,
    ) {
        let q = rounding.level_of_product(weight, inverse_scale);
        let r = weight.minus_product(scale, q);
        let weighted_q = importance * q;
        let weighted_r = importance * r;
        self.rr = self.rr.plus_product(weighted_r, r);
        self.qr = self.qr.plus_product(weighted_q, r);
        self.qq = self.qq.plus_product(weighted_q, q);
        self.r += weighted_r;
        self.q += weighted_q;
    }
}

/// As many blocks as there are lanes.
struct Batch<'a, S: Simd> {
    simd: S,
    ladder: &'a Ladder<'a>,
    weights: Vec<Lanes<S>>,
    importance: Vec<Lanes<S>>,
    /// One over the sum of each block's importance.
    per_importance: Lanes<S>,
}

impl<'a, S: Simd> Batch<'a, S> {
    fn new(simd: S, length: usize, ladder: &'a Ladder) -> Self {
        let zero = Lanes::splat(simd, 0.0);
        Self {
            simd,
            ladder,
            weights: vec![zero; length],
            importance: vec![zero; length],
            per_importance: zero,
        }
    }

    #[inline(always)]
    fn weigh(&mut self, importance: &[Lanes<S>], emphasis_floor: Option<f32>) {
        let zero = Lanes::splat(self.simd, 0.0);
        self.importance.copy_from_slice(&importance[..self.weights.len()]);
        if let Some(floor) = emphasis_floor {
            let mut largest = zero;
            for weight in &self.weights {
                largest = largest.max(weight.abs());
            }
            let per_largest = largest.reciprocal();
            for (importance, &weight) in self.importance.iter_mut().zip(&self.weights) {
                let relative = weight * per_largest;
                *importance = *importance * zero.constant(floor).plus_product(relative, relative);
            }
        }
        let mut total = zero;
        for &importance in &self.importance {
            total += importance;
        }
        self.per_importance = total.reciprocal();
    }

    /// `first` is the index of the block in the first lane.
    #[inline(always)]
    fn best<const OFFSET: bool>(&self, trials: Trials, first: usize) -> Fits<S> {
        let zero = Lanes::<S>::splat(self.simd, 0.0);
        let mut best = Fits { scale: zero, offset: zero, loss: zero };
        match trials {
            Trials::Exact(candidates) => {
                for (rank, &candidate) in candidates.iter().enumerate() {
                    let (scale, offset) = self.lanes_of(candidate, first);
                    let fits = Fits { scale, offset, loss: self.sums::<OFFSET>(scale, offset).rr };
                    best = if rank == 0 { fits } else { best.or_better(fits) };
                }
                best
            }
            Trials::Refitted { origin, moves } => {
                let (scale, offset) = self.lanes_of(origin, first);
                for (rank, own) in moves.iter().enumerate() {
                    let fits = self.refit::<OFFSET>(
                        scale * zero.constant(own.scale_ratio),
                        (offset * zero.constant(own.offset_ratio))
                            .plus_product(scale, zero.constant(own.shift)),
                    );
                    best = if rank == 0 { fits } else { best.or_better(fits) };
                }
                self.refit::<OFFSET>(best.scale, best.offset)
            }
        }
    }

    #[inline(always)]
    fn lanes_of(&self, Candidate { scales, offsets }: Candidate, first: usize) -> (Lanes<S>, Lanes<S>) {
        let offset = match offsets {
            Some(offsets) => Lanes::load(self.simd, &offsets[first..]),
            None => Lanes::splat(self.simd, 0.0),
        };
        (Lanes::load(self.simd, &scales[first..]), offset)
    }

    /// Least squares, for the levels that this scale and offset choose.
    #[inline(always)]
    fn refit<const OFFSET: bool>(&self, scale: Lanes<S>, offset: Lanes<S>) -> Fits<S> {
        let Sums { rr, qr, qq, r, q } = self.sums::<OFFSET>(scale, offset);
        let zero = scale.constant(0.0);
        if !OFFSET {
            let by_scale = zero.below(qq).select(qr / qq, zero);
            return Fits { scale: scale + by_scale, offset: zero, loss: rr.minus_product(by_scale, qr) };
        }
        let mean_q = q * self.per_importance;
        let spread = qq.minus_product(mean_q, q);
        let levels_differ = (qq * zero.constant(1e-5)).below(spread);
        let by_scale = levels_differ.select(qr.minus_product(mean_q, r) / spread, zero);
        let by_offset = (r * self.per_importance).minus_product(by_scale, mean_q);
        Fits {
            scale: scale + by_scale,
            offset: offset + by_offset,
            loss: rr.minus_product(by_scale, qr).minus_product(by_offset, r),
        }
    }

    /// Each kind of ladder gets a loop of its own, without the sums that its caller ignores.
    #[inline(always)]
    fn sums<const OFFSET: bool>(&self, scale: Lanes<S>, offset: Lanes<S>) -> Sums<S> {
        match self.ladder.even_steps() {
            Some(steps) => self.sums_on::<OFFSET>(&steps, scale, offset),
            None => self.sums_on::<OFFSET>(self.ladder, scale, offset),
        }
    }

    #[inline(always)]
    fn sums_on<const OFFSET: bool>(
        &self,
        rounding: &impl Rounding,
        scale: Lanes<S>,
        offset: Lanes<S>,
    ) -> Sums<S> {
        let inverse = scale.reciprocal();
        let pairs = self.weights.iter().zip(&self.importance);
        if !OFFSET {
            let mut sums = Sums::zero(self.simd);
            for (&weight, &importance) in pairs {
                sums.add(rounding, weight, importance, scale, inverse);
            }
            return sums;
        }
        // Five sums of all the lanes would not stay in registers.
        let mut halves = [Sums::zero(self.simd); 2];
        for (which, half) in halves.iter_mut().enumerate() {
            let mut sums = Sums::zero(self.simd);
            for (weight, importance) in pairs.clone() {
                let shifted = weight.half(which) - offset.half(which);
                sums.add(rounding, shifted, importance.half(which), scale.half(which), inverse.half(which));
            }
            *half = sums;
        }
        let [first, second] = halves;
        Sums {
            rr: Lanes::join(first.rr, second.rr),
            qr: Lanes::join(first.qr, second.qr),
            qq: Lanes::join(first.qq, second.qq),
            r: Lanes::join(first.r, second.r),
            q: Lanes::join(first.q, second.q),
        }
    }
}
