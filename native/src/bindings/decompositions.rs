//! Decompositions of square matrices. Like the factorizations, they run on the CPU in f64.

use faer::{Mat, MatRef, Side, linalg::solvers::DenseSolveCore};
use napi::{Error, Result};
use napi_derive::napi;

use super::{Handle, require};
use crate::tensor::Shape;

fn square(x: &Handle) -> Result<Mat<f64>> {
    let x = x.on_cpu()?;
    let (Shape { rows, columns }, values) = (x.values()?.shape, x.values()?.values());
    require(rows == columns, "the matrix is not square")?;
    Ok(Mat::from_fn(rows, columns, |i, j| f64::from(values[i * columns + j])))
}

fn deliver(like: &Handle, matrix: MatRef<f64>) -> Result<Handle> {
    let values = matrix.row_iter().flat_map(|row| row.iter().map(|&value| value as f32));
    like.beside(Shape::new(matrix.nrows(), matrix.ncols()), values.collect())
}

fn with_signs(matrix: MatRef<f64>, sign_of: impl Fn(usize) -> f64) -> Mat<f64> {
    let signs: Vec<_> = (0..matrix.ncols()).map(|column| sign_of(column).signum()).collect();
    Mat::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)] * signs[j])
}

/// Of a symmetric matrix: the eigenvalues as an ascending row, and the eigenvectors as columns.
/// Each has its largest entry positive, so that the result can be repeated.
#[napi(catch_unwind)]
pub fn eigen(h: &Handle) -> Result<Vec<Handle>> {
    let found = square(h)?
        .self_adjoint_eigen(Side::Lower)
        .map_err(|_| Error::from_reason("the eigenvalues did not converge"))?;
    let vectors = found.U();
    let largest = |column| {
        vectors.col(column).iter().copied().max_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(1.0)
    };
    let values = found.S().column_vector().transpose().as_mat();
    Ok(vec![deliver(h, values)?, deliver(h, with_signs(vectors, largest).as_ref())?])
}

/// A singular matrix gives values that are not finite.
#[napi(catch_unwind)]
pub fn invert(a: &Handle) -> Result<Handle> {
    deliver(a, square(a)?.partial_piv_lu().inverse().as_ref())
}

/// The Q of a QR decomposition in which R has a positive diagonal.
#[napi(catch_unwind)]
pub fn orthonormalize(a: &Handle) -> Result<Handle> {
    let found = square(a)?.qr();
    deliver(a, with_signs(found.compute_Q().as_ref(), |column| found.R()[(column, column)]).as_ref())
}

/// P, L and U, whose product is the matrix.
#[napi(catch_unwind)]
pub fn pivoted_lu(a: &Handle) -> Result<Vec<Handle>> {
    let found = square(a)?.partial_piv_lu();
    let (sources, _) = found.P().arrays();
    let permutation = Mat::from_fn(sources.len(), sources.len(), |i, j| f64::from(sources[j] == i));
    [permutation.as_ref(), found.L(), found.U()].into_iter().map(|matrix| deliver(a, matrix)).collect()
}
