//! Finds the points of a lattice that are nearest to some weights, as GGUF's IQ1 to IQ3 types store them.
//!
//! A lattice has up to 4,096 points, and few of them are near any one target. So space is cut into cells, one around
//! each combination of levels, and each cell has a shortlist of the points nearest to its centre. Only those are tried.

use std::array::from_fn;

use rayon::prelude::*;

/// Weights whose signs are stored together. They are one point, or two.
pub const GROUP: usize = 8;
/// Points go through the loops this many at a time.
const BUNDLE: usize = 16;
/// A shortlist has this many points for each dimension.
pub const LISTED_PER_DIMENSION: usize = 4;
/// The low bits of a loss give way to its place on the shortlist, so that one minimum finds both.
const PLACE_MASK: u32 = (LISTED_PER_DIMENSION * GROUP - 1) as u32;

type Bundle = [f32; BUNDLE];

#[derive(Clone, Copy, PartialEq)]
pub enum Signs {
    /// The points have their own.
    Fixed,
    Free,
    /// A group has an even count of minuses.
    Even,
}

pub struct Lattice {
    /// Of a point.
    pub dimensions: usize,
    pub signs: Signs,
    /// A block takes all its points from one set.
    pub sets: usize,
    /// Where one cell ends and the next begins, along any axis.
    edges: Vec<f32>,
    /// Every coordinate is a small multiple of this. As bytes, the shortlists stay in the cache.
    unit: f32,
    /// [sets, cells, bundles, dimensions]
    shortlists: Vec<[i8; BUNDLE]>,
}

/// What the errors of a point's N weights cost.
pub trait Metric<const N: usize> {
    fn loss(&self, errors: &[Bundle; N]) -> Bundle;
}

/// Each error's square, times its weight's importance.
pub struct Diagonal<const N: usize>(pub [f32; N]);

/// |errors × B|², for an upper triangular B.
pub struct Triangular<const N: usize>(pub [[f32; N]; N]);

impl<const N: usize> Metric<N> for Diagonal<N> {
    #[inline(always)]
    fn loss(&self, errors: &[Bundle; N]) -> Bundle {
        let mut loss = [0.0; BUNDLE];
        for (errors, importance) in errors.iter().zip(self.0) {
            loss = from_fn(|i| loss[i] + importance * errors[i] * errors[i]);
        }
        loss
    }
}

impl<const N: usize> Metric<N> for Triangular<N> {
    #[inline(always)]
    fn loss(&self, errors: &[Bundle; N]) -> Bundle {
        let mut loss = [0.0; BUNDLE];
        for column in 0..N {
            let mut sum = [0.0; BUNDLE];
            for (errors, row) in errors.iter().zip(&self.0).take(column + 1) {
                sum = from_fn(|i| sum[i] + errors[i] * row[column]);
            }
            loss = from_fn(|i| loss[i] + sum[i] * sum[i]);
        }
        loss
    }
}

/// A block's scale, and the set that its points are from.
#[derive(Clone, Copy)]
pub struct Choice {
    pub scale: f32,
    pub set: usize,
}

impl Lattice {
    /// `points` is [sets, points, dimensions], in multiples of `unit`. The ascending `levels` are the cells' centres.
    pub fn new(
        points: &[f32],
        sets: usize,
        dimensions: usize,
        signs: Signs,
        levels: &[f32],
        unit: f32,
    ) -> Self {
        let cells = levels.len().pow(dimensions as u32);
        let set_length = points.len() / sets;
        let shortlists = (0..sets * cells)
            .into_par_iter()
            .flat_map_iter(|index| {
                let digit = |axis: usize| index % cells / levels.len().pow(axis as u32) % levels.len();
                let centre: Vec<f32> = (0..dimensions).map(|axis| levels[digit(axis)]).collect();
                shortlist(&points[index / cells * set_length..][..set_length], &centre, unit)
            })
            .collect();
        let edges = levels.windows(2).map(|pair| (pair[0] + pair[1]) / 2.0).collect();
        Self { dimensions, signs, sets, edges, unit, shortlists }
    }

    /// The least loss, and the levels that have it: a point's coordinates times `signs`, before the scale.
    #[inline(always)]
    pub fn nearest<const N: usize>(
        &self,
        targets: &[f32; N],
        signs: &[f32; N],
        Choice { scale, set }: Choice,
        metric: &impl Metric<N>,
    ) -> (f32, [f32; N]) {
        let mut digits = [0u32; N];
        for edge in &self.edges {
            digits = from_fn(|j| digits[j] + u32::from(targets[j] * signs[j] > edge * scale));
        }
        let cell =
            digits.iter().rev().fold(set, |cell, &digit| cell * (self.edges.len() + 1) + digit as usize);
        let count = LISTED_PER_DIMENSION * N / BUNDLE;
        let bundles = &self.shortlists.as_chunks::<N>().0[cell * count..][..count];

        let steps: [f32; N] = from_fn(|j| signs[j] * scale * self.unit);
        let mut least = [u32::MAX; BUNDLE];
        for (index, bundle) in bundles.iter().enumerate() {
            let mut errors = [[0.0; BUNDLE]; N];
            for j in 0..N {
                errors[j] = from_fn(|i| targets[j] - steps[j] * f32::from(bundle[j][i]));
            }
            let loss = metric.loss(&errors);
            least = from_fn(|i| least[i].min(loss[i].to_bits() & !PLACE_MASK | (index * BUNDLE + i) as u32));
        }
        let best = least.into_iter().fold(u32::MAX, u32::min);
        let place = (best & PLACE_MASK) as usize;
        let levels =
            from_fn(|j| signs[j] * self.unit * f32::from(bundles[place / BUNDLE][j][place % BUNDLE]));
        (f32::from_bits(best & !PLACE_MASK), levels)
    }
}

/// The points nearest to `centre`, as [bundles, dimensions]. Of equals, the earlier.
fn shortlist(points: &[f32], centre: &[f32], unit: f32) -> Vec<[i8; BUNDLE]> {
    let dimensions = centre.len();
    let distance = |point: &[f32]| point.iter().zip(centre).map(|(a, b)| (a - b) * (a - b)).sum::<f32>();
    let mut ranked: Vec<u64> = (points.chunks_exact(dimensions).zip(0..))
        .map(|(point, index)| u64::from(distance(point).to_bits()) << 32 | index)
        .collect();
    let (listed, ..) = ranked.select_nth_unstable(LISTED_PER_DIMENSION * dimensions);
    listed.sort_unstable();
    let coordinate = |key: u64, axis: usize| (points[key as u32 as usize * dimensions + axis] / unit) as i8;
    (listed.chunks(BUNDLE))
        .flat_map(|bundle| (0..dimensions).map(move |axis| from_fn(|i| coordinate(bundle[i], axis))))
        .collect()
}
