//! What JavaScript calls; `src/tensor/addon.ts` declares the same. Arguments are checked here, so
//! kernels can trust them.
//!
//! Results are copied into arrays that JavaScript allocated, because Electron forbids array
//! buffers over native memory.

pub mod clusters;
pub mod compensation;
pub mod decompositions;
pub mod devices;
pub mod entropy;
pub mod factorizations;
pub mod fitting;
pub mod kernels;
pub mod lattice;
pub mod locks;
pub mod network;
pub mod recurrent;
pub mod sparse;
pub mod tokenizer;
pub mod transfer;
pub mod writeback;

use std::rc::Rc;

use napi::{Error, Result};
use napi_derive::napi;

use crate::tensor::{Elements, Kind, Shape, Storage, Tensor};

/// A tensor as JavaScript holds it. Its memory goes when every handle to it is freed.
#[napi]
pub struct Handle {
    tensor: Option<Rc<Tensor>>,
}

#[napi]
impl Handle {
    #[napi]
    pub fn free(&mut self) {
        self.tensor = None;
    }
}

impl Handle {
    fn wrap(tensor: crate::ops::Result<Tensor>) -> Result<Self> {
        Ok(Self { tensor: Some(Rc::new(tensor.map_err(Error::from_reason)?)) })
    }

    fn any(&self) -> Result<&Tensor> {
        self.tensor.as_deref().ok_or_else(|| Error::from_reason("the tensor was used after it was freed"))
    }

    fn any_mut(&mut self) -> Result<&mut Tensor> {
        self.any()?;
        self.tensor
            .as_mut()
            .and_then(Rc::get_mut)
            .ok_or_else(|| Error::from_reason("a shared tensor cannot be changed"))
    }

    fn of(&self, kind: Kind) -> Result<&Tensor> {
        let tensor = self.any()?;
        require(tensor.kind() == kind, "the tensor holds values where codes are needed, or the reverse")?;
        Ok(tensor)
    }

    fn values(&self) -> Result<&Tensor> {
        self.of(Kind::Values)
    }

    /// For work that runs on the CPU whatever the device. Values that are there already are shared.
    fn on_cpu(&self) -> Result<Self> {
        let x = self.values()?;
        if !x.is_on_gpu() {
            return Ok(Self { tensor: self.tensor.clone() });
        }
        let fetched = x.device().download(x);
        Self::wrap(
            fetched.map(|elements| Tensor { shape: x.shape, storage: Storage::Cpu(elements.into_owned()) }),
        )
    }

    /// Puts the result of such work on this tensor's device.
    fn beside(&self, shape: Shape, values: Vec<f32>) -> Result<Self> {
        Self::wrap(self.any()?.device().upload(shape, Elements::Values(values)))
    }

    /// Values on the same device as `other`.
    fn values_beside(&self, other: &Tensor) -> Result<&Tensor> {
        let tensor = self.values()?;
        require(tensor.is_on_gpu() == other.is_on_gpu(), "the tensors are on different devices")?;
        Ok(tensor)
    }
}

#[napi(object)]
#[derive(Clone, Copy)]
pub struct Extent {
    pub rows: u32,
    pub columns: u32,
}

impl Extent {
    fn shape(self) -> Result<Shape> {
        require(self.rows > 0 && self.columns > 0, "a shape needs at least one row and one column")?;
        Ok(Shape::new(self.rows as usize, self.columns as usize))
    }
}

fn require(condition: bool, otherwise: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::from_reason(otherwise)) }
}
