//! Factorizations. They are small and delicate, so they run on the CPU in f64 for every device.

use faer::{Mat, Par, Side, linalg::triangular_inverse::invert_lower_triangular};
use napi::{Error, Result};
use napi_derive::napi;

use super::{Handle, require};
use crate::tensor::Elements;

/// The upper triangular U with UᵀU = (h + ridge I)⁻¹, or nothing if that is not positive definite.
#[napi(catch_unwind)]
pub fn inverse_cholesky(h: &Handle, ridge: f64) -> Result<Option<Handle>> {
    let h = h.values()?;
    let n = h.shape.rows;
    require(n == h.shape.columns, "the matrix is not square")?;
    let downloaded = h.device().download(h).map_err(Error::from_reason)?;
    let Elements::Values(values) = &*downloaded else { unreachable!("the kind was checked") };

    // With rows and columns reversed, U is the inverse of the ordinary Cholesky factor.
    let back = |index: usize| n - 1 - index;
    let reversed = Mat::from_fn(n, n, |i, j| {
        f64::from(values[back(j) * n + back(i)]) + if i == j { ridge } else { 0.0 }
    });
    let Ok(cholesky) = reversed.llt(Side::Lower) else { return Ok(None) };
    let mut inverse = Mat::zeros(n, n);
    invert_lower_triangular(inverse.as_mut(), cholesky.L(), Par::rayon(0));
    let upper = (0..n * n).map(|index| inverse[(back(index / n), back(index % n))] as f32).collect();
    Handle::wrap(h.device().upload(h.shape, Elements::Values(upper))).map(Some)
}
