//! GPTQ's loop over one tile of columns. `targets` is [columns, rows of the weight], and `factor` [columns, columns].

use napi::Result;
use napi_derive::napi;

use super::{
    Handle,
    fitting::{among, ladder},
    require,
};
use crate::{
    fitting::{compensation::Compensation, ladder::Ladder},
    tensor::Shape,
};

fn compensation<'a>(targets: &'a Handle, factor: &'a Handle, ladder: Ladder<'a>) -> Result<Compensation<'a>> {
    let (targets, factor) = (targets.values()?, factor.values()?);
    let width = targets.shape.rows;
    require(factor.shape == Shape::new(width, width), "the factor does not fit the weights")?;
    Ok(Compensation { targets, factor, ladder })
}

fn values_of(handle: &Handle, shape: Shape) -> Result<&[f32]> {
    let tensor = handle.values()?;
    require(tensor.shape == shape, "the scales do not fit the weights").map(|()| tensor.values())
}

/// Gives the levels and the errors. `scaling` is the scale of each weight, then its zero point, then its offset.
#[napi(catch_unwind)]
pub fn compensate(
    targets: &Handle,
    factor: &Handle,
    scaling: Vec<Option<&Handle>>,
    boundaries: &[i32],
    levels: &[f32],
) -> Result<Vec<Handle>> {
    let shape = targets.values()?.shape;
    let fetched =
        scaling.iter().map(|handle| handle.map(Handle::on_cpu).transpose()).collect::<Result<Vec<_>>>()?;
    let scaling = fetched
        .iter()
        .map(|handle| handle.as_ref().map(|handle| values_of(handle, shape)).transpose())
        .collect::<Result<Vec<_>>>()?;
    let [Some(scales), zeros, offsets] = scaling[..] else {
        return Err(napi::Error::from_reason("the scales are missing"));
    };
    let (own, factor) = (targets.on_cpu()?, factor.on_cpu()?);
    let results = compensation(&own, &factor, ladder(boundaries, levels)?)?.round(scales, zeros, offsets);
    results.into_iter().map(|values| targets.beside(shape, values)).collect()
}

/// Gives the best scales and offsets. The candidates are [blocks, rows], and `offsets` is empty or has one for each.
#[napi(catch_unwind)]
pub fn search_compensated(
    targets: &Handle,
    factor: &Handle,
    scales: Vec<&Handle>,
    offsets: Vec<&Handle>,
    boundaries: &[i32],
    levels: &[f32],
) -> Result<Vec<Handle>> {
    let Shape { rows: width, columns: height } = targets.values()?.shape;
    let (own, factor) = (targets.on_cpu()?, factor.on_cpu()?);
    let compensation = compensation(&own, &factor, ladder(boundaries, levels)?)?;
    among(&scales, &offsets, |candidates| {
        let shape = scales[0].values()?.shape;
        require(
            shape.columns == height && width.is_multiple_of(shape.rows),
            "the blocks do not fit the tile",
        )?;
        let results = compensation.best_candidates(candidates, width / shape.rows);
        results.into_iter().map(|values| targets.beside(shape, values)).collect()
    })
}
