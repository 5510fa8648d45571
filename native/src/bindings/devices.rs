//! Choosing where kernels run.

use std::sync::OnceLock;

use napi::{Error, Result};
use napi_derive::napi;

use crate::{
    cpu::{Cpu, threads},
    gpu::{self, Gpu},
    ops::Device,
};

static GPU: OnceLock<Gpu> = OnceLock::new();

#[napi(string_enum = "lowercase")]
#[derive(Clone, Copy)]
pub enum DeviceName {
    Cpu,
    Gpu,
}

impl DeviceName {
    pub(super) fn device(self) -> Result<&'static dyn Device> {
        Ok(match self {
            Self::Cpu => &Cpu,
            Self::Gpu => GPU.get().ok_or_else(|| Error::from_reason("no GPU has been opened"))?,
        })
    }
}

#[napi(object)]
pub struct Adapter {
    pub name: String,
    pub backend: String,
    pub software: bool,
}

/// Best first.
#[napi(catch_unwind)]
pub fn list_adapters() -> Vec<Adapter> {
    let describe = |info: wgpu::AdapterInfo| Adapter {
        name: info.name,
        backend: format!("{:?}", info.backend),
        software: info.device_type == wgpu::DeviceType::Cpu,
    };
    gpu::adapters().iter().map(wgpu::Adapter::get_info).map(describe).collect()
}

/// Opens the best adapter, once per process. `binding_bytes` lowers its limit on one binding.
#[napi(catch_unwind)]
pub fn open_gpu(binding_bytes: Option<u32>) -> Result<()> {
    if GPU.get().is_none() {
        let adapters = gpu::adapters();
        let adapter = adapters.first().ok_or_else(|| Error::from_reason("GPU: there is no adapter"))?;
        let gpu =
            Gpu::open(adapter, binding_bytes.map(|bytes| bytes as usize)).map_err(Error::from_reason)?;
        GPU.get_or_init(|| gpu);
    }
    Ok(())
}

/// Takes effect once per process; 0 is one thread per core.
#[napi(catch_unwind)]
pub fn start_threads(count: u32) {
    threads::start(count as usize);
}

#[napi(object)]
pub struct GpuTraffic {
    pub dispatches: f64,
    pub read_backs: f64,
    pub bytes_up: f64,
    pub bytes_down: f64,
}

/// Since the process began.
#[napi(catch_unwind)]
pub fn gpu_traffic() -> GpuTraffic {
    let gpu::Traffic { dispatches, read_backs, bytes_up, bytes_down } =
        GPU.get().map(|gpu| *gpu.traffic.lock().unwrap()).unwrap_or_default();
    let [dispatches, read_backs, bytes_up, bytes_down] =
        [dispatches, read_backs, bytes_up, bytes_down].map(|count| count as f64);
    GpuTraffic { dispatches, read_backs, bytes_up, bytes_down }
}

/// The floating-point operations per second of all threads, on multiply-adds that wait for nothing.
#[napi(catch_unwind)]
pub fn peak_flops() -> f64 {
    rayon::broadcast(|_| crate::cpu::tiles::peak_flops()).iter().sum()
}
