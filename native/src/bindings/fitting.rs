//! Choosing scales and codes.

use napi::Result;
use napi_derive::napi;

use super::{Handle, require};
use crate::{
    fitting::{
        Blocks, Fit,
        ladder::Ladder,
        search::{Candidate, Move, Search, Trials},
        zero_points::{self, Scan},
    },
    tensor::{Shape, Tensor},
};

pub(super) fn ladder<'a>(boundaries: &[i32], levels: &'a [f32]) -> Result<Ladder<'a>> {
    require(
        !boundaries.is_empty() && levels.len() == boundaries.len() + 1,
        "a grid needs one more level than boundaries",
    )?;
    Ok(Ladder::new(boundaries, levels))
}

fn block_length(x: &Tensor, scales: &Handle) -> Result<usize> {
    let grid = scales.values()?.shape;
    require(
        grid.rows == x.shape.rows && x.shape.columns.is_multiple_of(grid.columns),
        "the blocks do not divide the rows",
    )?;
    Ok(x.shape.columns / grid.columns)
}

/// The blocks of `x` that `scales` has a value for.
pub(super) fn blocks<'a>(x: &'a Handle, importance: &'a Handle, scales: &Handle) -> Result<Blocks<'a>> {
    let (x, importance) = (x.values()?, importance.values()?);
    require(
        [x.shape, Shape::new(1, x.shape.columns)].contains(&importance.shape),
        "the importance does not fit the weights",
    )?;
    Ok(Blocks { x, importance, length: block_length(x, scales)? })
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

/// Shows `choose` the candidates. `offsets` is empty, or has one tensor for each of `scales`.
pub(super) fn among<Choice>(
    scales: &[&Handle],
    offsets: &[&Handle],
    choose: impl FnOnce(&[Candidate]) -> Result<Choice>,
) -> Result<Choice> {
    require(
        !scales.is_empty() && [0, scales.len()].contains(&offsets.len()),
        "the candidates are incomplete",
    )?;
    let fetched = all_on_cpu(&[scales, offsets].concat())?;
    let tensors = fetched.iter().map(Handle::values).collect::<Result<Vec<_>>>()?;
    require(tensors.iter().all(|tensor| tensor.shape == tensors[0].shape), "the candidates differ in shape")?;
    let candidate = |index: usize| Candidate {
        scales: tensors[index].values(),
        offsets: tensors.get(scales.len() + index).map(|offsets| offsets.values()),
    };
    choose(&(0..scales.len()).map(candidate).collect::<Vec<_>>())
}

/// Gives the best scales and offsets. `moves` holds three numbers for each [`Move`], in the order
/// of its fields; with them there is one candidate, which they start from.
#[napi(catch_unwind)]
#[allow(clippy::too_many_arguments)]
pub fn search_scales(
    x: &Handle,
    importance: &Handle,
    emphasis_floor: Option<f64>,
    scales: Vec<&Handle>,
    offsets: Vec<&Handle>,
    moves: &[f32],
    boundaries: &[i32],
    levels: &[f32],
) -> Result<Vec<Handle>> {
    let (x, importance) = (x.on_cpu()?, importance.on_cpu()?);
    let as_move = |&[scale_ratio, offset_ratio, shift]: &[f32; 3]| Move { scale_ratio, offset_ratio, shift };
    let moves: Vec<Move> = moves.as_chunks().0.iter().map(as_move).collect();
    let best = among(&scales, &offsets, |candidates| {
        let trials = match candidates {
            _ if moves.is_empty() => Trials::Exact(candidates),
            &[origin] => Trials::Refitted { origin, moves: &moves },
            _ => return Err(napi::Error::from_reason("moves start from one candidate")),
        };
        let search = Search {
            blocks: blocks(&x, &importance, scales[0])?,
            emphasis_floor: emphasis_floor.map(|floor| floor as f32),
            ladder: &ladder(boundaries, levels)?,
            trials,
        };
        Ok(search.run())
    })?;
    best.into_iter().map(|values| scales[0].beside(scales[0].values()?.shape, values)).collect()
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
