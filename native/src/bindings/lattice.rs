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
        lattice::{BUNDLE, GROUP, Lattice, Signs},
        lattice_rows::LatticeSearch,
    },
    tensor::Shape,
};

#[napi(object)]
pub struct LatticeKind {
    pub sets: u32,
    pub dimensions: u32,
    pub signs: String,
}

fn lattice(points: &[f32], kind: &LatticeKind) -> Result<Lattice> {
    let signs = match kind.signs.as_str() {
        "fixed" => Signs::Fixed,
        "free" => Signs::Free,
        "even" => Signs::Even,
        _ => return Err(Error::from_reason("the signs are of no known kind")),
    };
    let (sets, dimensions) = (kind.sets as usize, kind.dimensions as usize);
    let is_whole = !points.is_empty() && points.len().is_multiple_of(sets * dimensions * BUNDLE);
    require([GROUP / 2, GROUP].contains(&dimensions) && is_whole, "the points do not make a lattice")?;
    Ok(Lattice::new(points, sets, dimensions, signs))
}

/// Gives a row for each of `x`: its levels, and then the best of `scales` for each block.
#[napi(catch_unwind)]
pub fn search_lattice(
    x: &Handle,
    importance: &Handle,
    root: Option<&Handle>,
    scales: Vec<&Handle>,
    points: &[f32],
    kind: LatticeKind,
) -> Result<Handle> {
    let (own, importance) = (x.on_cpu()?, importance.on_cpu()?);
    let root = root.map(Handle::on_cpu).transpose()?;
    let root = root.as_ref().map(Handle::values).transpose()?;
    let lattice = lattice(points, &kind)?;
    among(&scales, &[], |candidates| {
        let blocks = blocks(&own, &importance, scales[0])?;
        let width = blocks.x.shape.columns;
        require(blocks.length.is_multiple_of(GROUP), "the groups do not divide the blocks")?;
        require(
            root.is_none_or(|root| root.shape == Shape::new(width, width)),
            "the factor does not fit the weights",
        )?;
        let result = LatticeSearch { blocks, lattice: &lattice, candidates, root }.run();
        x.beside(result.shape, result.values().to_vec())
    })
}
