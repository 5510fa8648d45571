//! The best of several scales for each block. Each lane works on a block of its own.

use rayon::prelude::*;

use super::{
    Blocks, Fit,
    ladder::{Ladder, reciprocal},
};
use crate::cpu::{rows, threads};

const LANES: usize = 16;
const BATCHES_PER_TASK: usize = 16;

type Lanes = [f32; LANES];

/// A scale, and perhaps an offset, for every block.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub scales: &'a [f32],
    pub offsets: Option<&'a [f32]>,
}

/// With `refit`, each candidate only chooses the levels, and least squares then moves its scale and offset.
pub fn search(blocks: Blocks, ladder: &Ladder, candidates: &[Candidate], refit: bool) -> Vec<Fit> {
    let mut fits = vec![Fit::default(); blocks.count()];
    threads::rouse();
    fits.par_chunks_mut(LANES * BATCHES_PER_TASK).enumerate().for_each(|(task, fits)| {
        let mut batch = vec![([0.0; LANES], [0.0; LANES]); blocks.length];
        rows::vectorized(
            #[inline(always)]
            || {
                for (index, fits) in fits.chunks_mut(LANES).enumerate() {
                    let first = (task * BATCHES_PER_TASK + index) * LANES;
                    for lane in 0..fits.len() {
                        let (x, g) = blocks.get(first + lane);
                        for (place, (&x, &g)) in batch.iter_mut().zip(x.iter().zip(g)) {
                            (place.0[lane], place.1[lane]) = (x, g);
                        }
                    }
                    for (rank, candidate) in candidates.iter().enumerate() {
                        let scales = lanes_from(candidate.scales, first);
                        let tried = match candidate.offsets {
                            Some(offsets) => {
                                attempt::<true>(&batch, ladder, scales, lanes_from(offsets, first), refit)
                            }
                            None => attempt::<false>(&batch, ladder, scales, [0.0; LANES], refit),
                        };
                        for (lane, fit) in fits.iter_mut().enumerate() {
                            let [scale, offset, loss] = [tried[0][lane], tried[1][lane], tried[2][lane]];
                            *fit = std::hint::select_unpredictable(
                                rank == 0 || loss < fit.loss,
                                Fit { scale, offset, loss },
                                *fit,
                            );
                        }
                    }
                }
            },
        );
    });
    fits
}

#[inline(always)]
fn lanes_from(values: &[f32], first: usize) -> Lanes {
    values[first..]
        .first_chunk()
        .copied()
        .unwrap_or_else(|| std::array::from_fn(|lane| values.get(first + lane).copied().unwrap_or(0.0)))
}

/// The scales, offsets and losses. Sums are of residuals, since those of the weights would cancel in f32.
#[inline(always)]
fn attempt<const OFFSET: bool>(
    batch: &[(Lanes, Lanes)],
    ladder: &Ladder,
    mut scales: Lanes,
    mut offsets: Lanes,
    refit: bool,
) -> [Lanes; 3] {
    let mut inverses = scales;
    inverses.iter_mut().for_each(|scale| *scale = reciprocal(*scale));
    let [mut rr, mut qr, mut qq, mut r1, mut q1, mut total] = [[0.0; LANES]; 6];
    for (x, g) in batch {
        let (mut shifted, mut scaled) = (*x, *x);
        for i in 0..LANES {
            shifted[i] = if OFFSET { x[i] - offsets[i] } else { x[i] };
            scaled[i] = shifted[i] * inverses[i];
        }
        let q = ladder.nearest(&scaled);
        for i in 0..LANES {
            let r = shifted[i] - scales[i] * q[i];
            let (gr, gq) = (g[i] * r, g[i] * q[i]);
            rr[i] += gr * r;
            qr[i] += gq * r;
            qq[i] += gq * q[i];
            if OFFSET {
                r1[i] += gr;
                q1[i] += gq;
                total[i] += g[i];
            }
        }
    }
    if refit {
        for i in 0..LANES {
            let (mean_q, mean_r) = (q1[i] * reciprocal(total[i]), r1[i] * reciprocal(total[i]));
            let spread = qq[i] - mean_q * q1[i];
            let by_scale = if spread > 1e-5 * qq[i] { (qr[i] - mean_q * r1[i]) / spread } else { 0.0 };
            let by_offset = mean_r - by_scale * mean_q;
            scales[i] += by_scale;
            offsets[i] += by_offset;
            rr[i] -= by_scale * qr[i] + by_offset * r1[i];
        }
    }
    [scales, offsets, rr]
}
