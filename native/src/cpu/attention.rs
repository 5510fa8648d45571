//! Causal attention, a head per task and a few queries at a time, so that scores stay in cache.

use std::ops::Range;

use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::{math, reduce, rows, threads, tiles::multiply};
use crate::{
    ops::{Attention, AttentionInputs},
    tensor::{Shape, Tensor},
};

const QUERIES: usize = 64;

/// One query head, with the keys and values that it shares with its group.
struct Head<'a> {
    q: MatRef<'a, f32>,
    k: MatRef<'a, f32>,
    v: MatRef<'a, f32>,
    sink: Option<f32>,
    spec: Attention,
}

/// Some queries' attention over the keys that any of them can see.
struct Band {
    queries: Range<usize>,
    keys: Range<usize>,
    weights: Vec<f32>,
    /// The derivative of each score by its dot product, kept only where a cap makes it vary.
    slopes: Vec<f32>,
}

fn rows_of<'a>(x: MatRef<'a, f32>, rows: &Range<usize>) -> MatRef<'a, f32> {
    x.subrows(rows.start, rows.len())
}

/// Adds `a b` to some rows of a row-major output.
fn add_to(output: &mut [f32], rows: &Range<usize>, a: MatRef<f32>, b: MatRef<f32>) {
    let span = rows.start * b.ncols()..rows.end * b.ncols();
    multiply(MatMut::from_row_major_slice_mut(&mut output[span], rows.len(), b.ncols()), Accum::Add, a, b);
}

impl Band {
    fn view<'a>(&self, values: &'a [f32]) -> MatRef<'a, f32> {
        MatRef::from_row_major_slice(values, self.queries.len(), self.keys.len())
    }

    /// The dot product of each of its rows of `a` with each of its rows of `b`.
    fn dots(&self, a: MatRef<f32>, b: MatRef<f32>) -> Vec<f32> {
        let mut dots = vec![0.0; self.queries.len() * self.keys.len()];
        multiply(
            MatMut::from_row_major_slice_mut(&mut dots, self.queries.len(), self.keys.len()),
            Accum::Replace,
            rows_of(a, &self.queries),
            rows_of(b, &self.keys).transpose(),
        );
        dots
    }
}

impl<'a> Head<'a> {
    fn new(AttentionInputs { q, k, v, sinks, spec }: AttentionInputs<'a>, index: usize) -> Self {
        let (width, shared) = (spec.head_dim, index / (q.shape.columns / k.shape.columns));
        Self {
            q: rows::head_of(q, index, width),
            k: rows::head_of(k, shared, width),
            v: rows::head_of(v, shared, width),
            sink: sinks.map(|sinks| sinks.values()[index]),
            spec,
        }
    }

    fn bands(&self) -> impl Iterator<Item = Band> {
        (0..self.q.nrows())
            .step_by(QUERIES)
            .map(|start| self.band(start..self.q.nrows().min(start + QUERIES)))
    }

    fn band(&self, queries: Range<usize>) -> Band {
        let Attention { scale, cap, .. } = self.spec;
        let keys = self.spec.keys_seen_by(queries.clone());
        let mut band = Band { queries, keys, weights: Vec::new(), slopes: Vec::new() };
        let mut scores = band.dots(self.q, self.k);
        let mut slopes = vec![0.0; cap.map_or(0, |_| scores.len())];
        rows::vectorized(
            #[inline(always)]
            || {
                scores.iter_mut().for_each(|score| *score *= scale);
                let cap = cap.unwrap_or_default();
                for (score, slope) in scores.iter_mut().zip(&mut slopes) {
                    let squashed = math::tanh(*score / cap);
                    (*score, *slope) = (cap * squashed, 1.0 - squashed * squashed);
                }
                for (query, row) in band.queries.clone().zip(scores.chunks_mut(band.keys.len())) {
                    let seen = self.spec.keys_seen_by(query..query + 1);
                    row[..seen.start - band.keys.start].fill(f32::NEG_INFINITY);
                    row[seen.end - band.keys.start..].fill(f32::NEG_INFINITY);
                    softmax(row, self.sink);
                }
            },
        );
        (band.weights, band.slopes) = (scores, slopes);
        band
    }

    fn forward(&self) -> Vec<f32> {
        let mut output = vec![0.0; self.q.nrows() * self.q.ncols()];
        for band in self.bands() {
            add_to(&mut output, &band.queries, band.view(&band.weights), rows_of(self.v, &band.keys));
        }
        output
    }

    fn backward(&self, gradient: MatRef<f32>) -> [Vec<f32>; 3] {
        let [mut dq, mut dk, mut dv] = [(); 3].map(|()| vec![0.0; self.q.nrows() * self.q.ncols()]);
        for band in self.bands() {
            let Band { queries, keys, weights, slopes } = &band;
            add_to(&mut dv, keys, band.view(weights).transpose(), rows_of(gradient, queries));
            let mut pulled = band.dots(gradient, self.v);
            rows::vectorized(
                #[inline(always)]
                || {
                    for (pulled, weights) in pulled.chunks_mut(keys.len()).zip(weights.chunks(keys.len())) {
                        pulled.iter_mut().zip(weights).for_each(|(pulled, weight)| *pulled *= weight);
                        let mean = reduce::sum(pulled);
                        pulled.iter_mut().zip(weights).for_each(|(pulled, weight)| {
                            *pulled = (*pulled - weight * mean) * self.spec.scale
                        });
                    }
                    pulled.iter_mut().zip(slopes).for_each(|(pulled, slope)| *pulled *= slope);
                },
            );
            add_to(&mut dq, queries, band.view(&pulled), rows_of(self.k, keys));
            add_to(&mut dk, keys, band.view(&pulled).transpose(), rows_of(self.q, queries));
        }
        [dq, dk, dv]
    }
}

#[inline(always)]
fn softmax(row: &mut [f32], sink: Option<f32>) {
    let largest = reduce::max(row).max(sink.unwrap_or(f32::NEG_INFINITY));
    row.iter_mut().for_each(|score| *score = math::exp(*score - largest));
    let share = 1.0 / (reduce::sum(row) + sink.map_or(0.0, |sink| math::exp(sink - largest)));
    row.iter_mut().for_each(|weight| *weight *= share);
}

fn each_head<T: Send>(inputs: AttentionInputs, work: impl Fn(Head, usize) -> T + Sync) -> Vec<T> {
    threads::rouse();
    let heads = inputs.q.shape.columns / inputs.spec.head_dim;
    (0..heads).into_par_iter().with_max_len(1).map(|index| work(Head::new(inputs, index), index)).collect()
}

/// Puts heads side by side, adding up those that share columns.
fn join(heads: &[&[f32]], shape: Shape, width: usize) -> Tensor {
    let group = heads.len() * width / shape.columns;
    let values = rows::build(
        shape,
        heads.len() * width,
        #[inline(always)]
        |(): &mut (), row, output: &mut [f32]| {
            output.fill(0.0);
            for (index, head) in heads.iter().enumerate() {
                let columns = &mut output[index / group * width..][..width];
                columns.iter_mut().zip(&head[row * width..]).for_each(|(output, value)| *output += value);
            }
        },
    );
    Tensor::from_values(shape, values)
}

pub fn attend(inputs: AttentionInputs) -> Tensor {
    let heads = each_head(inputs, |head, _| head.forward());
    join(&heads.iter().map(Vec::as_slice).collect::<Vec<_>>(), inputs.q.shape, inputs.spec.head_dim)
}

pub fn attend_backward(inputs: AttentionInputs, gradient: &Tensor) -> [Tensor; 3] {
    let width = inputs.spec.head_dim;
    let heads = each_head(inputs, |head, index| head.backward(rows::head_of(gradient, index, width)));
    let shapes = [inputs.q.shape, inputs.k.shape, inputs.v.shape];
    std::array::from_fn(|which| {
        join(&heads.iter().map(|head| head[which].as_slice()).collect::<Vec<_>>(), shapes[which], width)
    })
}

pub fn rotate(x: &Tensor, angles: &Tensor, head_dim: usize, direction: f32) -> Tensor {
    let pairs = angles.shape.columns / 2;
    let values = rows::build(
        x.shape,
        x.shape.columns,
        #[inline(always)]
        |(): &mut (), row, output| {
            let (cosines, sines) = rows::row_of(angles.values(), angles.shape, row).split_at(pairs);
            output.copy_from_slice(rows::row_of(x.values(), x.shape, row));
            for head in output.chunks_mut(head_dim) {
                let (firsts, seconds) = head.split_at_mut(pairs);
                for ((a, b), (cosine, sine)) in firsts.iter_mut().zip(seconds).zip(cosines.iter().zip(sines))
                {
                    (*a, *b) = (*a * cosine - direction * *b * sine, *b * cosine + direction * *a * sine);
                }
            }
        },
    );
    Tensor::from_values(x.shape, values)
}
