//! Rounding onto a lattice.

use napi::{Error, Result};
use napi_derive::napi;

use super::{
    Handle,
    fitting::{among, blocks},
    require,
};
use crate::{
    fitting::{
        lattice::{GROUP, LISTED_PER_DIMENSION, Lattice, Signs},
        lattice_rows::{LONGEST_BLOCK, LatticeSearch},
    },
    tensor::Shape,
};

#[napi(object)]
pub struct LatticeKind {
    pub sets: u32,
    pub dimensions: u32,
    pub signs: String,
    pub levels: Vec<f64>,
    pub unit: f64,
}

/// A lattice with its shortlists, which take a moment to make.
#[napi]
pub struct LatticeIndex(Lattice);

#[napi(catch_unwind)]
pub fn index_lattice(points: &[f32], kind: LatticeKind) -> Result<LatticeIndex> {
    let signs = match kind.signs.as_str() {
        "fixed" => Signs::Fixed,
        "free" => Signs::Free,
        "even" => Signs::Even,
        _ => return Err(Error::from_reason("the signs are of no known kind")),
    };
    let sets = kind.sets as usize;
    let dimensions = kind.dimensions as usize;
    let is_whole = points.len().is_multiple_of(sets * dimensions);
    let fills_shortlists = points.len() > sets * dimensions * dimensions * LISTED_PER_DIMENSION;
    require(
        [GROUP / 2, GROUP].contains(&dimensions) && is_whole && fills_shortlists,
        "the points do not make a lattice",
    )?;
    let levels: Vec<f32> = kind.levels.iter().map(|&level| level as f32).collect();
    Ok(LatticeIndex(Lattice::new(points, sets, dimensions, signs, &levels, kind.unit as f32)))
}

/// Gives a row for each of `x`: its levels, and then the best of `scales` for each block.
#[napi(catch_unwind)]
pub fn search_lattice(
    x: &Handle,
    importance: &Handle,
    root: Option<&Handle>,
    scales: Vec<&Handle>,
    lattice: &LatticeIndex,
) -> Result<Handle> {
    let (own, importance) = (x.on_cpu()?, importance.on_cpu()?);
    let root = root.map(Handle::on_cpu).transpose()?;
    let root = root.as_ref().map(Handle::values).transpose()?;

    among(&scales, &[], |candidates| {
        let blocks = blocks(&own, &importance, scales[0])?;
        let width = blocks.x.shape.columns;
        require(
            blocks.length.is_multiple_of(GROUP) && blocks.length <= LONGEST_BLOCK,
            "the blocks do not suit a lattice",
        )?;
        require(
            root.is_none_or(|root| root.shape == Shape::new(width, width)),
            "the factor does not fit the weights",
        )?;
        let result = LatticeSearch { blocks, lattice: &lattice.0, candidates, root }.run();
        x.beside(result.shape, result.values().to_vec())
    })
}
