//! Matrix products, in pieces that fit the adapter's bindings.

use super::{Gpu, launch::Binding};
use crate::{
    ops::{Factor, Result},
    tensor::{Shape, Tensor},
};

/// The longest sum of one invocation. Drivers cut long loops short.
const MOST_TERMS: usize = 8192;

impl Gpu {
    pub(super) fn multiply_into(&self, sum: &Tensor, a: Factor, b: Factor) -> Result<()> {
        let (Shape { rows, columns }, terms) = (sum.shape, a.shape().columns);
        let rows_that_fit = |factor: Factor| (self.binding_elements / 2 / factor.tensor.shape.columns).max(1);
        let limit = |applies: bool, factor: Factor| if applies { rows_that_fit(factor) } else { usize::MAX };
        let depth = MOST_TERMS.min(limit(a.transposed, a)).min(limit(!b.transposed, b));
        let width = columns.min(limit(b.transposed, b));

        for first_term in (0..terms).step_by(depth) {
            for left in (0..columns).step_by(width) {
                let (inner, strip) =
                    (first_term..terms.min(first_term + depth), left..columns.min(left + width));
                let work = Shape::new(rows, strip.len());
                let strides = |factor: Factor| {
                    if factor.transposed {
                        [1, factor.tensor.shape.columns]
                    } else {
                        [factor.tensor.shape.columns, 1]
                    }
                };
                let arguments = [strides(a), strides(b), [inner.start, inner.end], [left, columns]];
                let bindings = [
                    if a.transposed {
                        Binding::fixed(a.tensor, inner.clone())
                    } else {
                        Binding::aligned(a.tensor)
                    },
                    Binding::fixed(b.tensor, if b.transposed { strip } else { inner }),
                    Binding::aligned(sum),
                ];
                self.launch(kernel!("product"), work, &bindings, arguments.as_flattened())?;
            }
        }
        Ok(())
    }
}
