//! Choosing scales and codes.

use napi::Result;
use napi_derive::napi;

use super::{Handle, kernels::Blocking, require};
use crate::{
    fitting::{
        Blocks, Fit,
        compensation::Compensation,
        ladder::Ladder,
        search::{self, Candidate},
        zero_points::{self, Scan},
    },
    tensor::Shape,
};

fn ladder<'a>(boundaries: &[i32], levels: &'a [f32]) -> Result<Ladder<'a>> {
    require(
        !boundaries.is_empty() && levels.len() == boundaries.len() + 1,
        "a grid needs one more level than boundaries",
    )?;
    Ok(Ladder::new(boundaries, levels))
}

/// The blocks of `x` that `scales` has a value for.
fn blocks<'a>(x: &'a Handle, importance: &'a Handle, scales: &Handle) -> Result<Blocks<'a>> {
    let (x, importance, grid) = (x.values()?, importance.values()?, scales.values()?.shape);
    require(
        grid.rows == x.shape.rows && x.shape.columns.is_multiple_of(grid.columns),
        "the blocks do not divide the rows",
    )?;
    require(
        [x.shape, Shape::new(1, x.shape.columns)].contains(&importance.shape),
        "the importance does not fit the weights",
    )?;
    Ok(Blocks { x, importance, length: x.shape.columns / grid.columns })
}

/// Scales, offsets and losses, each of the shape and on the device of `like`.
fn deliver(fits: &[Fit], like: &Handle) -> Result<Vec<Handle>> {
    let fields: [fn(&Fit) -> f32; 3] = [|fit| fit.scale, |fit| fit.offset, |fit| fit.loss];
    fields
        .into_iter()
        .map(|field| like.beside(like.values()?.shape, fits.iter().map(field).collect()))
        .collect()
}

fn all_on_cpu(handles: &[&Handle]) -> Result<Vec<Handle>> {
    handles.iter().map(|handle| handle.on_cpu()).collect()
}

/// `offsets` is empty, or has one tensor for each of `scales`.
#[napi(catch_unwind)]
pub fn search_scales(
    x: &Handle,
    importance: &Handle,
    scales: Vec<&Handle>,
    offsets: Vec<&Handle>,
    boundaries: &[i32],
    levels: &[f32],
    refit: bool,
) -> Result<Vec<Handle>> {
    require(
        !scales.is_empty() && [0, scales.len()].contains(&offsets.len()),
        "the candidates are incomplete",
    )?;
    let (x, importance, like) = (x.on_cpu()?, importance.on_cpu()?, scales[0]);
    let fetched = all_on_cpu(&[scales.as_slice(), offsets.as_slice()].concat())?;
    let tensors = fetched.iter().map(Handle::values).collect::<Result<Vec<_>>>()?;
    require(tensors.iter().all(|tensor| tensor.shape == tensors[0].shape), "the candidates differ in shape")?;
    let candidate = |index: usize| Candidate {
        scales: tensors[index].values(),
        offsets: tensors.get(scales.len() + index).map(|offsets| offsets.values()),
    };
    let candidates: Vec<_> = (0..scales.len()).map(candidate).collect();
    deliver(
        &search::search(blocks(&x, &importance, like)?, &ladder(boundaries, levels)?, &candidates, refit),
        like,
    )
}

#[napi(object)]
#[derive(Clone, Copy)]
pub struct ScaleScan {
    pub levels: u32,
    pub coarse: u32,
    pub fine: u32,
}

#[napi(catch_unwind)]
pub fn sweep_zero_points(
    x: &Handle,
    importance: &Handle,
    widest: &Handle,
    scan: ScaleScan,
) -> Result<Vec<Handle>> {
    require(scan.levels > 1 && scan.coarse > 0 && scan.fine > 0, "the scan is empty")?;
    let scan = Scan { levels: scan.levels as usize, coarse: scan.coarse as usize, fine: scan.fine as usize };
    let (x, importance, scales) = (x.on_cpu()?, importance.on_cpu()?, widest.on_cpu()?);
    deliver(&zero_points::fit(blocks(&x, &importance, widest)?, scales.values()?.values(), scan), widest)
}

/// Gives the level of each weight. `scaling` is the scales, then the zero points, then the offsets.
#[napi(catch_unwind)]
pub fn compensate(
    weights: &Handle,
    factor: &Handle,
    order: &[u32],
    scaling: Vec<Option<&Handle>>,
    blocking: Blocking,
    boundaries: &[i32],
    levels: &[f32],
) -> Result<Handle> {
    let fetched =
        scaling.iter().map(|handle| handle.map(Handle::on_cpu).transpose()).collect::<Result<Vec<_>>>()?;
    let [Some(scales), zeros, offsets] = fetched.as_slice() else {
        return Err(napi::Error::from_reason("the scales are missing"));
    };
    let (x, factor, n) = (weights.on_cpu()?, factor.on_cpu()?, order.len());
    let (x, factor) = (x.values()?, factor.values()?);
    let fits = x.shape.columns == n && factor.shape == Shape::new(n, n) && blocking.first_row == 0;
    require(
        fits && order.iter().all(|&column| (column as usize) < n),
        "the factor does not fit the weights",
    )?;
    let compensation = Compensation {
        x,
        factor,
        order,
        scaling: blocking.scaling(x, scales, zeros.as_ref())?,
        offsets: offsets
            .as_ref()
            .map(|offsets| blocking.cover(x, offsets))
            .transpose()?
            .map(|(offsets, _)| offsets),
        ladder: ladder(boundaries, levels)?,
    };
    weights.beside(x.shape, compensation.run())
}
