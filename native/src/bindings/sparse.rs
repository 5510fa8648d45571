//! A few elements of a tensor, by their places in row-major order.

use napi::Result;
use napi_derive::napi;

use super::{Handle, require};

/// The places of the largest magnitudes, ascending. Of equals, the first win.
#[napi(catch_unwind)]
pub fn largest(x: &Handle, count: u32) -> Result<Vec<u32>> {
    let (x, count) = (x.on_cpu()?, count as usize);
    let values = x.values()?.values();
    require(count < values.len() && u32::try_from(values.len()).is_ok(), "there cannot be so many places")?;
    let mut places: Vec<u32> = (0..values.len() as u32).collect();
    places.select_nth_unstable_by_key(count, |&place| (!values[place as usize].abs().to_bits(), place));
    places.truncate(count);
    places.sort_unstable();
    Ok(places)
}

fn require_inside(x: &Handle, places: &[u32]) -> Result<()> {
    let length = x.values()?.shape.len();
    require(places.iter().all(|&place| (place as usize) < length), "a place lies outside the tensor")
}

#[napi(catch_unwind)]
pub fn values_at(x: &Handle, places: &[u32]) -> Result<Vec<f64>> {
    require_inside(x, places)?;
    let x = x.on_cpu()?;
    let values = x.values()?.values();
    Ok(places.iter().map(|&place| f64::from(values[place as usize])).collect())
}

#[napi(catch_unwind)]
pub fn with_values_at(x: &Handle, places: &[u32], values: &[f32]) -> Result<Handle> {
    require_inside(x, places)?;
    let mut all = x.on_cpu()?.values()?.values().to_vec();
    places.iter().zip(values).for_each(|(&place, &value)| all[place as usize] = value);
    x.beside(x.values()?.shape, all)
}
