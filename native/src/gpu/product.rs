//! Matrix products, in pieces that fit the adapter's bindings and end before its watchdog does.

use std::ops::Range;

use super::{
    Gpu, kernels,
    launch::{Binding, Kernel},
    memory::runs,
};
use crate::{
    ops::{Device, Factor, Precision, Reducer, Result},
    tensor::{Shape, Tensor},
};

/// The longest sum of one invocation. Drivers cut long loops short, and for a dispatch's share of
/// work, shorter sums leave more tiles to fill the adapter with.
const MOST_TERMS: usize = 2048;

/// The sides of what one workgroup makes. The large tile reads the factors half as often.
const SMALL_TILE: usize = 64;
const LARGE_TILE: usize = 128;
/// With fewer large tiles than this, much of a large adapter would idle.
const LEAST_LARGE_TILES: usize = 64;
/// The side of what one lane makes.
const LANE_TILE: usize = 8;

/// F16 takes a pass over each factor for its peaks, which only many lines of the other repay.
const LEAST_F16_LINES: usize = 256;

/// The constants that `product.wgsl` leaves open. Pairs are for a and b.
#[derive(Clone, Copy)]
pub(super) struct Variant {
    tile: usize,
    reads_vectors: [bool; 2],
    along_terms: [bool; 2],
    is_f16: bool,
}

impl Variant {
    #[cfg(test)]
    pub fn all() -> impl Iterator<Item = Self> {
        (0..64).map(|bits| {
            let has = |bit: u32| bits >> bit & 1 == 1;
            Self {
                tile: if has(0) { LARGE_TILE } else { SMALL_TILE },
                reads_vectors: [has(1), has(2)],
                along_terms: [has(3), has(4)],
                is_f16: has(5),
            }
        })
    }

    /// `declarations` are its own.
    pub fn kernel(self, declarations: &str) -> Kernel<'_> {
        Kernel { declarations, lanes: (self.tile / LANE_TILE).pow(2), ..kernels::PRODUCT }
    }

    pub fn declarations(self) -> String {
        let Self { tile, reads_vectors, along_terms: [a_along_terms, b_along_terms], is_f16 } = self;
        let [a_word, b_word] = reads_vectors.map(|is_vector| if is_vector { "vec4f" } else { "f32" });
        let [a_length, b_length] = reads_vectors.map(|is_vector| if is_vector { 4 } else { 1 });
        let staged = if is_f16 { "enable f16; alias Staged = f16;" } else { "alias Staged = f32;" };
        format!(
            "{staged} const IS_SCALED = {is_f16}; const TILE = {tile}u;
            alias WordOfA = {a_word}; alias WordOfB = {b_word}; const WORDS = vec2u({a_length}, {b_length});
            const ALONG_TERMS = vec2({a_along_terms}, {b_along_terms});"
        )
    }
}

impl Gpu {
    pub(super) fn multiply_into(
        &'static self,
        sum: &Tensor,
        a: Factor,
        b: Factor,
        precision: Precision,
    ) -> Result<()> {
        let Shape { rows, columns } = sum.shape;
        let tile = self.tile_for(sum.shape);

        // Pieces begin on whole vectors, unless a binding holds less than that.
        let in_vectors = |length: usize| if length >= 4 { length / 4 * 4 } else { length.max(1) };
        let rows_that_fit = |x: &Tensor| self.binding_elements / 2 / x.shape.columns;
        let limit = |applies: bool, x: Factor| if applies { rows_that_fit(x.tensor) } else { usize::MAX };
        let terms = a.shape().columns;
        let depth = in_vectors(MOST_TERMS.min(limit(a.transposed, a)).min(limit(!b.transposed, b)));
        let height = in_vectors(tile.min(limit(!a.transposed, a)).min(rows_that_fit(sum)));
        let work_of_tile = tile * tile * depth.min(terms);
        let width = in_vectors(((self.most_work / work_of_tile).max(1) * tile).min(limit(b.transposed, b)));

        let peaks = self.uses_f16(sum.shape, a, precision).then(|| self.peaks(a, b)).transpose()?;
        let no_peaks = self.constant(&[0_u32])?;
        let reads_vectors =
            |x: Factor, step: usize| x.tensor.shape.columns.is_multiple_of(4) && step.is_multiple_of(4);
        let variant = Variant {
            tile,
            reads_vectors: [
                reads_vectors(a, if a.transposed { height } else { depth }),
                reads_vectors(b, if b.transposed { depth } else { width }),
            ],
            along_terms: [!a.transposed, b.transposed],
            is_f16: peaks.is_some(),
        };
        let declarations = variant.declarations();
        let kernel = variant.kernel(&declarations);

        let of_tiles = move |tiles: Range<usize>| tiles.start * height..rows.min(tiles.end * height);
        for inner in runs(terms, depth) {
            for strip in runs(columns, width) {
                let arguments = [
                    [a.tensor.shape.columns, b.tensor.shape.columns],
                    [inner.start, inner.end],
                    [strip.start, strip.end],
                    [rows, columns],
                    [height, 0],
                ];
                let mut bindings = vec![
                    if a.transposed {
                        Binding::fixed(a.tensor, inner.clone())
                    } else {
                        Binding::rows(a.tensor, of_tiles)
                    },
                    Binding::fixed(b.tensor, if b.transposed { strip.clone() } else { inner.clone() }),
                ];
                let work = Shape::new(rows, strip.len()).in_blocks(Shape::new(height, tile));
                bindings.extend(match &peaks {
                    Some([of_a, of_b]) => [
                        Binding::elements(of_a.memory(), of_tiles),
                        Binding::elements(of_b.memory(), move |_| strip.clone()),
                    ],
                    None => [&no_peaks; 2].map(Binding::whole),
                });
                bindings.push(Binding::rows(sum, of_tiles));
                self.launch(kernel.costing(work_of_tile), work, &bindings, arguments.as_flattened())?;
            }
        }
        Ok(())
    }

    fn tile_for(&self, output: Shape) -> usize {
        let lanes = (LARGE_TILE / LANE_TILE).pow(2);
        let limits = self.device.limits();
        let most_lanes =
            limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        let whole_tiles = (output.rows / LARGE_TILE) * (output.columns / LARGE_TILE);
        if whole_tiles >= LEAST_LARGE_TILES && lanes <= most_lanes as usize { LARGE_TILE } else { SMALL_TILE }
    }

    /// With `a` transposed the sum is over tokens, as in a Hessian or in Fisher. There one token's
    /// squared input can be 1e8 times the others' while its gradient is as much smaller, which is
    /// more than F16 spans.
    fn uses_f16(&self, output: Shape, a: Factor, precision: Precision) -> bool {
        precision == Precision::Fast
            && self.device.features().contains(wgpu::Features::SHADER_F16)
            && !a.transposed
            && output.rows.min(output.columns) >= LEAST_F16_LINES
    }

    /// The value of the largest magnitude in each row of `a`, and in each column of `b`.
    fn peaks(&'static self, a: Factor, b: Factor) -> Result<[Tensor; 2]> {
        let terms = a.shape().columns;
        let of = |x: Factor, along_terms: bool| {
            let line = if along_terms { Shape::new(1, terms) } else { Shape::new(terms, 1) };
            self.pool(x.tensor, line, Reducer::Extreme)
        };
        Ok([of(a, !a.transposed)?, of(b, b.transposed)?])
    }
}
