//! Factorizations. They are small and delicate, so they run on the CPU in f64 for every device.
//! Each is of `h + ridge I`, and gives nothing if that is not positive definite.

use faer::{
    Mat, Par,
    dyn_stack::{MemBuffer, MemStack},
    linalg::{
        cholesky::llt::{
            factor::{cholesky_in_place, cholesky_in_place_scratch},
            solve::solve_in_place,
        },
        triangular_inverse::invert_lower_triangular,
    },
};
use napi::Result;
use napi_derive::napi;

use super::{Handle, require};
use crate::tensor::Shape;

/// The ordinary Cholesky factorization, of the rows and columns taken in `order`. Only the lower
/// triangle means anything. It is made in place, since it is the largest thing that a job holds.
fn factorize(h: &Handle, ridge: f64, order: &[usize]) -> Result<Option<Mat<f64>>> {
    let (h, n) = (h.on_cpu()?, order.len());
    let h = h.values()?;
    require(
        h.shape == Shape::new(n, n) && order.iter().all(|&index| index < n),
        "the matrix is not square, or not of this order",
    )?;
    let values = h.values();
    let mut damped = Mat::from_fn(n, n, |i, j| {
        f64::from(values[order[j] * n + order[i]]) + if i == j { ridge } else { 0.0 }
    });
    let (par, usual) = (Par::rayon(0), Default::default);
    let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f64>(n, par, usual()));
    let outcome =
        cholesky_in_place(damped.as_mut(), Default::default(), par, MemStack::new(&mut scratch), usual());
    Ok(outcome.ok().map(|_| damped))
}

/// Reversing rows and columns turns a lower triangular factor into the upper one of the reversed matrix.
fn reversed(h: &Handle, lower: faer::MatRef<f64>) -> Result<Handle> {
    let n = lower.nrows();
    let mut upper = vec![0.0; n * n];
    for (row, values) in upper.chunks_mut(n).enumerate() {
        for (column, value) in values.iter_mut().enumerate().skip(row) {
            *value = lower[(n - 1 - row, n - 1 - column)] as f32;
        }
    }
    h.beside(Shape::new(n, n), upper)
}

/// The upper triangular R with R Rᵀ equal to the matrix, taken in `order`.
#[napi(catch_unwind)]
pub fn cholesky(h: &Handle, ridge: f64, order: &[u32]) -> Result<Option<Handle>> {
    let backwards: Vec<usize> = order.iter().rev().map(|&index| index as usize).collect();
    factorize(h, ridge, &backwards)?.map(|factors| reversed(h, factors.as_ref())).transpose()
}

/// The upper triangular U with UᵀU equal to the matrix's inverse.
#[napi(catch_unwind)]
pub fn inverse_cholesky(h: &Handle, ridge: f64) -> Result<Option<Handle>> {
    let n = h.values()?.shape.rows;
    let Some(factors) = factorize(h, ridge, &(0..n).rev().collect::<Vec<_>>())? else { return Ok(None) };
    let mut inverse = Mat::zeros(n, n);
    invert_lower_triangular(inverse.as_mut(), factors.as_ref(), Par::rayon(0));
    reversed(h, inverse.as_ref()).map(Some)
}

/// `b` times the matrix's inverse.
#[napi(catch_unwind)]
pub fn solve(h: &Handle, ridge: f64, b: &Handle) -> Result<Option<Handle>> {
    let fetched = b.on_cpu()?;
    let (shape, values) = (fetched.values()?.shape, fetched.values()?.values());
    let Some(factors) = factorize(h, ridge, &(0..shape.columns).collect::<Vec<_>>())? else {
        return Ok(None);
    };
    let mut x = Mat::from_fn(shape.columns, shape.rows, |i, j| f64::from(values[j * shape.columns + i]));
    solve_in_place(factors.as_ref(), x.as_mut(), Par::rayon(0), MemStack::new(&mut []));
    b.beside(shape, x.col_iter().flat_map(|column| column.iter().map(|&value| value as f32)).collect())
        .map(Some)
}
