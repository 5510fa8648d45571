//! Matrix products, in pieces that fit the adapter's bindings.

use std::ops::Range;

use super::{Gpu, launch::Binding};
use crate::{
    ops::{Factor, Result},
    tensor::{Shape, Tensor},
};

/// The longest sum of one invocation. Drivers cut long loops short.
const MOST_TERMS: usize = 8192;

/// The side of what one workgroup makes, as in `product.wgsl`.
const TILE: usize = 32;

impl Gpu {
    pub(super) fn multiply_into(&self, sum: &Tensor, a: Factor, b: Factor) -> Result<()> {
        let (Shape { rows, columns }, terms) = (sum.shape, a.shape().columns);
        let rows_that_fit = |factor: Factor| (self.binding_elements / 2 / factor.tensor.shape.columns).max(1);
        let limit = |applies: bool, factor: Factor| if applies { rows_that_fit(factor) } else { usize::MAX };
        let depth = MOST_TERMS.min(limit(a.transposed, a)).min(limit(!b.transposed, b));
        let width = columns.min(limit(b.transposed, b));

        let height = TILE.min(limit(!a.transposed, a)).min((self.binding_elements / 2 / columns).max(1));
        for first_term in (0..terms).step_by(depth) {
            for left in (0..columns).step_by(width) {
                let (inner, strip) =
                    (first_term..terms.min(first_term + depth), left..columns.min(left + width));
                let work = Shape::new(rows, strip.len()).in_blocks(Shape::new(height, TILE));
                let of_tiles = move |tiles: Range<usize>| tiles.start * height..rows.min(tiles.end * height);
                let strides = |factor: Factor| {
                    if factor.transposed {
                        [1, factor.tensor.shape.columns]
                    } else {
                        [factor.tensor.shape.columns, 1]
                    }
                };
                let arguments = [
                    strides(a),
                    strides(b),
                    [inner.start, inner.end],
                    [left, strip.end],
                    [rows, columns],
                    [height, 0],
                ];
                let bindings = [
                    if a.transposed {
                        Binding::fixed(a.tensor, inner.clone())
                    } else {
                        Binding::rows(a.tensor, of_tiles)
                    },
                    Binding::fixed(b.tensor, if b.transposed { strip } else { inner }),
                    Binding::rows(sum, of_tiles),
                ];
                self.launch(kernel!(groups "product"), work, &bindings, arguments.as_flattened())?;
            }
        }
        Ok(())
    }
}
