//! Depthwise convolution along the rows: an output row is the sum of a few neighbouring rows, each
//! times a row of taps.

use super::rows::{self, row_of};
use crate::{ops::Direction, tensor::Tensor};

pub fn convolve(x: &Tensor, taps: &Tensor, direction: Direction) -> Tensor {
    let values = rows::build(
        x.shape,
        taps.shape.len(),
        #[inline(always)]
        |(): &mut (), row, output: &mut [f32]| {
            output.fill(0.0);
            for (distance, weights) in taps.values().chunks(x.shape.columns).rev().enumerate() {
                let source = match direction {
                    Direction::Forward if distance <= row => row - distance,
                    Direction::Backward if row + distance < x.shape.rows => row + distance,
                    _ => break,
                };
                let values = row_of(x.values(), x.shape, source);
                for ((sum, weight), value) in output.iter_mut().zip(weights).zip(values) {
                    *sum += weight * value;
                }
            }
        },
    );
    Tensor::from_values(x.shape, values)
}
