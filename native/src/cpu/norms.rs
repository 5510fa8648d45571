//! RMS normalization and its gradient, each in one pass over a row.

use super::{
    reduce::dot,
    rows::{self, row_of},
};
use crate::{ops::Normalization, tensor::Tensor};

pub fn normalize(
    x: &Tensor,
    Normalization { width, epsilon }: Normalization,
    gradient: Option<&Tensor>,
) -> Tensor {
    let values = rows::build(
        x.shape,
        x.shape.columns,
        #[inline(always)]
        |(): &mut (), row, output: &mut [f32]| {
            let [values, pulled] =
                [x, gradient.unwrap_or(x)].map(|own| row_of(own.values(), x.shape, row).chunks(width));
            for (output, (values, pulled)) in output.chunks_mut(width).zip(values.zip(pulled)) {
                let mean_square = dot(values, values) / width as f64 + f64::from(epsilon);
                let along = if gradient.is_some() {
                    (dot(values, pulled) / width as f64 / mean_square) as f32
                } else {
                    0.0
                };
                let rms = mean_square.sqrt() as f32;
                for (output, (value, pulled)) in output.iter_mut().zip(values.iter().zip(pulled)) {
                    *output = (pulled - value * along) / rms;
                }
            }
        },
    );
    Tensor::from_values(x.shape, values)
}
