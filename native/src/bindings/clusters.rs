//! Learning codebooks.

use napi::Result;
use napi_derive::napi;
use rayon::prelude::*;

use super::{Handle, require};
use crate::{fitting::clusters::Line, tensor::Shape};

fn weighted(x: &Handle, importance: &Handle) -> Result<[Handle; 2]> {
    require(x.values()?.shape == importance.values()?.shape, "the importance does not fit the values")?;
    Ok([x.on_cpu()?, importance.on_cpu()?])
}

/// The best centres for each row.
#[napi(catch_unwind)]
pub fn cluster_rows(x: &Handle, importance: &Handle, count: u32) -> Result<Handle> {
    require(count > 0, "there must be a cluster")?;
    let [values, weights] = weighted(x, importance)?;
    let (shape, count) = (x.values()?.shape, count as usize);
    let [values, weights] =
        [values.values()?, weights.values()?].map(|own| own.values().par_chunks(shape.columns));
    let centres =
        values.zip(weights).flat_map_iter(|(values, weights)| Line::new(values, weights).exact(count));
    x.beside(Shape::new(shape.rows, count), centres.collect())
}

/// Centres for all the values, from ascending ones to start with.
#[napi(catch_unwind)]
pub fn lloyd(x: &Handle, importance: &Handle, start: &[f32], steps: u32) -> Result<Vec<f64>> {
    let ([values, weights], mut centres) = (weighted(x, importance)?, start.to_vec());
    Line::new(values.values()?.values(), weights.values()?.values()).lloyd(&mut centres, steps as usize);
    Ok(centres.into_iter().map(f64::from).collect())
}
